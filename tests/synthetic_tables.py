"""Result folders with chosen values, for the tests of reports and comparisons."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

from dsbbench.files.results import (
    CELL_COLUMNS,
    PREVIEW_COLUMNS,
    RESULT_COLUMNS,
    Tables,
    write_tables,
)
from dsbbench.report.answers.findings import Findings
from dsbbench.report.ranking import boards_of
from dsbbench.report.runs import Entry, Run, grouped, load_runs

FAMILIES = {
    "ddgs": "diffusion",
    "ddps": "diffusion",
    "dsb-gs": "diffusion",
    "dsb-ps": "diffusion",
    "ddgs-buffer": "hybrid",
    "flow-is": "flow",
    "nuts": "mcmc",
    "smc": "smc",
    "rejection-abc": "abc",
    "exact": "control",
}
ODD = r"=_a|b</script><b id=x>$\frac{$ & 5% [c](d) ../e"
NOISE = np.array([1.0, 1.1, 0.9, 1.05])
ON_SIMULATORS = {"target": "two-moons", "track": "simulator", "budget_unit": "simulations"}


def cell(method, seed=0, metrics=None, **columns):
    """One row of cells.csv, with its metrics."""
    name = method.partition(":")[0]
    row = {
        "suite": "custom",
        "target": "funnel",
        "observation": None,
        "method": method,
        "budget": 100_000,
        "budget_unit": "evaluations",
        "seed": seed,
        "status": "ok",
        "message": "",
        "stale": False,
        "track": "density",
        "method_family": FAMILIES.get(name, "user"),
        "amortised": name in ("ddps", "dsb-ps"),
        "samples": 2000,
        "floor_mmd": 0.02,
        "device_name": "Some CPU",
        "threads": 1,
    } | columns
    spent = {"evaluations" if row["track"] == "density" else "simulations": row["budget"]}
    return row | {"metrics": spent | {"fit_seconds": 1.0, "sample_seconds": 1.0} | (metrics or {})}


def cells(method, values, metric="mmd", first_seed=0, also=None, **columns):
    """One cell per value, on successive seeds."""
    return [
        cell(method, seed, {metric: value} | (also or {}), **columns)
        for seed, value in enumerate(values, start=first_seed)
    ]


def ladder(method, per_draw, budgets=(1e4, 1e5, 1e6), pace=1e-5, also=None, **columns):
    """Cells whose worth is the budget over ``per_draw``. An evaluation takes ``pace`` seconds."""
    return [
        row
        for budget in budgets
        for row in cells(
            method,
            np.minimum(budget / per_draw * NOISE / gmean(NOISE), 2000),
            "worth",
            also={"fit_seconds": budget * pace, "sample_seconds": 0.0} | (also or {}),
            budget=budget,
            **columns,
        )
    ]


def findings_from(rows):
    """Without tables on disk, which take longer than the findings."""
    for row in rows:
        row["observation"] = row["observation"] or 0
        row["metrics"]["seconds"] = row["metrics"]["fit_seconds"] + row["metrics"]["sample_seconds"]
        row["metrics"] = row["metrics"] if row["status"] == "ok" else {}
    keys = ("track", "target", "budget_unit", "budget", "method")
    groups = grouped(rows, lambda row: tuple(row[x] for x in keys))
    return Findings([Run("", [Entry("", *key, groups[key]) for key in sorted(groups)], {}, 0)])


def write_run(folder, rows, draws=300):
    rows = [{"cell": f"{folder.name}{i:06x}"} | row for i, row in enumerate(rows)]
    results, previews = [], {}
    rng = np.random.default_rng(0)
    for row in (row for row in rows if not row["stale"]):
        scores = row["metrics"] if row["status"] == "ok" else {"": np.nan}
        results += [[*(row[x] for x in CELL_COLUMNS), *score] for score in scores.items()]
        if row["status"] == "ok" and row["seed"] == 0:
            for name in (row["cell"], "reference"):
                previews[row["target"], row["observation"], name] = rng.normal(size=(draws, 2))
    points = [[*key, *point] for key, own in previews.items() for point in own]
    frames = (
        pd.DataFrame(results, columns=RESULT_COLUMNS),
        pd.DataFrame(rows).drop(columns="metrics"),
        pd.DataFrame(points, columns=PREVIEW_COLUMNS),
    )
    results, cells, previews = (x.astype({"observation": "Int64"}) for x in frames)
    write_tables(folder, Tables(results, cells, previews, results[:0]))
    return folder


def boards_from(folder, *runs):
    """The boards of one run for each list of cells, through tables on disk."""
    return boards_of(load_runs([write_run(folder / f"run{i}", x, 1) for i, x in enumerate(runs)]))
