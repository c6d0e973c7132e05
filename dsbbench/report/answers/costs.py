"""What it costs a method to reach a goal: interpolated between its budgets, with an interval."""

import math
import sys
import zlib
from dataclasses import dataclass, replace
from functools import cache, cached_property
from statistics import median
from typing import Literal

import numpy as np
from scipy.special import chdtri

from dsbbench.metrics.goals import Goal
from dsbbench.report.intervals import LEVEL
from dsbbench.report.ranking import UNWEIGHTED
from dsbbench.report.runs import Entry, count_of, grouped, hardware_of
from dsbbench.report.text import budget_text, rounded

RESAMPLES = 2000
TAIL = (1 - LEVEL) / 2
AT_MOST, MORE_THAN = "at most", "more than"
Measure = Literal["count", "seconds"]

# What a cell that failed or gave no score counts as, unless another seed did worse.
_FAILED = {"worth": 1.0, "log_z_error": 10.0, "c2st": 1.0}
# Exact draws score a worth within this factor of their number.
_SATURATED = 1.5
_LEAST_C2ST_EXCESS = 0.01
_LEAST_SECONDS = 1e-4
_NOTABLE = 1.5
_STEPS_BETWEEN_RUNGS = 4
_ALL = np.arange(RESAMPLES + 1)


@dataclass(frozen=True)
class Span:
    """A positive number with its 95% interval, whose ends may be 0 and infinity.

    With a ``bound``, the truth is only known to be at most, or more than, the value.
    """

    value: float
    low: float
    high: float
    bound: str = ""

    @property
    def bare(self) -> str:
        """Without its interval. It is empty if nothing is known."""
        return f"{self.bound} {rounded(self.value)}".strip() * (0 < self.value < math.inf)

    def __str__(self) -> str:
        low, high = rounded(self.low), rounded(self.high)
        if self.bound:
            # The open end says nothing, and the other matters only where noise moves it.
            end = self.high if self.bound == AT_MOST else self.low
            if not self.bare or self.value / _NOTABLE < end < self.value * _NOTABLE:
                return self.bare
            ends = f"noise allows {rounded(end)}" if 0 < end < math.inf else "uncertain"
        elif self.low > 0:
            ends = f"{low} to {high}" if high else f"{low} or more"
        else:
            ends = f"up to {high}" if high else "uncertain"
        return f"{self.bare} ({ends})"


@dataclass(frozen=True, eq=False)
class Spending:
    """A count or a time. In each resample, it is known to lie between ``least`` and ``most``."""

    value: float
    bound: str
    least: np.ndarray
    most: np.ndarray
    likely: np.ndarray

    @cached_property
    def span(self) -> Span:
        low, high = quantile(self.least, TAIL), quantile(self.most, 1 - TAIL)
        return Span(self.value, min(low, self.value), max(high, self.value), self.bound)


@dataclass(frozen=True, eq=False)
class Ladder:
    """One method's entries on one target, by rising count.

    Attributes:
        observations: those of its run on this target. A seed that lacks one is left out.
        home: the hardware that ran most of the target's cells, whose seconds count as comparable.
        home_kind: its kind of device and number of threads.
    """

    entries: list[Entry]
    observations: frozenset[int]
    home: str
    home_kind: tuple[str, int | None]

    @property
    def first(self) -> Entry:
        return self.entries[0]

    @cached_property
    def rungs(self) -> list["Rung"]:
        rungs = []
        for entry in self.entries:
            by_seed = grouped(entry.ok + entry.failed, lambda cell: cell["seed"])
            whole = {
                seed: cells
                for seed, cells in sorted(by_seed.items())
                if {cell["observation"] for cell in cells} == self.observations
            }
            if whole and (entry.mean(count_of(entry.track)) or 0) > 0:
                rungs.append(Rung(self, entry, whole))
        return sorted(rungs, key=lambda rung: rung.count[0])

    @cached_property
    def order(self) -> np.ndarray:
        return self._generator(0).permutation(RESAMPLES)

    @cached_property
    def _spread_order(self) -> np.ndarray:
        return self._generator(2).permutation(RESAMPLES)

    @cached_property
    def _weights(self) -> dict[int, np.ndarray]:
        seeds = {cell["seed"] for entry in self.entries for cell in entry.cells}
        return {seed: self._generator(1, seed).normal(size=RESAMPLES) for seed in seeds}

    def _generator(self, *stream: int) -> np.random.Generator:
        # It follows from the ladder's own name, so no interval depends on who else is reported.
        name = "\n".join((self.first.target, self.first.label)).encode(errors="replace")
        return np.random.default_rng([zlib.crc32(name), *stream])

    def resampled(self, by_seed: dict[int, float]) -> np.ndarray:
        """The mean over seeds, followed by its resamples.

        This is a multiplier bootstrap: each seed's residual gets a normal weight, the same on every
        rung. Drawing a few seeds with replacement would cover far less than 95%, so the weights
        are also divided by a chi variate, which makes each mean follow Student's t.
        """
        values, n = np.array(list(by_seed.values())), len(by_seed)
        noise = (values - values.mean()) @ [self._weights[seed] for seed in by_seed]
        if n > 1:
            noise /= np.sqrt(n * _chi_squares(n - 1)[self._spread_order])
        return values.mean() + np.concatenate([[0.0], noise])


@dataclass(frozen=True, eq=False)
class Rung:
    """One budget of a ladder. Each array holds a logarithm's estimate and then its resamples."""

    ladder: Ladder
    entry: Entry
    by_seed: dict[int, list[dict]]

    @cached_property
    def count(self) -> np.ndarray:
        return self._spent(self.entry.ok, count_of(self.entry.track), 1.0)

    @cached_property
    def timed(self) -> list[dict]:
        """The cells whose seconds stand for the rung: those of the target's own machine, if any."""
        return [x for x in self.entry.ok if hardware_of(x) == self.ladder.home] or self.entry.ok

    @cached_property
    def seconds(self) -> np.ndarray:
        return self._spent(self.timed, "seconds", _LEAST_SECONDS)

    def shows(self, goal: Goal) -> bool:
        entry = self.entry
        samples = min(entry.distinct("samples"), default=sys.maxsize)
        visible = goal.within_reach(samples, entry.average("reference_log_z_se"))
        return visible and any(goal.metric in cell["metrics"] for cell in entry.ok)

    def shortfall(self, goal: Goal) -> np.ndarray:
        """The logarithm of the factor by which the goal is missed. It is met from 0 down."""
        metric, sign = goal.metric, -1 if goal.better == "higher" else 1
        scores = [
            np.array([x["metrics"].get(metric, np.nan) for x in cells])
            for cells in self.by_seed.values()
        ]
        known = (x for own in scores for x in own if np.isfinite(x))
        worst = sign * max(sign * x for x in (_FAILED[metric], *known))
        values = np.array([np.where(np.isfinite(x), x, worst).mean() for x in scores])
        if metric == "log_z_error":
            # The logarithm of an error that is near 0 by luck would swamp the mean. The mean
            # square root of a normal error is near the root of its median, and is nearly normal.
            # A resample of it can be negative, so their logarithms are taken to first order.
            roots = self.ladder.resampled(dict(zip(self.by_seed, np.sqrt(values), strict=True)))
            typical = max(roots[0], 1e-3)
            return 2 * (math.log(typical) + (roots - roots[0]) / typical) - math.log(goal.threshold)
        chance, least = (0.5, _LEAST_C2ST_EXCESS) if metric == "c2st" else (0.0, 1e-3)
        logs = sign * np.log(np.maximum(values - chance, least) / (goal.threshold - chance))
        return self.ladder.resampled(dict(zip(self.by_seed, logs, strict=True)))

    def share_of_draws(self, goal: Goal) -> float:
        """For a goal in worth, the median cell's worth over its number of draws."""
        if goal.metric != "worth":
            return 0.0
        cells = self.entry.ok
        return median(
            x["metrics"].get("worth", 0.0) / (x.get("samples") or math.inf) for x in cells
        )

    def _spent(self, cells: list[dict], metric: str, least: float) -> np.ndarray:
        logs = {
            seed: math.log(max(sum(x["metrics"].get(metric, 0.0) for x in own) / len(own), least))
            for seed, own in grouped(cells, lambda cell: cell["seed"]).items()
        }
        return self.ladder.resampled(logs)


@dataclass(frozen=True, eq=False)
class Cost:
    """``rungs`` are the one or two on which it rests. It has none if every cell failed."""

    ladder: Ladder
    goal: Goal
    count: Spending
    seconds: Spending
    rungs: list[Rung]

    @property
    def entry(self) -> Entry:
        """That of the rung which decides it."""
        return self.rungs[-1].entry if self.rungs else self.ladder.entries[-1]

    @property
    def reached(self) -> bool:
        return self.count.bound != MORE_THAN

    @property
    def contends(self) -> bool:
        return self.entry.family != "control"

    @property
    def replicated(self) -> bool:
        return all(len(rung.by_seed) > 1 for rung in self.rungs)

    @cached_property
    def shortfalls(self) -> list[float]:
        return [rung.shortfall(self.goal)[0] for rung in self.rungs]

    @cached_property
    def hardware(self) -> frozenset[str]:
        return frozenset(hardware_of(cell) for rung in self.rungs for cell in rung.timed)

    @property
    def comparable(self) -> bool:
        """Whether its seconds are all from the target's own machine."""
        return self.hardware <= {self.ladder.home}

    @property
    def compile_seconds(self) -> float:
        """The most that a cell took, since the others may have found their programs cached."""
        return max((x["metrics"].get("compile_seconds", 0.0) for x in self.entry.ok), default=0.0)

    @cached_property
    def warnings(self) -> list[str]:
        failures = [
            f"{len(x.failed)} of {len(x.cells)} cells failed at {budget_text(x.budget, x.unit)}"
            for x in self.ladder.entries
            if x.failed
        ]
        unweighted = self.entry.weighted is False and self.goal.metric == "worth"
        own = ["one seed, so no interval"] * (not self.replicated) + [UNWEIGHTED] * unweighted
        return [*failures, *own, *self.entry.short_warnings]

    def spent(self, measure: Measure) -> Spending:
        return self.count if measure == "count" else self.seconds

    def text(self, measure: Measure) -> str:
        if not self.rungs:
            return "failed"
        span = self.spent(measure).span
        return str(span) if self.reached else f"not reached by {rounded(span.value)}"


def cost_of(ladder: Ladder, goal: Goal, rungs: list[Rung] | None = None) -> Cost | None:
    """Where the ladder, or these rungs of it, first cross the goal. None if that was not run."""
    rungs = [x for x in (ladder.rungs if rungs is None else rungs) if x.shows(goal)]
    if not rungs:
        return None
    shortfalls = np.array([rung.shortfall(goal) for rung in rungs])
    counts, seconds = (np.array([getattr(x, y) for x in rungs]) for y in ("count", "seconds"))
    latest = _crossings(shortfalls, ladder.order)
    reached, at_once = np.isfinite(latest), latest == 0
    latest = np.minimum(latest, len(rungs) - 1)
    upper = np.ceil(latest - 1e-9).astype(int)
    lower = np.where(reached, np.maximum(upper - 1, 0), upper)

    # Worth cannot show more than the number of draws, so a rung near that limit may hide an earlier
    # crossing: that of a worth which grows as fast as the count, as it does for exact draws.
    shown = np.array([rung.share_of_draws(goal) for rung in rungs])[upper]
    missing = np.where(lower < upper, _by_quantile(shortfalls, ladder.order)[lower, _ALL], 0.0)
    steps = np.maximum(counts[upper, 0] - counts[lower, 0], 1e-9)
    earliest = np.minimum(latest, lower + np.maximum(missing, 0) / steps)
    likeliest = np.where(shown >= 1, earliest, latest)
    earliest = np.where(shown * _SATURATED > 1, earliest, latest)

    def spending(logs: np.ndarray) -> Spending:
        start, end = logs[lower, _ALL], logs[upper, _ALL]
        early, likely, late = (
            np.exp(np.clip(start + (x - lower) * (end - start), -50, 50))
            for x in (earliest, likeliest, latest)
        )
        least = np.where(at_once, 0.0, np.minimum(early, late))
        most, resamples = np.where(reached, [np.maximum(early, late), likely], np.inf)
        bound = AT_MOST if at_once[0] else "" if reached[0] else MORE_THAN
        return Spending(float(likely[0]), bound, least[1:], most[1:], resamples[1:])

    cost = Cost(ladder, goal, spending(counts), spending(seconds), rungs[lower[0] : upper[0] + 1])
    if cost.replicated:
        return cost
    count, time = (_unknown(x.value, x.bound) for x in (cost.count, cost.seconds))
    return replace(cost, count=count, seconds=time)


def _crossings(shortfalls: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Where each curve first falls to 0, counted in rungs from 0; infinity for never.

    The resampled curves are first rearranged into their quantiles at each place. Otherwise a wild
    resample would have one chance on every early rung, and intervals would lie too low.
    """
    rungs = np.arange(len(shortfalls))
    places = np.linspace(0, rungs[-1], rungs[-1] * _STEPS_BETWEEN_RUNGS + 1)
    curves = _by_quantile(np.maximum(1 - abs(places[:, None] - rungs), 0) @ shortfalls, order)
    met = curves <= 1e-12
    first = met.argmax(axis=0)
    before, after = curves[first - 1, _ALL], curves[first, _ALL]
    early = np.maximum(-after, 0) / np.where(first > 0, before - after, np.inf)
    return np.where(met.any(axis=0), (first - early) / _STEPS_BETWEEN_RUNGS, np.inf)


def _by_quantile(curves: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The estimate stays first. ``order`` keeps one method's resamples independent of another's."""
    return np.hstack([curves[:, :1], np.sort(curves[:, 1:], axis=1)[:, order]])


def failure_of(ladder: Ladder, goal: Goal) -> Cost:
    """The cost of a method whose every cell failed: not reached, and with no bound."""
    return Cost(ladder, goal, _unknown(0.0, MORE_THAN), _unknown(0.0, MORE_THAN), [])


def ladders_of(entries: list[Entry]) -> list[Ladder]:
    """Those of one target's entries."""
    hosts = [x for x in entries if x.published] or entries
    machines = grouped((cell for entry in hosts for cell in entry.ok), hardware_of)
    home = max(sorted(machines), key=lambda name: len(machines[name]), default="")
    kind = kind_of(machines[home][0] if machines else {})
    ladders = []
    for own in grouped(entries, lambda x: x.run).values():
        observations = frozenset(cell["observation"] for x in own for cell in x.ok + x.failed)
        methods = grouped(own, lambda x: x.method)
        ladders += [Ladder(methods[name], observations, home, kind) for name in sorted(methods)]
    return ladders


def kind_of(cell: dict) -> tuple[str, int | None]:
    return cell.get("device") or "cpu", cell.get("threads")


def quantile(resamples: np.ndarray, share: float) -> float:
    """Without interpolation, since a resample may be infinite."""
    place = min(int(share * len(resamples)), len(resamples) - 1)
    return float(np.partition(resamples, place)[place])


def _unknown(value: float, bound: str) -> Spending:
    ends = (0.0, np.inf, np.inf if bound == MORE_THAN else value)
    return Spending(value, bound, *(np.full(RESAMPLES, x) for x in ends))


@cache
def _chi_squares(freedom: int) -> np.ndarray:
    return np.asarray(chdtri(freedom, (np.arange(RESAMPLES) + 0.5) / RESAMPLES))
