"""A table, whichever file or object it came from, and errors that name the cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from dsbbench.core.errors import InputError, unknown
from dsbbench.files.names import key_of
from dsbbench.files.numerals import TEXT, is_missing, is_number, read_numbers, why_no_number

LARGEST_FILE = 512 * 2**20
MOST_ROWS = 2_000_000
MOST_COLUMNS = 100_000
MOST_VALUES = 50_000_000
# What spreadsheets, pandas and R call a column of row names.
_INDEX = re.compile(r"#|id|idx|index|row\W?_?(names?|id)?|(unnamed: |(__index_)?level_|\.{3})\d+_*")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text or numbers. A row's number is the index of ``cells``: in text, its line."""

    names: tuple[str, ...]  # "" for a column with no name
    cells: pd.DataFrame
    values: np.ndarray  # NaN where a cell holds no number
    comments: dict[int, str] = field(default_factory=dict)  # by line
    aside: frozenset[int] = frozenset()  # columns that hold no parameter
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: list[str], cells: pd.DataFrame, separator: str = "", **more: Any) -> Self:
        check_size(*cells.shape)
        numeric = np.array([dtype.kind in "biuf" for dtype in cells.dtypes])
        values = np.empty(cells.shape)
        values[:, numeric] = cells.loc[:, numeric].to_numpy(float, na_value=np.nan)
        if not numeric.all():
            texts = pd.concat(x.astype(TEXT) for _, x in cells.loc[:, ~numeric].items())
            values[:, ~numeric] = read_numbers(texts, separator).reshape(-1, len(cells)).T
        table = cls(tuple(names), cells, values, **more)
        # pandas and R leave the column of row names out of a header.
        if any(names) and not names[0] and (table.is_text(0) or table.is_whole(0)):
            return replace(table, names=("Unnamed: 0", *names[1:]))
        return table

    def __len__(self) -> int:
        return len(self.cells)

    def where(self, kept: np.ndarray) -> Self:
        return replace(self, cells=self.cells[kept], values=self.values[kept])

    def label(self, column: int) -> str:
        return repr(self.names[column][:60]) if self.names[column] else str(column + 1)

    def error(self, row: int | np.integer, column: int, fault: str) -> InputError:
        return InputError(f"row {self.cells.index[row]}, column {self.label(column)}: {fault}")

    def find(self, name: str) -> int | None:
        """The column that a user means by a name in any case, or by a number from 1."""
        found = [j for j, each in enumerate(self.names) if each == name != ""]
        if not found and name.isdecimal():
            return int(name) - 1 if 0 < int(name) <= len(self.names) else None
        found = found or [j for j, x in enumerate(self.names) if key_of(x) == key_of(name) != ()]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}; give a column's number")
        return found[0] if found else None

    def column_named(self, name: str) -> int:
        if (column := self.find(name)) is not None:
            return column
        if name.isdecimal() or not any(self.names):
            fault = f"there is no column {name}" if name.isdecimal() else "there is no header"
            raise InputError(f"{fault}; give a column's number, from 1 to {len(self.names)}")
        raise unknown("column", name, filter(None, self.names))

    def texts(self, column: int) -> pd.Series:
        return self.cells.iloc[:, column].astype(TEXT).fillna("nan").str.strip()

    def numbers(self, column: int, minus_infinity: bool = False) -> np.ndarray:
        """A column whose every value is finite or, where allowed, −inf."""
        values = self.values[:, column]
        for row in np.flatnonzero(~np.isfinite(values) & ~(minus_infinity & (values == -np.inf))):
            raise self.error(row, column, why_no_number(self.texts(column).iloc[row], values[row]))
        return values

    def is_whole(self, column: int) -> bool:
        return bool(np.all(self.values[:, column] == np.round(self.values[:, column])))

    def counts_rows(self, column: int) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        values = self.values[:, column]
        return len(self) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))

    def is_text(self, column: int) -> bool:
        """Whether it holds words and no number."""
        cells = self.texts(column).unique() if np.isnan(self.values[:, column]).all() else []
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def is_index(self, column: int) -> bool:
        return bool(_INDEX.fullmatch(self.names[column].casefold()))


def listed(names: Sequence[str]) -> str:
    shown = [name[:40] for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:6], "…", shown[-1]])


def check_size(rows: int = 1, columns: int = 1, values: int = 0) -> None:
    """Refuse a table that is empty or past the limits, before it is loaded."""
    for size, limit, unit in (
        (max(rows * columns, values), MOST_VALUES, "values"),
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
    ):
        if size > limit:
            raise InputError(f"it has {size:,} {unit}, and the limit is {limit:,}")
    if rows == 0 or columns == 0:
        raise InputError("it is empty")
