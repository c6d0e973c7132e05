"""How many draws, or observations, it takes for a sampler's training to pay for itself."""

import math
from dataclasses import dataclass

from dsbbench.report.ranking import Board
from dsbbench.report.runs import CLASSICAL, DIFFUSIVE, Entry, count_of, grouped
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, budget_text, joined, number, score

EXPLANATION = (
    "When a trained sampler is cheaper than a classical method of equal accuracy, at any budget "
    "that was run. It pays for its training once, and then only for its raw draws, whose error is "
    "the one shown. Accuracy must match both ways: neither error may exceed the other by enough "
    "to matter. If a more accurate rival is still harder to overtake, that one is shown instead."
)


@dataclass(frozen=True)
class Cost:
    """What a method pays once, and then for each observation or batch of draws."""

    once: float
    each: float

    def cheaper_than(self, other: "Cost") -> tuple[float, float]:
        """The range of uses over which this is the cheaper; it starts at infinity for never."""
        debt, saving = self.once - other.once, other.each - self.each
        if saving > 0:
            return max(debt, 0.0) / saving, math.inf
        if debt >= 0:
            return math.inf, math.inf
        return 0.0, debt / saving if saving else math.inf


@dataclass(frozen=True, eq=False)
class BreakEven:
    """The ranges of draws or observations over which a sampler is cheaper than its rival.

    ``rival`` is None if no classical run was equally accurate, and ``remark`` then says why. A
    range is None where it is not known.
    """

    sampler: Standing
    rival: Standing | None
    remark: str = ""
    by_seconds: tuple[float, float] | None = None
    by_count: tuple[float, float] | None = None


def break_evens_of(boards: list[Board]) -> list[BreakEven]:
    """One for each sampler and budget whose draws were timed apart from its other work."""
    scored = [(x, b) for b in boards for x in b.standings.get(b.main_error or "", ()) if x.complete]
    fields = grouped(
        (x for x in scored if x[0].entry.sample("seconds")),
        lambda x: (x[0].entry.run, x[1].track, x[1].target, x[0].metric, x[0].setting),
    )
    found = []
    for field in fields.values():
        rivals = [x for x, _ in field if x.entry.family in CLASSICAL]
        for standing, board in field:
            if rivals and (sampler := _raw_draws(standing, board)):
                found.append(_break_even(sampler, rivals))
    return found


def _raw_draws(standing: Standing, board: Board) -> Standing | None:
    """The score of the draws that a reusable sampler's ``draw_seconds`` times, if there is one."""
    entry = standing.entry
    if entry.family not in DIFFUSIVE:
        return None
    if entry.track != "density":
        return standing if entry.amortised else None
    if standing.metric == "log_z_error" or entry.mean("draw_seconds") is None:
        return None
    raw = board.standing(entry, f"{standing.metric}_raw")
    if raw and raw.complete:
        return raw
    return None if entry.weighted else standing


def _break_even(sampler: Standing, rivals: list[Standing]) -> BreakEven:
    entry = sampler.entry
    good_enough = [x for x in rivals if x.as_good_as(sampler)]
    if not any(sampler.as_good_as(x) for x in good_enough):
        if len(good_enough) in (0, len(rivals)):
            why = f"every classical run is {'more' if good_enough else 'less'} accurate"
        else:
            why = "each classical run is either more or less accurate"
        return BreakEven(sampler, None, why)

    def hardest(ranges: dict[Standing, tuple[float, float]]) -> Standing:
        return max(ranges, key=lambda x: (ranges[x][0], -ranges[x][1], sampler.as_good_as(x)))

    timed = {x: _seconds(entry).cheaper_than(_seconds(x.entry)) for x in good_enough}
    rival = hardest(timed)
    batch = max(entry.distinct("samples"), default=1) if entry.track == "density" else 1
    by_seconds = by_count = None
    remarks = ["the rival is more accurate"] * (not sampler.as_good_as(rival))
    if entry.hardware == rival.entry.hardware:
        by_seconds = (batch * timed[rival][0], batch * timed[rival][1])
    else:
        remarks.append("other hardware")
    if ours := _count(entry):
        spent = {x: x.entry.mean(count_of(entry.track)) or 0.0 for x in good_enough}
        thriftiest = min(spent, key=lambda x: spent[x])
        low, high = ours.cheaper_than(Cost(0.0, spent[thriftiest]))
        by_count = (batch * low, batch * high)
        if spent[thriftiest] * 1.1 < spent[rival]:
            remarks.append(f"the count is against {_spent(thriftiest.entry)}")
    return BreakEven(sampler, rival, joined(*remarks), by_seconds, by_count)


def _seconds(entry: Entry) -> Cost:
    fit, each = entry.mean("fit_seconds") or 0.0, entry.mean("sample_seconds") or 0.0
    # A classical method owes its accuracy to the whole of its sampling stage.
    if entry.family in DIFFUSIVE and (drawing := entry.mean("draw_seconds")) is not None:
        each = drawing
    # MCMC keeps its warm-up for further draws; ABC starts afresh at each observation.
    return Cost(fit, each) if entry.track == "density" or entry.amortised else Cost(0.0, fit + each)


def _count(entry: Entry) -> Cost | None:
    """The tables do not split a count into stages, so a sampler's whole count is its training."""
    total, each = entry.mean(count_of(entry.track)), entry.average("draw_evaluations")
    if total is None or (each is None and entry.track == "density"):
        return None
    return Cost(total - (each or 0.0), each or 0.0)


def _spent(entry: Entry) -> str:
    return f"{entry.method}, {budget_text(entry.budget, entry.unit)}"


def _range_text(uses: tuple[float, float] | None, track: str) -> str:
    def rounded(value: float) -> str:
        count = max(math.ceil(round(value, 6)), 1)
        unit = ("draw" if track == "density" else "observation") + "s" * (count != 1)
        return f"{number(float(f'{count:.2g}') if count > 100 else count)} {unit}"

    if uses is None:
        return ""
    low, high = uses
    if low:
        return "never" if math.isinf(low) else f"from {rounded(low)}"
    return "always" if math.isinf(high) else f"up to {rounded(high)}"


def break_even_table(points: list[BreakEven], several: bool) -> Table:
    def named(side: Standing | None) -> list[str]:
        if side is None:
            return ["none of equal accuracy", ""]
        return [_spent(side.entry), f"{side.metric} {score(side.metric, side.mean)}"]

    rows = []
    for point in points:
        entry, sides = point.sampler.entry, (point.sampler, point.rival)
        count = _range_text(point.by_count, entry.track)
        warnings = (f"{x.entry.method}: {x.warning}" for x in sides if x and x.warning)
        rows.append(
            [
                *(entry.target, entry.run * several, *named(point.sampler), *named(point.rival)),
                _range_text(point.by_seconds, entry.track),
                *([count, ""] if entry.track == "density" else ["", count]),
                joined(point.remark, *warnings),
            ]
        )
    header = ["Target", "Run", "Sampler", "Error", "Rival", "Its error", "In seconds"]
    return Table(
        "Break-even", [*header, "In evaluations", "In simulations", "Note"], rows
    ).trimmed()
