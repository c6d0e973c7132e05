"""What a finished cell leaves behind."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Record:
    """A finished cell.

    Attributes:
        row: its row of cells.csv.
        previews: rows of points under ``"draws"`` and ``"reference"``, for plots.
        trace: for a cell that raised, the calls that led there.
        asked: when a run last asked for the cell, if that is not when it finished.
        forced: whether it replaces an earlier record of the cell that ended well.
        withdrawn: whether it was already stale in the tables from which it was taken.
        kept: the file of its draws, on its way from a worker to the folder.
    """

    row: dict[str, Any]
    metrics: dict[str, float] = field(default_factory=dict)
    previews: dict[str, Any] = field(default_factory=dict)
    trace: list[str] = field(default_factory=list)
    asked: str = ""
    forced: bool = False
    withdrawn: bool = False
    kept: bytes | None = None

    @property
    def id(self) -> str:
        return str(self.row["cell"])

    @property
    def status(self) -> str:
        return str(self.row["status"])

    @property
    def succeeded(self) -> bool:
        """Tables can list a stale cell as ok without its metrics, and that is no result."""
        return self.status == "ok" and bool(self.metrics)

    @property
    def finished(self) -> str:
        return self.row.get("finished") or ""

    @property
    def stamp(self) -> str:
        """Its place in the order of a store, as a time in UTC."""
        return self.asked or self.finished
