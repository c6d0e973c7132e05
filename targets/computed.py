"""What the built-in densities share: their data files, and references that take work."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.reference import Reference
from dsbbench.target import DensityTarget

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


def read_data(name: str) -> tuple[list[str], np.ndarray]:
    """The column names and the rows of a table in ``data/``."""
    header, *lines = (Path(__file__).parent / "data" / name).read_text("utf-8").splitlines()
    return header.split(","), np.loadtxt(lines, delimiter=",")
