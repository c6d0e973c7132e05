"""Reading a results folder of any format. It writes nothing."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dsbbench.core.errors import InputError, printable
from dsbbench.files.results import TABLES, Tables, check_format
from dsbbench.store import older, segments, views
from dsbbench.store.record import Record
from dsbbench.store.tabulate import tabulate

Warn = Callable[[str], None]


def _to_the_terminal(text: str) -> None:
    print(printable(text), file=sys.stderr)


def read_folder(path: Path, warn: Warn = _to_the_terminal) -> Tables:
    """The tables that follow from a folder's cells. A table's own path stands for its folder."""
    return tabulate(records_of(path, warn))


def records_of(path: Path, warn: Warn) -> list[Record]:
    """Every record in a folder, which must have one."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    folder = Folder(path.parent if path.is_file() and path.name in TABLES else path, warn)
    records = folder.new_records()
    records += folder.strays(records)
    if not records:
        raise InputError(f"{path} holds no results; `dsbbench run --out {path}` makes some")
    return records


class Folder:
    def __init__(self, path: Path, warn: Warn) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; results need a folder")
        check_format(path)
        self.path, self.store = path, path / "store"
        self.files_read: set[tuple[str, str]] = set()
        self._warn = warn
        self._damaged = False

    def new_records(self) -> list[Record]:
        """Those in the store's files that have not yet been read."""
        records: list[Record] = []
        while unread := sorted(self._files() - self.files_read):
            for place in unread:
                self.files_read.add(place)
                path = self.store.joinpath(*place)
                try:
                    found = segments.read_segment(path) if segments.NAME.fullmatch(place[1]) else []
                except FileNotFoundError:
                    # Its run has just packed it into a file that the next listing shows.
                    continue
                if found is None:
                    self._leave_out(path)
                records += found or []
        return records

    def strays(self, stored: list[Record]) -> list[Record]:
        """The cells that only an older format's files, or tables from elsewhere, hold."""
        found = {}
        for path in older.cell_files(self.path):
            if record := older.read_cell_file(path):
                found[record.id, record.finished] = record
            else:
                self._leave_out(path)
        if not stored or self._damaged or views.from_elsewhere(self.path):
            ids = {each.id for each in (*stored, *found.values())}
            for record in views.cells_in_tables(self.path, ids):
                fuller = found.get((record.id, record.finished), record)
                found[record.id, record.finished] = replace(fuller, withdrawn=record.withdrawn)
        known = {(each.id, each.finished) for each in stored}
        return [record for key, record in found.items() if key not in known]

    def _files(self) -> set[tuple[str, str]]:
        targets = [x for x in self.store.iterdir() if x.is_dir()] if self.store.is_dir() else []
        # It is listed before every task, so no Path is made for a file.
        return {(each.name, name) for each in targets for name in os.listdir(each)}  # noqa: PTH208

    def _leave_out(self, path: Path) -> None:
        self._damaged = True
        self._warn(
            f"{path} is damaged and is left out, so you may delete it; a run computes again any of "
            "its cells that the tables lack"
        )
