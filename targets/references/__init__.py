"""The stored references, and the code that regenerates them."""

from pathlib import Path

STORED = Path(__file__).parent / "stored"


def stored_path(name: str, observation: int | None = None) -> Path:
    """The file that holds a built-in target's reference."""
    return STORED / (f"{name}.npz" if observation is None else f"{name}-{observation}.npz")
