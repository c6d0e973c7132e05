"""The overall ranking: a performance profile (Dolan and Moré 2002) over targets and goals."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dsbbench.metrics.goals import Goal
from dsbbench.report.answers.costs import (
    RESAMPLES,
    TAIL,
    Cost,
    Ladder,
    Measure,
    cost_of,
    quantile,
)
from dsbbench.report.answers.races import Course
from dsbbench.report.ranking import ranks_of
from dsbbench.report.runs import Entry, count_of, grouped
from dsbbench.report.text import Table, counted, joined, listed

EXPLANATION = (
    "Each figure is the share of (target, goal) pairs that a method reaches within that factor of "
    "the cheapest. The order is by the mean of that share over factors from 1 to 100, and the rank "
    "is 1 plus the number of methods that are ahead beyond noise. A ranking holds only methods "
    "that ran on all of its targets, and uses only the budgets that all of them were given."
)
FACTORS = (2, 10, 100)


@dataclass(frozen=True, eq=False)
class Placing:
    """``ratios`` holds each pair's cost over the cheapest, and infinity if it was not reached.

    ``areas`` holds the mean share over factors, and then its resamples.
    """

    entry: Entry
    ratios: np.ndarray
    areas: np.ndarray
    note: str
    rank: str = ""

    def share(self, factor: float) -> float:
        return float(np.mean(self.ratios <= factor * (1 + 1e-9)))

    @property
    def interval(self) -> tuple[float, float]:
        area, resamples = self.areas[0], self.areas[1:]
        return min(quantile(resamples, TAIL), area), max(quantile(resamples, 1 - TAIL), area)


@dataclass(frozen=True, eq=False)
class Profile:
    """Best first. ``absent`` names the methods that lack one of its targets."""

    track: str
    measure: Measure
    targets: list[str]
    placings: list[Placing]
    absent: list[str]

    @property
    def unit(self) -> str:
        return count_of(self.track) if self.measure == "count" else "seconds"

    @property
    def title(self) -> str:
        targets = counted(len(self.targets), "target")
        return f"{self.track.capitalize()} track, {targets}, in {self.unit}"

    @property
    def scope(self) -> str:
        text = f"Over {counted(len(self.placings[0].ratios), 'pair')} on {listed(self.targets)}."
        return text + f" Not run on all of them: {listed(self.absent)}." * bool(self.absent)


def profiles_of(courses: list[Course]) -> list[Profile]:
    """For each track, one over all targets. Where that leaves methods out, others follow: over the
    targets that at least half of the methods ran, and over those that refused no method."""
    profiles = []
    for own in grouped(courses, lambda x: x.track).values():
        timed = all(
            x.unit == "seconds" for course in own for y in course.ladders for x in y.entries
        )
        entered = {course: _entrants(course, timed) for course in own}
        entered = {course: field for course, field in entered.items() if field}
        everyone = {name for field in entered.values() for name in field}
        popular = [x for x in entered if 2 * len(entered[x]) >= len(everyone)]
        open_to_all = [x for x in entered if not any(map(_refused, x.ladders))]
        fields: list[set[str]] = []
        for chosen in filter(None, (list(entered), popular, open_to_all)):
            field = everyone.intersection(*(entered[x] for x in chosen))
            if len(field) > 1 and not any(field <= earlier for earlier in fields):
                fields.append(field)
                ladders = {x: [entered[x][name] for name in sorted(field)] for x in chosen}
                profiles += _profiles(ladders, sorted(everyone - field), timed)
    return profiles


def _refused(ladder: Ladder) -> bool:
    return not any(x.ok or x.failed for x in ladder.entries)


def _range(ladder: Ladder, timed: bool) -> tuple[float, float]:
    """The budgets that it was given. A ladder that stopped by its own rule was given all."""
    own = [x for x in ladder.entries if (x.unit == "seconds") == timed]
    budgets = [math.inf if x.beyond_ladder else x.budget for x in own]
    return min(budgets, default=math.inf), max(budgets, default=0.0)


def _entrants(course: Course, timed: bool) -> dict[str, Ladder]:
    """The methods that ran on the target, and whose budgets span the one that most have."""
    ran = {x.ladder for race in course.races for x in race.costs if x.contends}
    ranges = {x: _range(x, timed) for x in course.ladders if x in ran}
    spanning = [
        [x for x, (low, high) in ranges.items() if low <= budget <= high]
        for budget in sorted({low for low, _ in ranges.values()})
    ]
    return {x.first.label: x for x in max(spanning, key=len, default=[])}


def _profiles(ladders: dict[Course, list[Ladder]], absent: list[str], timed: bool) -> list[Profile]:
    pairs = []
    for course, field in ladders.items():
        lows, highs = zip(*(_range(x, timed) for x in field), strict=True)
        for race in course.races:
            costs = [_within(x, race.goal, max(lows), min(highs), timed) for x in field]
            if any(costs):
                pairs.append((race.goal, max(lows), min(highs), costs))
    if not pairs:
        return []
    everything = [x for *_, costs in pairs for x in costs if x]
    measures: list[Measure] = [] if timed else ["count"]
    if all(x.comparable for x in everything):
        measures.append("seconds")
    first, profiles = next(iter(ladders)), []
    for measure in measures:
        # Methods by pairs by resamples, of which the first is the estimate.
        spent = np.array(
            [[_spent(x, measure, low, high, timed) for x in own] for _, low, high, own in pairs]
        ).swapaxes(0, 1)
        cheapest = spent.min(axis=0)
        ratios = spent / np.where(np.isfinite(cheapest), cheapest, 1.0)
        areas = np.maximum(1 - np.log(ratios) / np.log(FACTORS[-1]), 0).mean(axis=1)
        placings = [
            Placing(x.first, ratios[i, :, 0], areas[i], _note([(y[0], y[3][i]) for y in pairs]))
            for i, x in enumerate(ladders[first])
        ]
        placings.sort(key=lambda x: -x.areas[0])
        if all(x.replicated for x in everything):
            ranks = ranks_of(placings, lambda x, y, risk: quantile(x.areas - y.areas, risk) > 0)
            placings = [replace(x, rank=rank) for x, rank in zip(placings, ranks, strict=True)]
        profiles.append(
            Profile(first.track, measure, [x.target for x in ladders], placings, absent)
        )
    return profiles


def _within(ladder: Ladder, goal: Goal, low: float, high: float, timed: bool) -> Cost | None:
    """The cost from the fewest rungs that span these budgets."""
    rungs = [x for x in ladder.rungs if (x.entry.unit == "seconds") == timed]
    start = max((x.entry.budget for x in rungs if x.entry.budget <= low), default=low)
    end = min((x.entry.budget for x in rungs if x.entry.budget >= high), default=high)
    return cost_of(ladder, goal, [x for x in rungs if start <= x.entry.budget <= end])


def _spent(cost: Cost | None, measure: Measure, low: float, high: float, timed: bool) -> np.ndarray:
    """Bounds count at their value, and nothing counts as cheaper than the least shared budget."""
    if cost is None:
        return np.full(RESAMPLES + 1, np.inf)

    def values(of: Measure) -> np.ndarray:
        point = cost.spent(of).value if cost.reached else np.inf
        return np.concatenate([[point], cost.spent(of).likely])

    budgeted: Measure = "seconds" if timed else "count"
    # A timed cell may pass its budget a little, and a count is resampled.
    spent = np.where(values(budgeted) <= 1.2 * high, values(measure), np.inf)
    return np.maximum(spent, low) if measure == budgeted else spent


def _note(costs: list[tuple[Goal, Cost | None]]) -> str:
    lacking = Counter(goal.metric for goal, cost in costs if cost is None)
    ladders = {cost.ladder for _, cost in costs if cost}
    failed = sum(len(entry.failed) for ladder in ladders for entry in ladder.entries)
    return joined(
        *(f"no {name} in {counted(n, 'pair')}" for name, n in lacking.items()),
        f"{counted(failed, 'cell')} failed" * bool(failed),
    )


def profile_table(profile: Profile) -> Table:
    rows = [
        [
            *(x.rank, x.entry.label, x.entry.family, *(f"{x.share(y):.0%}" for y in FACTORS)),
            f"{x.areas[0]:.0%}" + " ({:.0%} to {:.0%})".format(*x.interval) * bool(x.rank),
            x.note,
        ]
        for x in profile.placings
    ]
    header = ["Rank", "Method", "Family", *(f"Within {x}×" for x in FACTORS), "Mean share", "Note"]
    return Table(profile.title, header, rows, (profile.scope,)).trimmed()
