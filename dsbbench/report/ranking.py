"""Boards: the methods on one target at one budget, ranked by one metric."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from dsbbench.metrics.catalogue import DRAW_METRICS
from dsbbench.report.gaps import beats, shared_risk
from dsbbench.report.intervals import LEVEL
from dsbbench.report.runs import SHOWN_METRICS, Entry, Run, grouped, headline, tags_of
from dsbbench.report.standings import Standing
from dsbbench.report.text import joined, number

UNWEIGHTED = "unweighted draws"
# These see what a headline metric can miss, above all in high dimension.
_SECOND_OPINIONS = (
    "covariance_error",
    "worst_marginal",
    "mode_tv",
    "energy_ks",
    "pair_distance_ks",
)
_FAR_FROM_FLOOR = 5
_Contender = TypeVar("_Contender")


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
        return headline(self.track, self.standings)

    @property
    def tags(self) -> list[str]:
        return tags_of(self.entries)

    def is_best(self, standing: Standing) -> bool:
        """Whether it is as good as the best mean, and not merely too noisy to be beaten."""
        first = self.standings[standing.metric][0]
        return standing.rank.lstrip("=") == "1" and standing.as_good_as(first)

    def standing(self, entry: Entry, metric: str) -> Standing | None:
        return next((x for x in self.standings.get(metric, ()) if x.entry is entry), None)


def boards_of(runs: list[Run]) -> list[Board]:
    entries = [entry for run in runs for entry in run.entries if not entry.beyond_ladder]
    groups = grouped(entries, lambda x: (x.track, x.target, x.unit, x.budget))
    return [_board(groups[key]) for key in sorted(groups)]


def ranks_of(
    field: list[_Contender], better: Callable[[_Contender, _Contender, float], bool]
) -> list[str]:
    """1 + the number of others that are ``better`` at a given risk; = marks a shared rank.

    The risk is such that chance lowers a method's rank at most once in twenty times.
    """
    risk = shared_risk(1 - LEVEL, len(field) - 1)
    ranks = [1 + sum(better(x, each, risk) for x in field if x is not each) for each in field]
    shared = Counter(ranks)
    return [f"{'=' * (shared[rank] > 1)}{rank}" for rank in ranks]


def _board(entries: list[Entry]) -> Board:
    present = {name for entry in entries for cell in entry.ok for name in cell["metrics"]}
    errors = {x for x in present & SHOWN_METRICS.keys() if SHOWN_METRICS[x].kind == "accuracy"}
    # Only a reference ranks anything else: a method can be calibrated and still learn little.
    referenced = bool(errors - {"coverage_error"})
    expected = {
        run: frozenset().union(*(x.observations for x in own if x.ok or x.failed))
        for run, own in grouped(entries, lambda x: x.run).items()
    }
    standings = {}
    for name in SHOWN_METRICS:
        if name in present:
            own = [_standing(entry, name, expected[entry.run]) for entry in entries]
            own.sort(key=_order)
            # Every method is given the same count, and compile time reflects the cache.
            if name in errors or (referenced and name in ("ess", "elbo", "seconds")):
                own = _ranked(own)
            standings[name] = own
    first = entries[0]
    board = Board(first.track, first.target, first.unit, first.budget, entries, standings)
    for standing in standings.get(board.main_error or "", ()):
        standing.note = joined(standing.note, _overlooked(board, standing))
    return board


def _standing(entry: Entry, metric: str, expected: frozenset[int]) -> Standing:
    sample = entry.sample(metric)
    faults = [entry.trouble] if entry.trouble else []
    if any(metric in cell["metrics"] for cell in entry.ok):
        if lacking := len(entry.ok) - (len(sample.values) if sample else 0):
            faults.append(f"no finite value in {lacking} of {len(entry.cells)}")
        if entry.observations != expected:
            faults.append(f"{len(entry.observations)} of {len(expected)} observations")
    notes = ["control", *faults] if entry.family == "control" else list(faults)
    if sample and entry.family != "control" and not sample.replicated:
        notes.append("one replicate" if len(sample.values) == 1 else "one training")
    if sample and entry.weighted is False and metric in DRAW_METRICS:
        notes.append(UNWEIGHTED)
    return Standing(entry, metric, sample, bool(sample) and not faults, "; ".join(notes))


def _overlooked(board: Board, standing: Standing) -> str:
    """A warning for a headline score at its floor, if another metric is far from its own."""
    others = (board.standing(standing.entry, metric) for metric in _SECOND_OPINIONS)
    faults = [
        f"{x.metric} is {number(deviations, 2)} deviations above its floor"
        for x in others
        if standing.solved and x and x.floor is not None and x.floor_sd
        if (deviations := (x.mean - x.floor) / x.floor_sd) > _FAR_FROM_FLOOR
    ]
    return joined(*faults)


def _order(standing: Standing) -> tuple[Any, ...]:
    entry = standing.entry
    score = standing.sign * standing.mean if standing.sample else float("inf")
    return (not standing.contends, entry.family == "control", score, entry.method, entry.run)


def _ranked(standings: list[Standing]) -> list[Standing]:
    fields = list(grouped((x for x in standings if x.contends), lambda x: x.basis).values())
    for place, field in enumerate(fields, start=1):
        # Where no two methods can be tested, a rank of 1 for all would only mislead.
        tested = sum(x.replicated for x in field) >= min(len(field), 2)
        for standing, rank in zip(field, ranks_of(field, beats), strict=True):
            standing.rank = rank * tested
            if len(fields) > 1:
                apart = f"group {place}: other hardware, draws, observations or reference"
                standing.note = joined(standing.note, apart)
    return [x for field in fields for x in field] + [x for x in standings if not x.contends]
