"""Adding cells to a results folder."""

import contextlib
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from filelock import FileLock, Timeout

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError
from dsbbench.files.results import TABLES, Tables, write_format
from dsbbench.harness.storage.cell import Cell, joined_sweeps
from dsbbench.store import views
from dsbbench.store.currency import Row, stale_ids, standing
from dsbbench.store.folder import Folder, Warn
from dsbbench.store.kept_draws import draws_path
from dsbbench.store.record import Record
from dsbbench.store.segments import write_segment
from dsbbench.store.tabulate import tabulate

_REPORT = ("index.html", "LEADERBOARD.md", "exports/", "comparison.md", "comparison.json")
_FIGURES = ("answer.png", "error-vs-cost.png", "scaling.png", "coverage.png", "predictive.png")
_GITIGNORE = "# dsbbench makes these from store/, in which two people's runs never conflict.\n" + (
    "".join(f"/{name}\n" for name in (*TABLES, *_REPORT, *_FIGURES, f"{views.LOCAL}/"))
)


class Store:
    """Any number of runs may share a folder. A file of its store that one finds, stays as it is.

    Args:
        force: take no cell as done that was stored before now, and save records over such cells.
        keep_draws: take no cell as done whose draws the folder lacks.
    """

    def __init__(
        self, folder: Path, warn: Warn, force: bool = False, keep_draws: bool = False
    ) -> None:
        self.folder = folder
        self._needs_draws = keep_draws
        self._folder = Folder(folder, warn)
        self._turn = threading.RLock()
        self._histories: dict[str, list[Record]] = defaultdict(list)
        self._latest = ""
        self._loose: dict[Path, Record] = {}
        self._note(stored := self._folder.new_records())
        self._strays = self._folder.strays(stored)
        self._note(self._strays)
        self._distrusted_until = self._latest if force else None

    def create(self) -> None:
        """Make the folder ready for writing, and bring any cells outside its store into it."""
        views.check_views(self.folder, self._histories)
        try:
            (self.folder / views.LOCAL).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror}") from None
        write_format(self.folder)
        if not (self.folder / ".gitignore").exists():
            write_atomically(self.folder / ".gitignore", _GITIGNORE)
        self._write(self._strays)
        self._strays = []

    def records(self) -> dict[str, Record]:
        """The record that stands for each cell, by id."""
        return standing(each for history in self._histories.values() for each in history)

    def current(self) -> dict[str, Record]:
        cells = self.records()
        return {x: cells[x] for x in cells.keys() - stale_ids(cells)}

    def done(self, cell_id: str) -> Record | None:
        """The cell's record, if it ended well. Any other cell is tried again."""
        with self._turn:
            record = standing(self._histories.get(cell_id, ())).get(cell_id)
        if record is None or not record.succeeded:
            return None
        if self._needs_draws and not draws_path(self.folder, record.row).is_file():
            return None
        trusted = self._distrusted_until is None or record.stamp > self._distrusted_until
        return record if trusted else None

    def outdated_by(self, rows: Iterable[Row]) -> list[Record]:
        """The current cells that would be stale once cells with these rows were stored."""
        stale = stale_ids(self.records(), rows)
        return [record for record in self.current().values() if record.id in stale]

    def save(self, record: Record) -> None:
        """Store a cell that has just ended, unless it has already ended well."""
        with self._turn:
            if self.done(record.id) is None:
                if record.kept is not None:
                    write_atomically(draws_path(self.folder, record.row), record.kept)
                # One that comes with its draws replaces one that came without.
                forced = self._distrusted_until is not None or (
                    record.kept is not None and record.id in self._histories
                )
                record = replace(record, asked=self._next_stamp(), forced=forced, kept=None)
                self._loose[self._write([record])[0]] = record
                self._note([record])

    def renew(self, cells: Iterable[Cell]) -> None:
        """Make those of these cells that are done current again, and part of any new sweep."""
        current, now, renewed = self.current(), self._next_stamp(), []
        for cell in cells:
            if (record := self.done(cell.id)) is not None:
                sweep = joined_sweeps(record.row.get("sweep"), cell.row.get("sweep"))
                joins = sweep != joined_sweeps(record.row.get("sweep"))
                if joins or cell.id not in current:
                    row = record.row | {"sweep": sweep}
                    renewed.append(
                        replace(record, row=row, asked=now, forced=joins, withdrawn=False)
                    )
        self.add(renewed)

    def add(self, records: Iterable[Record]) -> None:
        """Store those of these records that it lacks, each in its own place in time."""
        known = {(x.id, x.stamp) for history in self._histories.values() for x in history}
        new = {(x.id, x.stamp): x for x in records if (x.id, x.stamp) not in known}
        self._write(new.values())
        self._note(new.values())

    @contextlib.contextmanager
    def claim(self, cell_id: str) -> Iterator[bool]:
        """Whether this run holds the cell, so that two runs seldom do the same work."""
        lock = FileLock(self.folder / views.LOCAL / cell_id[:3])
        try:
            lock.acquire(blocking=False)
        except Timeout:
            yield False
            return
        try:
            with self._turn:
                self._note(self._folder.new_records())
            yield True
        finally:
            lock.release()

    def write_tables(self) -> Tables:
        """Pack the cells that this run saved into one file for each target, and write the views."""
        with self._turn, FileLock(self.folder / views.LOCAL / "tables"):
            for path in set(self._loose) - set(self._write(self._loose.values())):
                path.unlink(missing_ok=True)
            self._loose.clear()
            self._note(self._folder.new_records())
            # Tables may have been pulled in while the run went on.
            self.add(self._folder.strays([x for each in self._histories.values() for x in each]))
            tables = tabulate(self.records().values())
            views.write_views(self.folder, tables, self._histories)
        return tables

    def _write(self, records: Iterable[Record]) -> list[Path]:
        by_target: dict[str, list[Record]] = defaultdict(list)
        for record in records:
            by_target[record.row["target"]].append(record)
        paths = [write_segment(self._folder.store, own) for own in by_target.values()]
        self._folder.files_read.update((path.parent.name, path.name) for path in paths)
        return paths

    def _note(self, records: Iterable[Record]) -> None:
        for record in records:
            self._histories[record.id].append(record)
            self._latest = max(self._latest, record.stamp)

    def _next_stamp(self) -> str:
        """Now, or just after the latest record if that came from a clock that runs ahead."""
        now = datetime.now(UTC)
        latest = datetime.fromisoformat(self._latest) if self._latest else now
        return max(now, latest + timedelta(milliseconds=1)).isoformat(timespec="milliseconds")


def warning_of(outdated: list[Record]) -> str:
    """What to say before a command makes these cells stale."""
    methods, targets = ({each.row[x] for each in outdated} for x in ("method", "target"))
    whose, where = (
        ", ".join(sorted(names)) if len(names) <= 3 else f"{len(names)} {kind}"
        for names, kind in ((methods, "methods"), (targets, "targets"))
    )
    return (
        f"This makes {len(outdated):,} stored cells stale, of {whose} on {where}, since their "
        "code, data or settings differ. They are kept, in stale-results.csv."
    )
