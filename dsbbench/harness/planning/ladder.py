"""Ladders: one method on one target at rising budgets, until more would tell nothing new.

Where a ladder stands follows from its ended cells alone. So a run that is resumed, previewed or
made on a merged folder decides as the first one did.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import NamedTuple

from dsbbench.core.budget import Budget
from dsbbench.harness.storage.cell import Cell
from dsbbench.metrics.catalogue import optional_metrics
from dsbbench.metrics.goals import GOALS, LADDER_GAVE_UP, LADDER_MET
from dsbbench.store.record import Record

DEFAULT_RUNGS = {
    "density": tuple(Budget(10**power) for power in (4, 5, 6, 7)),
    "simulator": tuple(Budget(10**power) for power in (3, 4, 5)),
}


def with_goals(metrics: tuple[str, ...] | None, track: str) -> tuple[str, ...] | None:
    """A grid's metrics, and those by which its ladders are judged. The default ones have them."""
    judged = [goal.metric for goal in GOALS if goal.track == track]
    return None if metrics is None else optional_metrics([*metrics, *judged])


class Step(NamedTuple):
    """The cells to run now, or else those that the ladder leaves out, as skipped records."""

    due: list[str]
    left_out: list[Record]


@dataclass(eq=False)
class Ladder:
    """The cells of each rung, by budget and id, and the most seconds that one of them may take."""

    seconds: float = 0.0
    rungs: dict[float, dict[str, Cell]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, cell: Cell, seconds: float) -> None:
        self.rungs[cell.row["budget"]][cell.id] = cell
        self.seconds = max(self.seconds, seconds)

    def next_step(self, ended: Mapping[str, Record]) -> Step:
        budgets = sorted(self.rungs)
        below: list[list[Record]] = []
        for place, budget in enumerate(budgets):
            if below and (reason := self._reason_to_stop(below, budget)):
                above = (cell for each in budgets[place:] for cell in self.rungs[each].values())
                return Step([], [x.ended("skipped", reason) for x in above if x.id not in ended])
            if due := [x for x in self.rungs[budget] if x not in ended]:
                return Step(due, [])
            below.append([ended[x] for x in self.rungs[budget]])
        return Step([], [])

    def reason_to_rest(self, below: list[list[Record]]) -> str | None:
        """Why the rungs that have ended are enough, if they are."""
        if _meets_its_goals(below[-1]):
            return f"{LADDER_MET} at a budget of {below[-1][0].row['budget']:,.0f}"
        return None

    def _reason_to_stop(self, below: list[list[Record]], budget: float) -> str | None:
        if reason := self.reason_to_rest(below):
            return reason
        seconds = _foreseen_seconds(below, budget)
        if seconds == math.inf:
            return f"{LADDER_GAVE_UP}: a smaller budget reached the timeout"
        if seconds > self.seconds:
            return (
                f"{LADDER_GAVE_UP}: about {seconds:,.1f} s at a budget of {budget:,.0f}, "
                f"and its ladder allows {self.seconds:g} s"
            )
        return None


def _meets_its_goals(rung: list[Record]) -> bool:
    """Whether every seed meets the finest goal of each metric that the method has.

    Had only the median seed met it, the interval of the goal's cost would have no upper end.
    """
    row = rung[0].row
    doubt = max(each.row["reference_log_z_se"] or 0.0 for each in rung)
    finest = {
        goal.metric: goal
        for goal in GOALS
        if goal.track == row["track"]
        and goal.within_reach(row["samples"], doubt)
        and any(goal.metric in each.metrics for each in rung)
    }
    by_seed = defaultdict(list)
    for each in rung:
        by_seed[each.row["seed"]].append(each.metrics)
    return bool(finest) and all(
        goal.met_by(fmean(each.get(name, math.nan) for each in observations))
        for name, goal in finest.items()
        for observations in by_seed.values()
    )


def _foreseen_seconds(below: list[list[Record]], budget: float) -> float:
    """A cell's time, without compiling, on the line through the last two rungs that were timed.

    The line allows for a fixed cost, and is never steeper than proportion. One rung alone is scaled
    in proportion, or by the square root for an amortised method: ten times the simulations take
    such networks about three times as long to learn.
    """
    timed = [(0.0, 0.0)]
    for rung in below:
        if seconds := [_seconds(each) for each in rung if each.status in ("ok", "timeout")]:
            timed.append((rung[0].row["budget"], median(seconds)))
    if len(timed) == 1 or timed[-1][1] == math.inf:
        return timed[-1][1]
    (smaller, before), (larger, last) = timed[-2:]
    if smaller == 0 and below[0][0].row["amortised"]:
        return last * math.sqrt(budget / larger)
    slope = min(max(last - before, 0.0) / (larger - smaller), last / larger)
    return last + slope * (budget - larger)


def _seconds(record: Record) -> float:
    return sum(record.metrics.get(x, math.inf) for x in ("fit_seconds", "sample_seconds"))
