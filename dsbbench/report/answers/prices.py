"""Which method is cheapest on a target, as the price of one evaluation rises."""

import math
from dataclasses import dataclass

from dsbbench.report.answers.costs import Cost, Span, kind_of
from dsbbench.report.answers.races import NOT_COMPARABLE, Course, Race
from dsbbench.report.remarks import Footnotes
from dsbbench.report.standings import PRACTICAL_SHARE
from dsbbench.report.text import Table, duration, listed

EXPLANATION = (
    "If one evaluation or simulation of your model takes p seconds, a goal costs its measured "
    "seconds + p × its count. Each list starts with the quickest method, and moves on only when "
    "another is cheaper beyond both intervals. A lead is clear if that holds against every method, "
    "including those that stopped short of the goal. The goal is the finest that some method "
    "reached. Compiling is shown beside the cost, and is no part of it."
)
# A lead must also exceed this many seconds, which the clock of a shared machine can lose.
JITTER = 0.1
PRICES = (0.0, *(step * 10.0**power for power in range(-8, 0) for step in (1, 2, 5)), 1.0)
# Seconds from another machine may be off by this factor, or by its cube if from another kind of
# device or with other threads.
_ANOTHER_MACHINE = 3.0
_MOST_NAMED = 2


@dataclass(frozen=True, eq=False)
class Lead:
    """The method to beat from ``price`` up. Its lead is clear if no other is ``level`` with it."""

    price: float
    cost: Cost
    level: list[Cost]
    clear: bool


def seconds_span(cost: Cost) -> Span:
    """Its seconds on the target's own machine, as far as they are known."""
    span, ladder = cost.seconds.span, cost.ladder
    if cost.comparable:
        return span
    kinds = {kind_of(cell) for rung in cost.rungs for cell in rung.timed}
    slack = _ANOTHER_MACHINE ** (1 if kinds == {ladder.home_kind} else 3)
    return Span(span.value, span.low / slack, span.high * slack, span.bound)


def cheapest_at(costs: list[Cost], price: float) -> Cost | None:
    reached = (x for x in costs if x.reached)
    return min(reached, key=lambda x: x.seconds.value + price * x.count.value, default=None)


def undercuts(ours: Cost, theirs: Cost, price: float) -> bool:
    """Whether it is cheaper by a gap beyond both intervals."""
    most = seconds_span(ours).high + price * ours.count.span.high if ours.reached else math.inf
    least = seconds_span(theirs).low + price * theirs.count.span.low
    return most * (1 + PRACTICAL_SHARE) + JITTER < least


def leads_of(race: Race) -> list[Lead]:
    """A method keeps its place until another undercuts it, so noise moves nobody."""
    field = [x for x in race.costs if x.contends and x.rungs]
    leads: list[Lead] = []
    for price in PRICES:
        if (best := cheapest_at(field, price)) is None:
            break
        if leads and not undercuts(best, leads[-1].cost, price):
            best = leads[-1].cost
        level = [x for x in field if x is not best and not undercuts(best, x, price)]
        lead = Lead(price, best, level, clear=len(field) > 1 and not level)
        if not leads or (lead.cost, lead.clear) != (leads[-1].cost, leads[-1].clear):
            leads.append(lead)
    return leads


def price_table(courses: list[Course]) -> Table:
    notes, rows = Footnotes(), []
    for course in courses:
        leads = leads_of(course.main_race)
        for lead, cost in ((x, x.cost) for x in leads):
            rows.append(
                [
                    *(course.target, cost.goal.name),
                    f"from {duration(lead.price)}" if leads[1:] else "any",
                    cost.entry.label + notes.marks(cost.warnings),
                    "clear" if lead.clear else _doubt(lead.level),
                    cost.seconds.span.bare + notes.marks([NOT_COMPARABLE] * (not cost.comparable)),
                    *(cost.count.span.bare, duration(cost.compile_seconds)),
                ]
            )
    header = ["Target", "Goal", "Price", "Method", "Its lead", "Seconds", "Count", "Compiling"]
    return Table("The cheapest method at each price", header, rows, notes.listed())


def _doubt(level: list[Cost]) -> str:
    names = [x.entry.label for x in level if x.reached]
    rivals = names if len(names) <= _MOST_NAMED else [f"{len(names)} others"]
    if short := len(level) - len(names):
        rivals = [*rivals, f"{short} that stopped short"]
    return f"unproven against {listed(rivals)}" if rivals else "it has no rival"
