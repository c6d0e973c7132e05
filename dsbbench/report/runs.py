"""A folder's tables as entries: one per target, method and budget, holding its replicates."""

import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dsbbench.files.results import Tables
from dsbbench.metrics.catalogue import METRICS, WORTH_METRICS, Metric
from dsbbench.metrics.goals import LADDER_GAVE_UP, LADDER_MET
from dsbbench.metrics.sweeps import tuned
from dsbbench.metrics.worth import worth_of
from dsbbench.report.intervals import Sample
from dsbbench.report.remarks import remarks_of, short_remarks
from dsbbench.store.folder import read_folder

SIGNED_LOG_Z = "log_z_signed_error"
DIFFUSIVE = ("diffusion", "hybrid")
CLASSICAL = ("mcmc", "smc", "importance", "abc")
# wall_seconds includes compilation, which says more about the cache than about the method.
SHOWN_METRICS = METRICS | {
    "seconds": Metric("Fit and sample time together, without compilation.", "lower", "time"),
    SIGNED_LOG_Z: Metric("log_z minus the reference's: below 0 is too low.", None, "estimate"),
}
_HEADLINES = {"density": "mmd", "simulator": "c2st"}
_ERRORS = (
    *("mmd", "c2st", "sliced_w2", "covariance_error", "worst_marginal"),
    *("mmd2_unbiased", "mode_tv", "energy_ks", "pair_distance_ks", "log_z_error"),
)
_TRACK_OF_UNIT = {"evaluations": "density", "simulations": "simulator"}
_Item = TypeVar("_Item")

# Whether a row of cells.csv came from other code than is installed.
Outdated = Callable[[dict[str, Any]], bool]


def never(_: dict[str, Any]) -> bool:
    return False


def headline(track: str, present: Iterable[str]) -> str | None:
    """The error that a track is judged by or, where that was not measured, the nearest to it."""
    present = set(present)
    return next((x for x in (_HEADLINES.get(track), *_ERRORS) if x in present), None)


def count_of(track: str) -> str:
    """What a track's budgets count."""
    return "simulations" if track == "simulator" else "evaluations"


def tags_of(entries: "Iterable[Entry]") -> list[str]:
    """The ways in which their target is hard."""
    texts = (text for entry in entries for text in entry.distinct("target_tags"))
    return sorted({tag for text in texts for tag in text.split()})


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> dict[Any, list[_Item]]:
    groups: dict[Any, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


@dataclass(frozen=True, eq=False)
class Entry:
    """The current cells of one run that differ only in seed and observation.

    Each cell is its row of cells.csv, with its ``metrics``, whether it is ``outdated``, and with
    ``observation`` 0 for none.

    Attributes:
        shared_name: whether another run of the report has a method of the same name.
        published: whether it is of the published board, shown beside other runs.
        guest: whether it is of one of those other runs.
    """

    run: str
    track: str
    target: str
    unit: str
    budget: float
    method: str
    cells: list[dict[str, Any]]
    shared_name: bool = False
    published: bool = False
    guest: bool = False

    @property
    def label(self) -> str:
        return f"{self.run}: {self.method}" if self.shared_name else self.method

    @property
    def side(self) -> tuple[str, bool] | None:
        """The name under which it meets the classical methods, and whether it does so alone."""
        if self.family == "user" or (self.guest and self.family != "control"):
            return self.label, True
        return (self.family, False) if self.family in DIFFUSIVE else None

    @cached_property
    def beyond_ladder(self) -> bool:
        """Whether it was not run because its ladder had stopped, which is no fault and no gap."""
        ends = (LADDER_MET, LADDER_GAVE_UP)
        return all(
            cell["status"] == "skipped" and (cell.get("message") or "").startswith(ends)
            for cell in self.cells
        )

    @cached_property
    def ok(self) -> list[dict[str, Any]]:
        return [cell for cell in self.cells if cell["status"] == "ok"]

    @cached_property
    def failed(self) -> list[dict[str, Any]]:
        return [cell for cell in self.cells if cell["status"] not in ("ok", "skipped")]

    @cached_property
    def family(self) -> str:
        return next(iter(self.distinct("method_family")), "user")

    @cached_property
    def amortised(self) -> bool:
        return any(cell.get("amortised") for cell in self.cells)

    @cached_property
    def observations(self) -> frozenset[int]:
        return frozenset(cell["observation"] for cell in self.cells)

    @cached_property
    def hardware(self) -> tuple[str, ...]:
        return tuple(sorted({hardware_of(cell) for cell in self.ok}))

    @property
    def device(self) -> str:
        return str(self.cells[0].get("device") or "cpu")

    def on_shared_observations(self, other: "Entry") -> "tuple[Entry, Entry] | None":
        """Both, less the observations at which either has no cell that ended well."""
        shared = {x["observation"] for x in self.ok} & {x["observation"] for x in other.ok}
        first, second = (
            replace(entry, cells=[x for x in entry.cells if x["observation"] in shared])
            for entry in (self, other)
        )
        return (first, second) if shared else None

    @property
    def trouble(self) -> str:
        """How many cells ended in each way but ``ok``; empty if none did."""
        counts = Counter(cell["status"] for cell in self.cells if cell["status"] != "ok")
        return ", ".join(
            f"{n} of {len(self.cells)} {status.replace('_', ' ')}"
            for status, n in sorted(counts.items())
        )

    @cached_property
    def warning(self) -> str:
        """What the method remarked in the cells that were scored."""
        return remarks_of(self.ok)

    @cached_property
    def short_warnings(self) -> list[str]:
        return short_remarks(self.ok)

    @cached_property
    def weighted(self) -> bool | None:
        """Whether weights correct a diffusion sampler's draws; None if it has no such option."""
        if self.family not in DIFFUSIVE or self.track != "density":
            return None
        try:
            return bool(json.loads(self.distinct("method_options")[0])["weighted"])
        except (LookupError, TypeError, ValueError):
            return None

    def distinct(self, column: str) -> tuple[Any, ...]:
        """The values of a column of cells.csv, in the cells that ended well if any did."""
        values = {cell.get(column) for cell in self.ok or self.cells}
        return tuple(sorted(values - {None, ""}))

    def sample(self, metric: str) -> Sample | None:
        """The finite values of a metric, or None if there are none."""
        cells = [cell for cell in self.ok if math.isfinite(cell["metrics"].get(metric, math.nan))]
        return self.sample_of(cells, [cell["metrics"][metric] for cell in cells])

    def sample_of(self, cells: list[dict[str, Any]], values: list[float]) -> Sample | None:
        if not cells:
            return None
        seeds, observations = (np.array([x[key] for x in cells]) for key in ("seed", "observation"))
        return Sample(np.array(values, dtype=float), seeds, observations, self.amortised)

    def floor(self, metric: str) -> float | None:
        """What exact draws score."""
        return self.average(f"floor_{metric}")

    def average(self, column: str) -> float | None:
        """The mean of a numerical column of cells.csv, or None if it is absent or empty."""
        values = [float(x) for cell in self.ok if (x := cell.get(column)) not in (None, "")]
        return sum(values) / len(values) if values else None

    def mean(self, metric: str) -> float | None:
        sample = self.sample(metric)
        return sample.mean if sample else None


@dataclass(frozen=True, eq=False)
class Run:
    """One results folder. ``previews`` is keyed by target, observation and cell."""

    label: str
    entries: list[Entry]
    previews: dict[tuple[str, int, str], np.ndarray]
    stale: int
    folder: Path = Path()

    @property
    def hardware(self) -> list[str]:
        return sorted({name for entry in self.entries for name in entry.hardware})


def load_run(path: Path, label: str = "", is_outdated: Outdated = never) -> Run:
    """Where an entry ran on both a CPU and a GPU, this keeps the cells of the later."""
    run = _loaded(Path(path), read_folder(Path(path)), label, is_outdated, tune=False)
    by_time = sorted(run.entries, key=lambda x: max(x.distinct("finished"), default=""))
    latest = {(x.track, x.target, x.unit, x.budget, x.method): x for x in by_time}
    return replace(run, entries=[latest[key] for key in sorted(latest)])


def _loaded(path: Path, tables: Tables, label: str, is_outdated: Outdated, tune: bool) -> Run:
    """With an entry for each kind of device. With ``tune``, a sweep becomes one method."""
    scores: dict[str, dict[str, float]] = {}
    for cell, metric, value in tables.results[["cell", "metric", "value"]].to_numpy(dtype=object):
        scores.setdefault(cell, {}).update({metric: value} if metric else {})
    rows = tables.cells.astype(object).where(tables.cells.notna(), None).to_dict("records")
    current = [
        row | {"metrics": scores[row["cell"]]}
        for row in rows
        if row["cell"] in scores and not row.get("stale")
    ]
    _add_worth([x for x in current if "worth" not in x["metrics"]])
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in _tuned(current) if tune else current:
        metrics = row["metrics"]
        if {"fit_seconds", "sample_seconds"} <= metrics.keys():
            metrics["seconds"] = metrics["fit_seconds"] + metrics["sample_seconds"]
        if "log_z" in metrics and row.get("reference_log_z") is not None:
            metrics[SIGNED_LOG_Z] = metrics["log_z"] - row["reference_log_z"]
        row |= {"observation": row["observation"] or 0, "outdated": is_outdated(row)}
        track = row.get("track") or _TRACK_OF_UNIT.get(row["budget_unit"], "")
        board = (track, row["target"], row["budget_unit"], float(row["budget"] or 0))
        groups.setdefault((*board, row["method"], row["device"] or "cpu"), []).append(row)
    entries = []
    for key, cells in sorted(groups.items()):
        track, target, unit, budget, method, _ = key
        cells.sort(key=lambda cell: (cell["observation"], cell["seed"], cell["cell"]))
        entries.append(Entry(label, track, target, unit, budget, method, cells))
    points = tables.previews.fillna({"observation": 0})
    coordinates = points[["x", "y"]].to_numpy(dtype=float)
    places = points.groupby(["target", "observation", "cell"]).indices
    previews = {(t, int(o), c): coordinates[rows] for (t, o, c), rows in places.items()}
    stale = sum(bool(row.get("stale")) for row in rows)
    return Run(label, entries, previews, stale, path.parent if path.is_file() else path)


def _add_worth(cells: list[dict[str, Any]]) -> None:
    """Older cells lack it, and it follows from their distances and floors."""
    floors = [f"floor_{name}{part}" for name in WORTH_METRICS for part in ("", "_sd")]
    values = {x: np.array([cell["metrics"].get(x) for cell in cells], float) for x in WORTH_METRICS}
    values |= {x: np.array([cell.get(x) for cell in cells], float) for x in (*floors, "samples")}
    for cell, worth in zip(cells, worth_of(values, values["samples"]), strict=True):
        if math.isfinite(worth):
            cell["metrics"]["worth"] = float(worth)


def _tuned(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """With each sweep as one method, whose ``setting`` was picked on other seeds than these."""
    if not any(cell.get("sweep") for cell in cells):
        return cells
    wide = pd.DataFrame([cell | cell["metrics"] | {"place": i} for i, cell in enumerate(cells)])
    kept = tuned(wide)[["place", "method", "setting"]].itertuples(index=False)
    return [cells[i] | {"method": method, "setting": setting} for i, method, setting in kept]


def load_runs(
    paths: list[Path],
    is_outdated: Outdated = never,
    published: Path | None = None,
    read: Mapping[Path, Tables] | None = None,
) -> list[Run]:
    """Each folder once, labelled by the shortest end of its path that tells it from the others.

    A folder with cells from both a CPU and a GPU makes two runs.

    Args:
        published: the folder of the published board, against which any others are judged.
        read: the tables of folders that have just been read, by resolved path.
    """
    unique = list(dict.fromkeys(Path(path).resolve() for path in paths))
    parts = [(path.parent if path.is_file() else path).parts for path in unique]
    for depth in range(1, max(map(len, parts)) + 1):
        labels = ["/".join(each[-depth:]) for each in parts]
        if len(set(labels)) == len(labels):
            break
    else:
        labels = [str(path) for path in unique]
    runs, hosted = [], published in unique and len(unique) > 1
    for path, label in zip(unique, labels, strict=True):
        tables = (read or {}).get(path) or read_folder(path)
        run = _loaded(path, tables, label, is_outdated, tune=True)
        host, guest = hosted and path == published, hosted and path != published
        entries = [replace(x, published=host, guest=guest) for x in run.entries]
        runs += _by_device(replace(run, entries=entries))
    return with_shared_names(runs)


def with_shared_names(runs: list[Run]) -> list[Run]:
    owners = Counter(name for run in runs for name in {x.method for x in run.entries})
    return [
        replace(run, entries=[replace(x, shared_name=owners[x.method] > 1) for x in run.entries])
        for run in runs
    ]


def _by_device(run: Run) -> list[Run]:
    parts = grouped(run.entries, lambda entry: entry.device)
    if len(parts) < 2:
        return [run]
    labels = {f"{run.label} ({device.upper()})": parts[device] for device in sorted(parts)}
    return [
        Run(
            label,
            [replace(x, run=label) for x in own],
            run.previews,
            run.stale * (place == 0),
            run.folder,
        )
        for place, (label, own) in enumerate(labels.items())
    ]


def hardware_of(cell: dict[str, Any]) -> str:
    threads = cell.get("threads")
    cores = f", {threads} thread{'s' * (threads != 1)}" if threads else ""
    return f"{cell.get('device_name') or cell.get('device') or 'unknown hardware'}{cores}"
