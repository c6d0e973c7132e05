"""What ``--columns`` says: which columns hold the parameters, or what each column is called."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from dsbbench.core.errors import InputError
from dsbbench.files.table import Table

COLUMNS = "--columns (columns= in Python)"
_SKIPPED = ("", "_", "-")


def entries_of(columns: Any) -> list[str]:
    """The entries of a list, a dict, or text with commas. The comma in L[0,1] parts nothing."""
    if isinstance(columns, Mapping):
        return [f"{name}={column}" for name, column in columns.items()]
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    text = ",".join("" if x is None else str(x) for x in (columns if several else [columns]))
    return [entry.strip() for entry in re.split(r",(?![^\[]*\])", text)]


def chosen_columns(table: Table, entries: list[str]) -> tuple[Table, list[int]]:
    """The table under its new names, and the columns that were picked, if any were."""
    found = [_columns(table, entry) for entry in entries]
    # Entries that are no columns are names, unless the rest show that one is mistyped.
    are_names = all(each in ([], [j]) and "=" not in entries[j] for j, each in enumerate(found))
    if are_names and not all(found) and not any(map(str.isdecimal, entries)):
        if len(entries) == len(table.names):
            names = tuple("" if entry in _SKIPPED else entry for entry in entries)
            skipped = frozenset(j for j, name in enumerate(names) if not name)
            return replace(table, names=names, aside=skipped), []
        if not any(table.names):
            raise InputError(
                f"there is no header, so give {COLUMNS} the parameters' columns by number, or a "
                f"name for each of the {len(table.names)} columns, with _ for one to leave out"
            )
    renamed, picked = list(table.names), []
    for entry, columns in zip(entries, found, strict=True):
        name, _, column = (part.strip() for part in entry.rpartition("="))
        if not columns and name:
            if table.find(column) is None and table.find(name) is not None:
                name, column = column, name
            renamed[table.column_named(column)] = name
        picked += columns or [table.column_named(column)]
    if len(set(picked)) < len(picked):
        raise InputError(f"{COLUMNS} picks a column twice")
    return replace(table, names=tuple(renamed)), picked


def _columns(table: Table, entry: str) -> list[int]:
    """One column, a range such as 3-12 or 3-, or the entries of an array."""
    if "=" not in entry and (column := table.find(entry)) is not None:
        return [column]
    if span := re.fullmatch(r"(\d+)[-:](\d*)", entry):
        ends = [int(span[1]), int(span[2] or len(table.names))]
        if not 1 <= ends[0] <= ends[1] <= len(table.names):
            raise InputError(f"{entry} is no range within the columns 1-{len(table.names)}")
        return [*range(ends[0] - 1, ends[1])]
    pattern = re.compile(re.escape(entry) + r"[.\[]\d.*")
    return [j for j, name in enumerate(table.names) if pattern.fullmatch(name)]
