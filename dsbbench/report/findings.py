"""The project's question, answered from the boards: who wins, and when does training pay?"""

import math
from dataclasses import dataclass

from dsbbench.report.ranking import Board, Standing, basis, differ, grouped
from dsbbench.report.runs import CLASSICAL, Entry

# A rival matches a sampler if its error is at most this many times the sampler's.
MATCH = 1.1


@dataclass(frozen=True, eq=False)
class Duel:
    """The best diffusion sampler against the best classical one, on one board of one run.

    ``outcome`` is the diffusion sampler's: win, tie, loss or undecided. A side is None if each of
    its methods had a failure.
    """

    run: str
    board: Board
    metric: str
    diffusion: Standing | None
    classical: Standing | None
    outcome: str


@dataclass(frozen=True, eq=False)
class BreakEven:
    """After how many observations or draws a trained sampler is cheaper than its rival.

    ``by_seconds`` is infinite for never, and None if the two ran on different hardware. If no
    rival was ``matched`` in accuracy, the most accurate one stands in and the figures are bounds.
    """

    sampler: Standing
    rival: Standing
    matched: bool
    counted_in: str
    by_seconds: float | None
    by_simulations: float | None


def duels_of(boards: list[Board]) -> list[Duel]:
    duels = []
    for board in boards:
        for metric in dict.fromkeys([board.main_error or "", "log_z_error"]):
            own = grouped(board.standings.get(metric, ()), lambda x: x.entry.run)
            duels += [x for run in sorted(own) if (x := _duel(run, board, metric, own[run]))]
    return duels


def _duel(run: str, board: Board, metric: str, standings: list[Standing]) -> Duel | None:
    best: list[Standing | None] = []
    crashed = []
    for families in (("diffusion",), CLASSICAL):
        side = [x for x in standings if x.entry.family in families]
        # A method that failed throughout may never have given a log Z, so that is no contest.
        side = [x for x in side if x.sample or (x.entry.failed and metric == board.main_error)]
        if not side:
            return None
        best.append(min((x for x in side if x.complete), key=lambda x: x.mean, default=None))
        crashed.append(all(x.entry.failed for x in side))
    diffusion, classical = best
    if diffusion and classical:
        if not (diffusion.interval and classical.interval) or basis(diffusion) != basis(classical):
            outcome = "undecided"
        elif differ(diffusion, classical):
            outcome = "win" if diffusion.mean < classical.mean else "loss"
        else:
            outcome = "tie"
    elif diffusion and crashed[1]:
        outcome = "win"
    else:
        outcome = "loss" if classical and crashed[0] else "undecided"
    return Duel(run, board, metric, diffusion, classical, outcome)


def break_evens_of(boards: list[Board]) -> list[BreakEven]:
    """One for each diffusion sampler and budget, against the rival that is hardest to overtake."""
    standings = [x for b in boards for x in b.standings.get(b.main_error or "", ()) if x.complete]
    fields = grouped(
        (x for x in standings if x.entry.sample("seconds")),
        lambda x: (x.entry.run, x.entry.track, x.entry.target, x.metric, basis(x)[:3]),
    )
    found = []
    for field in fields.values():
        rivals = [x for x in field if x.entry.family in CLASSICAL]
        for sampler in field:
            entry = sampler.entry
            reusable = entry.amortised or entry.track == "density"
            if entry.family == "diffusion" and reusable and rivals:
                found.append(_break_even(sampler, rivals))
    return found


def _break_even(sampler: Standing, rivals: list[Standing]) -> BreakEven:
    entry = sampler.entry
    chance = 0.5 if sampler.metric == "c2st" else 0.0
    error = max(sampler.mean, entry.floor(sampler.metric) or 0.0) - chance
    matching = [x for x in rivals if x.mean - chance <= MATCH * error]
    candidates = matching or [min(rivals, key=lambda x: x.mean)]
    rival = max(
        candidates,
        key=lambda x: (_uses_to_repay(entry, x.entry), -_mean(x.entry, "sample_seconds")),
    )
    uses = _uses_to_repay(entry, rival.entry) if entry.hardware == rival.entry.hardware else None
    if entry.track == "density":
        batch = max(entry.distinct("samples"), default=1)
        draws = None if uses is None else uses * batch
        return BreakEven(sampler, rival, bool(matching), "draws", draws, None)
    cheapest = min(_mean(x.entry, "simulations") for x in candidates)
    simulations = _mean(entry, "simulations") / cheapest if cheapest else None
    return BreakEven(sampler, rival, bool(matching), "observations", uses, simulations)


def _uses_to_repay(sampler: Entry, rival: Entry) -> float:
    """How many observations, or batches of draws, it takes for the sampler to stay ahead."""
    # MCMC keeps its warm-up for further draws; ABC starts afresh at each observation.
    kept = _mean(rival, "fit_seconds") if rival.track == "density" or rival.amortised else 0.0
    debt = _mean(sampler, "fit_seconds") - kept
    saving = _mean(rival, "seconds") - kept - _mean(sampler, "sample_seconds")
    return max(debt, 0.0) / saving if saving > 0 else math.inf


def _mean(entry: Entry, metric: str) -> float:
    sample = entry.sample(metric)
    return sample.mean if sample else 0.0
