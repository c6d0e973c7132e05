"""Between cells' records and the result tables, with stale cells set apart."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dsbbench.files.results import CELL_COLUMNS, PREVIEW_COLUMNS, Tables, typed
from dsbbench.metrics.catalogue import METRICS
from dsbbench.store.columns import COLUMNS
from dsbbench.store.currency import stale_ids, standing
from dsbbench.store.record import Record
from dsbbench.store.segments import points_of

_METRIC_ORDER = {name: place for place, name in enumerate(METRICS)}


def tabulate(stored: Iterable[Record]) -> Tables:
    by_id = standing(stored)
    stale, records = stale_ids(by_id), sorted(by_id.values(), key=_place_in_table)
    cells = pd.DataFrame([record.row for record in records], columns=COLUMNS, dtype=object)
    cells = typed(cells.assign(stale=[record.id in stale for record in records]))
    owners, names, values = [], [], []
    for place, record in enumerate(records):
        for name in sorted(record.metrics, key=lambda x: _METRIC_ORDER.get(x, 99)) or [""]:
            owners.append(place)
            names.append(name)
            values.append(record.metrics.get(name))
    measured = typed(pd.DataFrame({"metric": names, "value": pd.Series(values, dtype=float)}))
    results = cells[CELL_COLUMNS].iloc[owners].reset_index(drop=True).join(measured)
    is_stale = cells["stale"].to_numpy()[owners]
    previews = _previews(record for record in records if record.id not in stale)
    current, old = (results[rows].reset_index(drop=True) for rows in (~is_stale, is_stale))
    return Tables(current, cells, previews, old)


def _place_in_table(record: Record) -> tuple[Any, ...]:
    row = record.row
    budget = (row["budget_unit"], row["budget"] or 0)
    return (row["target"], row["observation"] or 0, row["method"], *budget, row["seed"])


def _previews(records: Iterable[Record]) -> pd.DataFrame:
    sets = {}
    for record in records:
        for name, points in record.previews.items():
            owner = "reference" if name == "reference" else record.id
            sets[record.row["target"], record.row["observation"], owner] = points_of(points)
    owners = typed(pd.DataFrame(list(sets), columns=PREVIEW_COLUMNS[:3]))
    rows = owners.iloc[np.repeat(np.arange(len(sets)), np.fromiter(map(len, sets.values()), int))]
    x, y = np.concatenate([points_of([]), *sets.values()]).T
    return rows.reset_index(drop=True).assign(x=x, y=y)


def records_in(tables: Tables) -> list[Record]:
    """The records that ``tabulate`` would turn into these tables, less any without its metrics."""
    metrics: dict[str, dict[str, float]] = {}
    for frame in (tables.results, tables.stale_results):
        for cell, name, value in frame[["cell", "metric", "value"]].to_numpy(object):
            metrics.setdefault(cell, {}).update({name: value} if name else {})
    previews = tables.previews.fillna({"observation": 0})
    coordinates, places = previews[["x", "y"]].to_numpy(), previews.groupby(PREVIEW_COLUMNS[:3])
    points = {key: coordinates[rows] for key, rows in places.indices.items()}
    records = []
    for row in tables.cells.astype(object).where(tables.cells.notna(), None).to_dict("records"):
        place = (row["target"], row["observation"] or 0)
        found = {"draws": (*place, row["cell"]), "reference": (*place, "reference")}
        shown = {
            x: points[key] for x, key in found.items() if {key, found["draws"]} <= points.keys()
        }
        withdrawn = bool(row.pop("stale", False))
        scores = metrics.get(row["cell"], {})
        if scores or withdrawn or row["status"] != "ok":
            records.append(Record(row, scores, shown, withdrawn=withdrawn))
    return records
