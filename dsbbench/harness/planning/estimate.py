"""How long the cells still to run may take, judged by those that a folder has timed."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import Any, NamedTuple

from dsbbench.store.record import Record

Row = dict[str, Any]

# A budget in seconds is spent on pilot runs too.
_WITH_PILOTS = 2.0
_CLOCKS = ("compile_seconds", "fit_seconds", "sample_seconds")


class Estimate(NamedTuple):
    """The seconds of one core for some cells, without scoring, and how many cells they omit."""

    seconds: float
    unknown: int


def estimate(rows: Iterable[Row], stored: Iterable[Record]) -> Estimate:
    """Seeds share their compiling, and the observations of an amortised method share its fit."""
    timed: dict[tuple[str, str], dict[tuple[str, float], list[Record]]] = defaultdict(dict)
    for record in stored:
        if record.status == "ok":
            row = record.row
            groups = timed[row["method"], row["budget_unit"]]
            groups.setdefault((row["target"], row["budget"]), []).append(record)
    known: dict[tuple[Any, ...], tuple[float, float, float] | None] = {}
    costs: dict[tuple[Any, ...], float] = {}
    unknown = 0
    for number, row in enumerate(rows):
        kind = row["target"], row["method"], row["budget"], row["budget_unit"]
        if kind not in known:
            known[kind] = _seconds(row, timed[row["method"], row["budget_unit"]])
        if (seconds := known[kind]) is None:
            unknown += 1
            continue
        training = (*kind, row["seed"]) if row["amortised"] else number
        for clock, sharers, value in zip(_CLOCKS, (kind, training, number), seconds, strict=True):
            costs[clock, sharers] = value
    return Estimate(sum(costs.values()), unknown)


def _seconds(
    row: Row, groups: dict[tuple[str, float], list[Record]]
) -> tuple[float, float, float] | None:
    """From the method's cells at the nearest budget, on this target if it has run there."""
    if row["budget_unit"] == "seconds":
        return 0.0, _WITH_PILOTS * row["budget"], 0.0
    if not groups:
        return None

    def distance(group: tuple[str, float]) -> tuple[bool, float]:
        return group[0] != row["target"], abs(math.log(group[1] / row["budget"]))

    least = min(map(distance, groups))
    nearest = [each for group in groups if distance(group) == least for each in groups[group]]
    compiling = max(each.metrics.get("compile_seconds", 0.0) for each in nearest)
    fitting, sampling = (
        fmean(each.metrics.get(clock, 0.0) * row["budget"] / each.row["budget"] for each in nearest)
        for clock in _CLOCKS[1:]
    )
    return compiling, fitting, sampling
