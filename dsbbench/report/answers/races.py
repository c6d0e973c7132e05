"""Races: every method's cost for one goal on one target, and the verdicts that follow."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsbbench.metrics.goals import GOALS, Goal
from dsbbench.report.answers.costs import (
    AT_MOST,
    MORE_THAN,
    TAIL,
    Cost,
    Ladder,
    Measure,
    Span,
    Spending,
    cost_of,
    failure_of,
    ladders_of,
    quantile,
)
from dsbbench.report.remarks import Footnotes
from dsbbench.report.runs import CLASSICAL, Run, count_of, grouped, tags_of
from dsbbench.report.standings import PRACTICAL_SHARE
from dsbbench.report.text import Table

EXPLANATION = (
    "A ratio is a side's cost for the goal over that of the best classical method (MCMC, SMC, "
    "importance sampling or ABC), with its 95% interval. A win or a loss needs the whole interval "
    "to be a tenth away from 1, and the two costs' own intervals to be apart. Each row has the "
    "finest goal that gives a winner or two measured costs. Hybrids, which also run MCMC or SMC, "
    "are counted apart from plain diffusion."
)
NOT_COMPARABLE = "seconds from another machine, so not comparable"
WIN, LOSS, UNRESOLVED = "win", "loss", "unresolved"
BOTH_AT_ONCE, NEITHER = "both at their first budget", "neither reached it"


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best ``cost`` of a side against the best classical ``rival``.

    ``count`` allows for both having been picked. ``seconds`` is the ratio of these two alone.
    A target has several goals, so the ratio's interval alone would too often part equal methods.
    A winner's own interval must also lie ``apart`` from all of the other side's.
    """

    cost: Cost
    rival: Cost
    count: Span
    seconds: Span
    apart: bool

    @property
    def outcome(self) -> str:
        if self.apart and self.count.high * (1 + PRACTICAL_SHARE) < 1:
            return WIN
        if self.apart and self.count.low > 1 + PRACTICAL_SHARE:
            return LOSS
        bounds = (self.cost.count.bound, self.rival.count.bound)
        alike = {(AT_MOST, AT_MOST): BOTH_AT_ONCE, (MORE_THAN, MORE_THAN): NEITHER}
        return alike.get(bounds, UNRESOLVED)

    @property
    def tells(self) -> bool:
        """Whether it has a winner, or two costs that are more than bounds."""
        return self.outcome in (WIN, LOSS) or not (self.cost.count.bound or self.rival.count.bound)

    @property
    def rough(self) -> bool:
        """Whether the seconds are from more than one machine, and so not comparable."""
        return len(self.cost.hardware | self.rival.hardware) > 1

    @property
    def seconds_text(self) -> str:
        """An interval over seeds says nothing of the gap between machines, so that has none."""
        return self.seconds.bare if self.rough else str(self.seconds)


@dataclass(frozen=True, eq=False)
class Race:
    """``costs`` holds the methods that ran, the cheapest in count first."""

    goal: Goal
    costs: list[Cost]

    @property
    def finishers(self) -> list[Cost]:
        return [x for x in self.costs if x.reached and x.contends]

    def relative(self, cost: Cost, measure: Measure) -> float | None:
        """A reached cost over the cheapest. Seconds from another machine set no standard."""
        field = [x for x in self.finishers if measure == "count" or x.comparable] or self.finishers
        least = min((x.spent(measure).value for x in field), default=None)
        return cost.spent(measure).value / least if least and cost.reached else None

    def verdict(self, side: list[Cost]) -> Verdict | None:
        """None if the side, or every classical method outside it, did not run."""
        rivals = [x for x in self.costs if x.entry.family in CLASSICAL and x not in side]
        if not (side and rivals):
            return None
        ours, theirs = (min(each, key=_order) for each in (side, rivals))
        side, rivals = _as_far_as(side, theirs), _as_far_as(rivals, ours)
        # The ratio of the two least costs is the least, over the side, of the greatest ratio. At
        # each end, one choice must hold for all and the other is a pick, whose risk is shared.
        picks = [max(sum(x.reached for x in each), 1) for each in (side, rivals)]
        low = min(max(_low(x.count, y.count, TAIL / picks[1]) for y in rivals) for x in side)
        high = min(max(_high(x.count, y.count, TAIL / picks[0]) for y in rivals) for x in side)
        times = (
            _low(ours.seconds, theirs.seconds, TAIL),
            _high(ours.seconds, theirs.seconds, TAIL),
        )
        count = _ratio(ours.count, theirs.count, low, high)
        apart = any(
            min(x.count.span.high for x in first) < min(x.count.span.low for x in second)
            for first, second in ((side, rivals), (rivals, side))
        )
        return Verdict(ours, theirs, count, _ratio(ours.seconds, theirs.seconds, *times), apart)

    @cached_property
    def verdicts(self) -> dict[Cost, Verdict]:
        """Each method's own, against the best classical method other than itself."""
        found = {x: self.verdict([x]) for x in self.costs if x.contends}
        return {cost: verdict for cost, verdict in found.items() if verdict}


@dataclass(frozen=True, eq=False)
class Course:
    """One target: its ladders, and a race for each goal that was measured there."""

    track: str
    target: str
    ladders: list[Ladder]
    races: list[Race]

    @cached_property
    def tags(self) -> list[str]:
        return tags_of(entry for ladder in self.ladders for entry in ladder.entries)

    @property
    def climbed(self) -> bool:
        """Whether more than one budget was asked for. With one, every cost is only a bound."""
        return len({(x.unit, x.budget) for ladder in self.ladders for x in ladder.entries}) > 1

    @cached_property
    def main_races(self) -> list[Race]:
        """Those that judge the draws, or else log Z, from the coarsest goal to the finest."""
        return [x for x in self.races if x.goal.metric == self.races[0].goal.metric]

    @cached_property
    def main_race(self) -> Race:
        """That of the finest main goal that some method reached."""
        return next((x for x in reversed(self.main_races) if x.finishers), self.main_races[0])

    def verdicts(self, ladders: list[Ladder]) -> list[Verdict]:
        """For each metric, the verdict on these methods at the finest goal that tells."""
        chosen = []
        for races in grouped(self.races, lambda x: x.goal.metric).values():
            sides = ((race, [x for x in race.costs if x.ladder in ladders]) for race in races)
            found = [x for race, side in sides if (x := race.verdict(side))]
            telling = [x for x in found if x.tells]
            reached = [x for x in found if x.cost.reached or x.rival.reached]
            chosen += telling[-1:] or reached[-1:] or found[:1]
        return chosen


def courses_of(runs: list[Run]) -> list[Course]:
    """Of the targets on which some goal was measured: the user's first, and then the hard ones."""
    entries = grouped((x for run in runs for x in run.entries), lambda x: (x.track, x.target))
    courses = []
    for (track, target), own in sorted(entries.items()):
        ladders = ladders_of(own)
        races = [_race(ladders, goal) for goal in GOALS if goal.track == track]
        if races := [x for x in races if x.costs]:
            courses.append(Course(track, target, ladders, races))
    return sorted(
        courses,
        key=lambda x: (x.track, all(y.first.published for y in x.ladders), "hard" not in x.tags),
    )


def _race(ladders: list[Ladder], goal: Goal) -> Race:
    costs = [cost for ladder in ladders if (cost := cost_of(ladder, goal))]
    # A method that failed throughout may never have offered a log Z.
    if costs and goal.metric != "log_z_error":
        broken = (x for x in ladders if not x.rungs and any(y.failed for y in x.entries))
        costs += [failure_of(ladder, goal) for ladder in broken]
    return Race(goal, sorted(costs, key=_order))


def _order(cost: Cost) -> tuple[float, ...]:
    """The cheapest first. Then those that went furthest, to two digits, and came nearest."""
    if cost.reached:
        return 0, cost.count.value
    return 1, -float(f"{cost.count.value:.1e}"), *cost.shortfalls


def _as_far_as(side: list[Cost], other: Cost) -> list[Cost]:
    """Less the methods that stopped short of the other's cost, if a better one speaks for them."""
    best = min(side, key=_order)
    far = min(other.count.value, best.count.value) / (1 + PRACTICAL_SHARE)
    return [x for x in side if x.reached or x.count.value >= far]


def _low(ours: Spending, theirs: Spending, risk: float) -> float:
    return quantile(ours.least / theirs.most, risk)


def _high(ours: Spending, theirs: Spending, risk: float) -> float:
    with np.errstate(divide="ignore"):
        return quantile(ours.most / theirs.least, 1 - risk)


def _ratio(ours: Spending, theirs: Spending, low: float, high: float) -> Span:
    under = ours.bound == AT_MOST or theirs.bound == MORE_THAN
    over = ours.bound == MORE_THAN or theirs.bound == AT_MOST
    if (under and over) or not (ours.value and theirs.value):
        return Span(math.nan, low, high, MORE_THAN)
    value = ours.value / theirs.value
    return Span(value, min(low, value), max(high, value), AT_MOST * under + MORE_THAN * over)


def verdict_table(title: str, verdicts: list[Verdict]) -> Table:
    notes = Footnotes()
    rows = [
        [
            *(x.cost.entry.target, x.cost.goal.name, x.outcome),
            *(side.entry.label + notes.marks(side.warnings) for side in (x.cost, x.rival)),
            str(x.count),
            x.seconds_text + notes.marks([NOT_COMPARABLE] * (x.rough and bool(x.seconds_text))),
        ]
        for x in verdicts
    ]
    counted = count_of(verdicts[0].cost.entry.track) if verdicts else ""
    header = ["Target", "Goal", "Outcome", "Method", "Best classical", f"Ratio of {counted}"]
    return Table(title, [*header, "Ratio of seconds"], rows, notes.listed())
