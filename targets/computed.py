"""What the built-in targets share: their data files, and references that take work."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.core.reference import Modes, Reference, load_reference
from dsbbench.models.target_kinds import DensityTarget, SimulatorTarget

from .references import stored_path

Recipe = Callable[[int | None, Path, float], None]


class ComputedTarget(DensityTarget):
    """A density whose reference is read or computed when it is first asked for.

    So building the target stays cheap, and a lost reference can be built again from it.

    Attributes:
        recipe: ``(observation, path, effort)`` writes the reference by a way that suits this
            target. With None, the general builder does.
    """

    recipe: Recipe | None = None

    def __init__(self, *args: Any, answer: Callable[[], Reference], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._answer = answer

    def _make_reference(self, observation: int | None) -> Reference:
        return self._answer()


class StoredSimulator(SimulatorTarget):
    """A simulator with a likelihood and a few parameters, whose posteriors are stored.

    Args:
        mirrored: the coordinates whose sign the posterior ignores.
    """

    def __init__(self, *args: Any, mirrored: tuple[int, ...] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.mirrored = mirrored

    def recipe(self, observation: int | None, path: Path, effort: float) -> None:
        from .references.rejection import write_by_rejection

        write_by_rejection(self, observation, path, effort, self.mirrored)

    def _make_reference(self, observation: int | None) -> Reference:
        count = len(self.mirrored)
        modes = Modes(np.full(2**count, 0.5**count), self._orthant) if count else None
        return load_reference(stored_path(self.name, observation), modes)

    def _orthant(self, rows: np.ndarray) -> np.ndarray:
        return (rows[:, self.mirrored] > 0) @ 2 ** np.arange(len(self.mirrored))


def read_data(name: str) -> tuple[list[str], np.ndarray]:
    """The column names and the rows of a table in ``data/``."""
    path = Path(__file__).parent / "data" / name
    header = np.loadtxt(path, str, delimiter=",", max_rows=1, ndmin=1)
    return header.tolist(), np.loadtxt(path, delimiter=",", skiprows=1)
