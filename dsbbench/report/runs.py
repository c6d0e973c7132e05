"""A folder's tables as entries: one per target, method and budget, holding its replicates."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.files.results import read_tables
from dsbbench.metrics.catalogue import METRICS, Metric
from dsbbench.report.intervals import Sample

CLASSICAL = ("mcmc", "smc", "importance", "abc")
# wall_seconds includes compilation, which says more about the cache than about the method.
SHOWN_METRICS = METRICS | {
    "seconds": Metric("Fit and sample time together, without compilation.", "lower", "time")
}
ERRORS = ("mmd", "c2st", "sliced_w2", "mmd2_unbiased", "log_z_error", "mode_tv")
_TRACK_OF_UNIT = {"evaluations": "density", "simulations": "simulator"}


@dataclass(frozen=True, eq=False)
class Entry:
    """The current cells of one run that differ only in seed and observation.

    Each cell is its row of cells.csv, with its ``metrics`` and with ``observation`` 0 for none.
    """

    run: str
    track: str
    target: str
    unit: str
    budget: float
    method: str
    cells: list[dict[str, Any]]

    @property
    def ok(self) -> list[dict[str, Any]]:
        return [cell for cell in self.cells if cell["status"] == "ok"]

    @property
    def failed(self) -> list[dict[str, Any]]:
        return [cell for cell in self.cells if cell["status"] not in ("ok", "skipped")]

    @property
    def family(self) -> str:
        return next(iter(self.distinct("method_family")), "user")

    @property
    def amortised(self) -> bool:
        return any(cell.get("amortised") for cell in self.cells)

    @property
    def observations(self) -> frozenset[int]:
        return frozenset(cell["observation"] for cell in self.cells)

    @property
    def hardware(self) -> tuple[str, ...]:
        return tuple(sorted({_hardware_of(cell) for cell in self.ok}))

    @property
    def trouble(self) -> str:
        """How many cells ended in each way but ``ok``; empty if none did."""
        counts = Counter(cell["status"] for cell in self.cells if cell["status"] != "ok")
        return ", ".join(
            f"{n} of {len(self.cells)} {status.replace('_', ' ')}"
            for status, n in sorted(counts.items())
        )

    def distinct(self, column: str) -> tuple[Any, ...]:
        """The values of a column of cells.csv, in the cells that ended well if any did."""
        values = {cell.get(column) for cell in self.ok or self.cells}
        return tuple(sorted(values - {None, ""}))

    def sample(self, metric: str) -> Sample | None:
        """The finite values of a metric, or None if there are none."""
        cells = [cell for cell in self.ok if np.isfinite(cell["metrics"].get(metric, np.nan))]
        return self.sample_of(cells, [cell["metrics"][metric] for cell in cells])

    def sample_of(self, cells: list[dict[str, Any]], values: list[float]) -> Sample | None:
        if not cells:
            return None
        seeds, observations = (np.array([x[key] for x in cells]) for key in ("seed", "observation"))
        return Sample(np.array(values, dtype=float), seeds, observations, self.amortised)

    def floor(self, metric: str) -> float | None:
        """What exact draws score."""
        floors = [x for cell in self.ok if (x := cell.get(f"floor_{metric}")) is not None]
        return float(np.mean(floors)) if floors else None


@dataclass(frozen=True, eq=False)
class Run:
    """One results folder. ``previews`` is keyed by target, observation and cell."""

    label: str
    entries: list[Entry]
    previews: dict[tuple[str, int, str], np.ndarray]
    stale: int

    @property
    def hardware(self) -> list[str]:
        return sorted({name for entry in self.entries for name in entry.hardware})


def load_run(path: Path, label: str = "") -> Run:
    tables = read_tables(path)
    scores: dict[str, dict[str, float]] = {}
    for cell, metric, value in tables.results[["cell", "metric", "value"]].to_numpy(dtype=object):
        scores.setdefault(cell, {}).update({metric: value} if metric else {})
    rows = tables.cells.astype(object).where(tables.cells.notna(), None).to_dict("records")
    grouped: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in rows:
        if row.get("stale") or row["cell"] not in scores:
            continue
        metrics = row["metrics"] = scores[row["cell"]]
        if {"fit_seconds", "sample_seconds"} <= metrics.keys():
            metrics["seconds"] = metrics["fit_seconds"] + metrics["sample_seconds"]
        row["observation"] = row["observation"] or 0
        track = row.get("track") or _TRACK_OF_UNIT.get(row["budget_unit"], "")
        key = (track, row["target"], row["budget_unit"], float(row["budget"] or 0), row["method"])
        grouped.setdefault(key, []).append(row)
    entries = []
    for key, cells in sorted(grouped.items()):
        track, target, unit, budget, method = key
        cells.sort(key=lambda cell: (cell["observation"], cell["seed"], cell["cell"]))
        entries.append(Entry(label, track, target, unit, budget, method, cells))
    points = tables.previews.fillna({"observation": 0})
    coordinates = points[["x", "y"]].to_numpy(dtype=float)
    places = points.groupby(["target", "observation", "cell"]).indices
    previews = {(t, int(o), c): coordinates[rows] for (t, o, c), rows in places.items()}
    return Run(label, entries, previews, sum(bool(row.get("stale")) for row in rows))


def load_runs(paths: list[Path]) -> list[Run]:
    """Each folder once, labelled by the shortest end of its path that tells it from the others."""
    unique = list(dict.fromkeys(Path(path).resolve() for path in paths))
    parts = [(path.parent if path.is_file() else path).parts for path in unique]
    for depth in range(1, max(map(len, parts)) + 1):
        labels = ["/".join(each[-depth:]) for each in parts]
        if len(set(labels)) == len(labels):
            break
    else:
        labels = [str(path) for path in unique]
    return [load_run(path, label) for path, label in zip(unique, labels, strict=True)]


def _hardware_of(cell: dict[str, Any]) -> str:
    threads = cell.get("threads")
    cores = f", {threads} thread{'s' * (threads != 1)}" if threads else ""
    return f"{cell.get('device_name') or cell.get('device') or 'unknown hardware'}{cores}"
