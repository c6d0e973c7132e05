"""Which record stands for a cell, and which cells are stale. Both follow from the records alone."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from dsbbench.store.record import Record

# It starts the version of a target or method that rests on a user's code or data.
USERS = "user-"

Row = dict[str, Any]


def standing(records: Iterable[Record]) -> dict[str, Record]:
    """One record for each cell, by id, with the latest time at which the cell was asked for."""
    cells: dict[str, Record] = {}
    for record in sorted(records, key=lambda each: (each.stamp, each.id, each.finished)):
        earlier = cells.pop(record.id, None)
        if earlier is not None and earlier.succeeded and not record.forced:
            record = replace(earlier, asked=record.stamp, withdrawn=record.withdrawn)
        cells[record.id] = record
    return cells


def stale_ids(cells: dict[str, Record], planned: Iterable[Row] = ()) -> set[str]:
    """Those of the ``standing`` cells that a later one contradicts, or that a planned one will."""
    rows = [*(each.row for each in cells.values() if not each.withdrawn), *planned]
    latest = {thing: version for row in rows for thing, version in _versions(row)}
    return {
        each.id
        for each in cells.values()
        if each.withdrawn or any(latest[thing] != version for thing, version in _versions(each.row))
    }


def _versions(row: Row) -> Iterator[tuple[Hashable, Any]]:
    """The things of which all current cells have one version, each with this cell's."""
    target, method, *code = (
        row.get(name) or ""
        for name in ("target", "method", "target_version", "method_version", "settings_version")
    )
    # A report averages these, so they must come from one code under one set of settings.
    yield (target, method, row["budget"], row["budget_unit"], row.get("device") or ""), code
    yield ("reference", target, row["observation"]), row.get("reference_version") or ""
    # A user's edit makes another model or method. An upgrade of ours is the same one, older.
    for kind, name, version in (("target", target, code[0]), ("method", method, code[1])):
        yield (kind, name), version if version.startswith(USERS) or "::" in name else ""
