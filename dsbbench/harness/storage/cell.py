"""A cell, before it has run."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from dsbbench.store.record import Record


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


def joined_sweeps(*columns: str | None) -> str:
    """The column ``sweep`` of a cell that is in all of these sweeps: one name on each line."""
    return "\n".join(sorted({name for text in columns for name in (text or "").splitlines()}))


def describe(row: dict[str, Any]) -> str:
    """A cell in a few words, for progress lines."""
    observation = f" #{row['observation']}" if row["observation"] else ""
    budget = f"{row['budget']:g}s" if row["budget_unit"] == "seconds" else f"{row['budget']:,.0f}"
    return f"{row['target']}{observation}  {row['method']}  budget {budget}  seed {row['seed']}"
