"""What every data set passes through before any distance: selection, filling, then a summary."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dsbbench.models.exchangeable import SetSummary

from .codes import Filler, filler_for
from .outliers import Cleaner, cleaner_for
from .relevance import relevant_columns
from .simulation import Particles

_MOST_MARKED = 20


@dataclass(frozen=True)
class Reduction:
    """With a filler, it adds a mark for each value of short data, and last the count of codes."""

    columns: np.ndarray | slice
    filler: Filler | None
    inner: Callable[[np.ndarray], np.ndarray] | None

    @classmethod
    def fit(cls, pilot: Particles, observation: np.ndarray, rows: int | None) -> "Reduction":
        """``rows`` are exchangeable. Their summary bears outliers, so they need no cleaning."""
        relevant = None if rows else relevant_columns(pilot)
        columns = slice(None) if relevant is None else relevant
        pilot, observation = replace(pilot, data=pilot.data[:, columns]), observation[columns]
        if filler := filler_for(pilot):
            pilot = replace(pilot, data=filler(pilot.data))
            observation = filler(observation[None])[0]
        inner = SetSummary.of(pilot.data, rows) if rows else cleaner_for(pilot, observation)
        # mypy does not see that a named tuple can be called.
        return cls(columns, filler, inner)  # type: ignore[arg-type]

    @property
    def cleans(self) -> bool:
        return isinstance(self.inner, Cleaner)

    @property
    def widths(self) -> int:
        """How many of the last columns say how wide the posterior is, which its mean cannot."""
        return self.cleans + (self.filler is not None)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        data = data[:, self.columns]
        reduced = data if self.filler is None else self.filler(data)
        reduced = reduced if self.inner is None else self.inner(reduced)
        if self.filler is None:
            return reduced
        marks = self.filler.marks(data)
        short = data.shape[1] <= _MOST_MARKED and not isinstance(self.inner, SetSummary)
        return np.column_stack([marks if short else marks[:, :0], reduced, (marks > 0).sum(axis=1)])
