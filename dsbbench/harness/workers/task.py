"""The unit of work that travels to a worker."""

from dataclasses import dataclass

from dsbbench.core.budget import Budget
from dsbbench.core.reference import Reference
from dsbbench.harness.storage.cell import Cell
from dsbbench.harness.workers.parcel import Parcel
from dsbbench.metrics.catalogue import OPTIONAL_METRICS, SLOW_METRICS


@dataclass(frozen=True)
class Task:
    """Cells that share one training: a single cell, or an amortised method's observations.

    Attributes:
        requires: the packages that the method needs beyond dsbbench's own.
        work: for the replay of a time budget, the work that was recorded.
        grid: the place of its grid in the suite. Earlier grids start first.
        previewed: whether some of its draws are stored, for plots.
    """

    cells: tuple[Cell, ...]
    target: Parcel
    method: Parcel
    budget: Budget
    seed: int
    samples: int
    metrics: tuple[str, ...] | None
    timeout: float
    requires: tuple[str, ...]
    work: int | None = None
    grid: int = 0
    keep_draws: bool = False
    previewed: bool = False

    def metrics_for(self, reference: Reference) -> tuple[str, ...]:
        """Those that were named, or else all that are worth their cost.

        ``coverage_error`` takes further simulations, and says less than reference draws do.
        """
        if self.metrics is not None:
            return self.metrics
        spared = "coverage_error" if reference.has_draws else None
        return tuple(name for name in OPTIONAL_METRICS if name not in (spared, *SLOW_METRICS))

    @property
    def precision(self) -> str:
        return str(self.cells[0].row["precision"])
