"""How often the report's intervals and verdicts are wrong, on simulated methods.

Run it as ``python scripts/simulate_verdicts.py [BOARDS]``. docs/reports.md quotes its figures.
"""

import sys
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from dsbbench.report.answers.duels import duels_of
from dsbbench.report.answers.prices import leads_of
from dsbbench.report.answers.races import LOSS, WIN, Course, courses_of
from dsbbench.report.ranking import boards_of
from dsbbench.report.runs import Entry, Run
from dsbbench.report.text import Table

Law = Callable[[np.random.Generator, int], np.ndarray]


def _log_normal(sd: float) -> Law:
    return lambda rng, n: rng.lognormal(-(sd**2) / 2, sd, n)


def _lost_mode(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.choice([0.4, 1.6], n) * _log_normal(0.03)(rng, n)


# Each has mean 1. A method's errors are its level times draws from one of them.
LAWS: dict[str, Law] = {
    "log-normal, sd 0.1": _log_normal(0.1),
    "log-normal, sd 0.3": _log_normal(0.3),
    "log-normal, sd 1": _log_normal(1.0),
    "half-normal": lambda rng, n: np.abs(rng.normal(size=n)) * np.sqrt(np.pi / 2),
    "uniform": lambda rng, n: rng.uniform(0.2, 1.8, n),
    "a mode lost in half of the runs": _lost_mode,
}
Side = Sequence[tuple[float, str]]


def outcomes(
    diffusion: Side, classical: Side, seeds: int, boards: int, metric: str = "log_z_error"
) -> Counter[str]:
    """The verdicts on so many boards. Each method is given as its level and the name of its law."""
    rng = np.random.default_rng(100)
    counts: Counter[str] = Counter()
    for _ in range(boards):
        entries = [
            _entry(f"{family}{place}", family, metric, level * LAWS[law](rng, seeds))
            for family, side in (("diffusion", diffusion), ("smc", classical))
            for place, (level, law) in enumerate(side)
        ]
        (duel,) = duels_of(boards_of([Run("", entries, {}, 0)]))
        counts[duel.outcome] += 1
    return counts


def _entry(method: str, family: str, metric: str, errors: np.ndarray) -> Entry:
    shared = {"status": "ok", "observation": 0, "method_family": family}
    shared |= {"floor_mmd": 0.02, "floor_mmd_sd": 0.001}
    cells = [shared | {"seed": i, "metrics": {metric: x}} for i, x in enumerate(errors)]
    return Entry("", "density", "simulated", "evaluations", 1e6, method, cells)


def false_verdicts(law: str, seeds: int, entrants: tuple[int, int], boards: int) -> float:
    """The share of boards with a win or a loss, when all methods are the same."""
    ours, theirs = ([(0.3, law)] * each for each in entrants)
    counts = outcomes(ours, theirs, seeds, boards, "mmd")
    return (counts["win"] + counts["loss"]) / boards


def power(laws: tuple[str, str], ratio: float, seeds: int, boards: int) -> float:
    """The share of losses, when diffusion's best errs ``ratio`` times as much as its rivals' best.

    Each side also enters weaker methods, as on a real board.
    """
    ours = [(0.1 * ratio * each, laws[0]) for each in (1, 1.5)]
    theirs = [(0.1 * each, laws[1]) for each in (1, 3, 10)]
    return outcomes(ours, theirs, seeds, boards)["loss"] / boards


def _ladders(rng: np.random.Generator, seeds: int, sd: float) -> tuple[Course, dict[str, float]]:
    """Two equal methods at budgets a tenfold apart, and the true count for each goal.

    Worth is in proportion to the count, up to the 2,000 draws that show it, and log Z is unbiased.
    """
    per_draw, per_precision = 10 ** rng.uniform(2.2, 3.5), 10 ** rng.uniform(3.7, 4.2)
    entries = []
    for family in ("diffusion", "smc"):
        for budget in (1e4, 1e5, 1e6, 1e7):
            worth = np.minimum(budget / per_draw * rng.lognormal(0, sd, seeds), 2000)
            errors = abs(rng.normal(size=seeds)) / ndtri(0.75) * np.sqrt(per_precision / budget)
            seconds = budget * 1e-5 * rng.lognormal(0, 0.1, seeds)
            shared = {"status": "ok", "observation": 0, "method_family": family, "samples": 2000}
            cells = [
                shared
                | {"seed": i}
                | {"metrics": {"worth": x, "log_z_error": y, "seconds": z, "evaluations": budget}}
                for i, (x, y, z) in enumerate(zip(worth, errors, seconds, strict=True))
            ]
            entries.append(
                Entry("", "density", f"{per_draw}", "evaluations", budget, family, cells)
            )
    (course,) = courses_of([Run("", entries, {}, 0)])
    truths = {
        goal.name: goal.threshold * per_draw
        if goal.metric == "worth"
        else per_precision / goal.threshold**2
        for goal in (race.goal for race in course.races)
    }
    return course, truths


def cost_rates(seeds: int, sd: float, boards: int) -> dict[str, float]:
    """The share of intervals that cover the true count for each goal, and under "lead" that of
    boards on which one of two equal methods wins at any goal, or leads at any price."""
    rng = np.random.default_rng(100)
    rates: dict[str, list[bool]] = {}
    for _ in range(boards):
        course, truths = _ladders(rng, seeds, sd)
        for race in course.races:
            spans, truth = (x.count.span for x in race.costs), truths[race.goal.name]
            rates.setdefault(race.goal.name, []).extend(x.low <= truth <= x.high for x in spans)
        decided = any(x.outcome in (WIN, LOSS) for y in course.races for x in y.verdicts.values())
        priced = any(x.clear for x in leads_of(course.main_race))
        rates.setdefault("lead", []).append(decided or priced)
    return {name: float(np.mean(own)) for name, own in rates.items()}


def main(boards: int = 300) -> None:
    rates = {(n, sd): cost_rates(n, sd, boards) for n in (3, 5, 10) for sd in (0.2, 0.7)}
    rows = [[*map(str, key), *(f"{x:.1%}" for x in own.values())] for key, own in rates.items()]
    header = ["Seeds", "Sd of log worth", *rates[3, 0.2]]
    print(Table("Costs: coverage, and leads among equals", header, rows).to_markdown(), "\n")
    designs = [(seeds, entrants) for seeds in (3, 5) for entrants in ((1, 1), (5, 1))]
    header = [f"{seeds} seeds, {ours} against {theirs}" for seeds, (ours, theirs) in designs]
    rows = [[law, *(f"{false_verdicts(law, *x, boards):.1%}" for x in designs)] for law in LAWS]
    print(Table("One budget: verdicts among equals", ["Noise", *header], rows).to_markdown())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
