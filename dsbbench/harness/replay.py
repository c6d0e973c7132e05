"""Running a stored cell again, from its row of cells.csv alone."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from dsbbench.core.budget import Budget
from dsbbench.core.errors import InputError
from dsbbench.harness.planning.suite import Grid, Suite
from dsbbench.harness.runner import Resources, run_suite
from dsbbench.harness.workers.parcel import open_target
from dsbbench.metrics.catalogue import optional_metrics
from dsbbench.store.folder import read_folder
from dsbbench.store.record import Record
from dsbbench.store.tabulate import records_in


def _precision(row: dict[str, Any]) -> str:
    """The cell's. A torch method gets other tensors where float64 was chosen and not asked for."""
    is_double = row["precision"] == "float64"
    chosen = is_double and open_target(row["target"], "auto", "float32").value.precision_reason
    return "auto" if chosen else str(row["precision"])


def replay(folder: Path, cell_id: str) -> tuple[Record, Record]:
    """The stored record of the cell whose id starts so, and the record that it gives now."""
    found = [each for each in records_in(read_folder(folder)) if each.id.startswith(cell_id)]
    if len(found) != 1:
        raise InputError(f"{len(found)} cells in {folder} have an id that starts with {cell_id!r}")
    stored, row = found[0], found[0].row
    timed = row["budget_unit"] == "seconds"
    grid = Grid(
        targets=(row["target"],),
        methods=(row["method"],),
        budgets=(Budget.parse(f"{row['budget']}{'s' if timed else ''}"),),
        observations=(row["observation"] or 1,),
        seeds=(row["seed"],),
        samples=row["samples"],
        metrics=optional_metrics(stored.metrics) if stored.metrics else None,
    )
    resources = Resources(1, row["threads"], row["device"], _precision(row))
    work = None if pd.isna(row["work"]) else row["work"]
    with tempfile.TemporaryDirectory(prefix="dsbbench-") as scratch:
        finished = run_suite(Suite(row["suite"], (grid,)), Path(scratch), resources, True, work)
    return stored, records_in(finished.tables)[0]
