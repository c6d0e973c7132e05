"""The tables as views of a store. None is replaced unless the store holds all that is in it."""

import hashlib
import json
from collections.abc import Collection
from pathlib import Path

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError
from dsbbench.files.results import TABLES, Tables, read_table, read_tables, write_tables
from dsbbench.store.columns import COLUMNS
from dsbbench.store.record import Record
from dsbbench.store.tabulate import records_in

# What belongs to this copy of a folder alone, and stays out of git.
LOCAL = ".local"


def write_views(folder: Path, tables: Tables, cell_ids: Collection[str]) -> None:
    check_views(folder, cell_ids)
    write_tables(folder, tables)
    write_atomically(folder / LOCAL / "tables.json", json.dumps(_checksums(folder)))


def check_views(folder: Path, cell_ids: Collection[str]) -> None:
    """Refuse to go on where a table's name is taken by anything but a view of these cells."""
    refuse_foreign(folder, [x for x in from_elsewhere(folder) if not _shows(folder / x, cell_ids)])


def refuse_foreign(folder: Path, names: list[str]) -> None:
    if names:
        raise InputError(
            f"{folder} holds {', '.join(names)}, which dsbbench did not write or which someone has "
            f"changed; move {'them' if len(names) > 1 else 'it'} away, or choose another --out"
        )


def from_elsewhere(folder: Path) -> list[str]:
    """The tables that are not as dsbbench last wrote them in this copy of the folder."""
    try:
        written = dict(json.loads((folder / LOCAL / "tables.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        written = {}
    return [name for name, found in _checksums(folder).items() if written.get(name) != found]


def cells_in_tables(folder: Path, stored: Collection[str]) -> list[Record]:
    """The cells in a folder's tables. One that is there in part must be among those ``stored``."""
    if not (folder / "cells.csv").is_file():
        return []
    tables = read_tables(folder)
    records = records_in(tables)
    whole = {*stored, *(each.id for each in records)}
    for holder, other, frame in (
        ("cells.csv", "results.csv and results.parquet", tables.cells),
        ("the results", "cells.csv", tables.results),
    ):
        if lost := set(frame["cell"]) - whole:
            # A table that cannot be read at all gives the better reason.
            for path in (folder / name for name in TABLES if (folder / name).exists()):
                read_table(path)
            raise InputError(
                f"{folder} is damaged: {len(lost):,} of the cells in {holder} are missing from "
                f"{other}; a table may have been cut short, so restore it"
            )
    return records


def _shows(path: Path, cell_ids: Collection[str]) -> bool:
    try:
        frame = read_table(path)
    except InputError:
        return False
    columns = COLUMNS if path.name == "cells.csv" else TABLES[path.name]
    return set(frame.columns) <= set(columns) and set(frame["cell"]) <= {*cell_ids, "reference"}


def _checksums(folder: Path) -> dict[str, str]:
    present = (folder / name for name in TABLES if (folder / name).exists())
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in present}
