"""A cell, the record that it leaves, and the task in which it travels to a worker."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from dsbbench.budget import Budget

if TYPE_CHECKING:
    from dsbbench.harness.parcel import Parcel


@dataclass(frozen=True)
class Record:
    """A finished cell.

    Attributes:
        row: its row of cells.csv.
        previews: lists of points under ``"draws"`` and ``"reference"``, for plots.
        trace: for a cell that raised, the calls that led there.
    """

    row: dict[str, Any]
    metrics: dict[str, float] = field(default_factory=dict)
    previews: dict[str, list[list[float]]] = field(default_factory=dict)
    trace: list[str] = field(default_factory=list)

    @property
    def id(self) -> str:
        return str(self.row["cell"])

    @property
    def status(self) -> str:
        return str(self.row["status"])


@dataclass(frozen=True)
class Cell:
    """One target × observation × method × budget × seed.

    Attributes:
        row: the part of its row of cells.csv that is known before it runs.
    """

    id: str
    observation: int | None
    row: dict[str, Any]

    def ended(self, status: str, message: str, **columns: Any) -> Record:
        finished = datetime.now(UTC).isoformat(timespec="milliseconds")
        ending = {"status": status, "message": message, "finished": finished}
        return Record(self.row | columns | ending)


@dataclass(frozen=True)
class Task:
    """Cells that share one training: a single cell, or an amortised method's observations.

    Attributes:
        requires: the packages that the method needs beyond dsbbench's own.
        work: for the replay of a time budget, the work that was recorded.
    """

    cells: tuple[Cell, ...]
    target: "Parcel"
    method: "Parcel"
    budget: Budget
    seed: int
    samples: int
    metrics: tuple[str, ...]
    timeout: float
    requires: tuple[str, ...]
    work: int | None = None


def describe(row: dict[str, Any]) -> str:
    """A cell in a few words, for progress lines."""
    observation = f" #{row['observation']}" if row["observation"] else ""
    budget = f"{row['budget']:g}s" if row["budget_unit"] == "seconds" else f"{row['budget']:,.0f}"
    return f"{row['target']}{observation}  {row['method']}  budget {budget}  seed {row['seed']}"
