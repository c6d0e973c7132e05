"""Boards: the methods on one target at one budget, ranked by one metric."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from dsbbench.report.intervals import Sample, separated
from dsbbench.report.runs import ERRORS, SHOWN_METRICS, Entry, Run

# Positive and skewed, so compared as ratios.
_LOGARITHMIC = {"mmd", "sliced_w2", "log_z_error", "mode_tv", "ess", "seconds"}
_Item = TypeVar("_Item")


@dataclass(eq=False)
class Standing:
    """One entry's score. Only a ``complete`` one is ranked, drawn or used in a verdict."""

    entry: Entry
    metric: str
    sample: Sample | None
    complete: bool
    note: str
    rank: str = ""

    @property
    def mean(self) -> float:
        return self.sample.mean if self.sample else float("nan")

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval, cut to the values that the metric can take."""
        if self.sample is None or (margin := self.sample.estimate.margin) is None:
            return None
        low, high = self.mean - margin, self.mean + margin
        if self.metric in SHOWN_METRICS.keys() - {"log_z", "elbo", "mmd2_unbiased"}:
            low = max(low, 0.0)
        return low, min(high, 1.0) if self.metric in ("c2st", "mode_tv") else high

    @property
    def contends(self) -> bool:
        return self.complete and self.entry.family != "control"


@dataclass(frozen=True, eq=False)
class Board:
    """``standings`` holds every entry, best first, for each metric that any entry has."""

    track: str
    target: str
    unit: str
    budget: float
    entries: list[Entry]
    standings: dict[str, list[Standing]]

    @property
    def main_error(self) -> str | None:
        return next((metric for metric in ERRORS if metric in self.standings), None)

    def standing(self, entry: Entry, metric: str) -> Standing | None:
        return next((x for x in self.standings.get(metric, ()) if x.entry is entry), None)


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> dict[Any, list[_Item]]:
    groups: dict[Any, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def boards_of(runs: list[Run]) -> list[Board]:
    entries = [entry for run in runs for entry in run.entries]
    groups = grouped(entries, lambda x: (x.track, x.target, x.unit, x.budget))
    return [_board(groups[key]) for key in sorted(groups)]


def differ(first: Standing, second: Standing) -> bool:
    """Whether two scores can be told apart. None is better than what exact draws score."""
    if first.sample is None or second.sample is None:
        return False
    floor = first.entry.floor(first.metric)
    if floor is not None and all(_sign(x.metric) * (x.mean - floor) <= 0 for x in (first, second)):
        return False
    return separated(first.sample, second.sample, logarithmic=first.metric in _LOGARITHMIC)


def basis(standing: Standing) -> tuple[Any, ...]:
    """What two scores must share to be ranked together."""
    entry = standing.entry
    timed = entry.unit == "seconds" or SHOWN_METRICS[standing.metric].kind == "time"
    setting = (entry.distinct("samples"), entry.distinct("reference_version"))
    return (*setting, tuple(sorted(entry.observations)), entry.hardware if timed else ())


def _board(entries: list[Entry]) -> Board:
    present = {name for entry in entries for cell in entry.ok for name in cell["metrics"]}
    referenced = any(SHOWN_METRICS[x].kind == "accuracy" for x in present & SHOWN_METRICS.keys())
    expected = {
        run: frozenset().union(*(x.observations for x in own if x.ok or x.failed))
        for run, own in grouped(entries, lambda x: x.run).items()
    }
    standings = {}
    for name, metric in SHOWN_METRICS.items():
        if name in present:
            own = [_standing(entry, name, expected[entry.run]) for entry in entries]
            own.sort(key=_order)
            # Every method is given the same count, and compile time reflects the cache.
            if referenced and (metric.kind == "accuracy" or name in ("ess", "elbo", "seconds")):
                own = _ranked(own)
            standings[name] = own
    first = entries[0]
    return Board(first.track, first.target, first.unit, first.budget, entries, standings)


def _standing(entry: Entry, metric: str, expected: frozenset[int]) -> Standing:
    sample = entry.sample(metric)
    faults = [entry.trouble] if entry.trouble else []
    if any(metric in cell["metrics"] for cell in entry.ok):
        if lacking := len(entry.ok) - (len(sample.values) if sample else 0):
            faults.append(f"no finite value in {lacking} of {len(entry.cells)}")
        if entry.observations != expected:
            faults.append(f"{len(entry.observations)} of {len(expected)} observations")
    notes = ["control", *faults] if entry.family == "control" else list(faults)
    if sample and entry.family != "control":
        if len(sample.values) == 1:
            notes.append("one replicate")
        elif sample.amortised and len(sample.by_seed) == 1:
            notes.append("one training")
    return Standing(entry, metric, sample, bool(sample) and not faults, "; ".join(notes))


def _sign(metric: str) -> int:
    return -1 if SHOWN_METRICS[metric].better == "higher" else 1


def _order(standing: Standing) -> tuple[Any, ...]:
    entry = standing.entry
    score = _sign(standing.metric) * standing.mean if standing.sample else float("inf")
    return (not standing.contends, entry.family == "control", score, entry.method, entry.run)


def _ranked(standings: list[Standing]) -> list[Standing]:
    """A method shares the rank of the best one above it from which it cannot be told apart."""
    contenders = [x for x in standings if x.contends and x.interval]
    fields = list(grouped(contenders, basis).values())
    for number, field in enumerate(fields, start=1):
        places = [0]
        for place, standing in enumerate(field[1:], start=1):
            places.append(place if differ(field[places[-1]], standing) else places[-1])
        shared = Counter(places)
        for standing, place in zip(field, places, strict=True):
            standing.rank = f"{'=' * (shared[place] > 1)}{place + 1}"
            if len(fields) > 1:
                apart = f"group {number}: other hardware, draws, observations or reference"
                standing.note = "; ".join(filter(None, [standing.note, apart]))
    ranked = [standing for field in fields for standing in field]
    return ranked + [standing for standing in standings if not standing.rank]
