"""Running a stored cell again, from its row of cells.csv alone."""

import tempfile
from pathlib import Path

import pandas as pd

from dsbbench.budget import Budget
from dsbbench.errors import InputError
from dsbbench.files.results import read_tables
from dsbbench.harness.cell import Record
from dsbbench.harness.runner import Resources, run_suite
from dsbbench.harness.suite import Grid, Suite
from dsbbench.harness.tabulate import records_in
from dsbbench.metrics.catalogue import DRAW_METRICS


def replay(folder: Path, cell_id: str) -> tuple[Record, Record]:
    """The stored record of the cell whose id starts so, and the record that it gives now."""
    found = [each for each in records_in(read_tables(folder)) if each.id.startswith(cell_id)]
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
        metrics=tuple(x for x in DRAW_METRICS if x in stored.metrics or not stored.metrics),
    )
    resources = Resources(1, row["threads"], row["device"], row["precision"])
    work = None if pd.isna(row["work"]) else row["work"]
    with tempfile.TemporaryDirectory(prefix="dsbbench-") as scratch:
        finished = run_suite(Suite(row["suite"], (grid,)), Path(scratch), resources, True, work)
    return stored, records_in(finished.tables)[0]
