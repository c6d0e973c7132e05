"""Verdicts: diffusion samplers against classical methods, at one budget on one target."""

from collections import Counter
from dataclasses import dataclass

from dsbbench.report.gaps import beats, shared_risk
from dsbbench.report.intervals import LEVEL
from dsbbench.report.ranking import Board
from dsbbench.report.remarks import Footnotes
from dsbbench.report.runs import CLASSICAL, SIGNED_LOG_Z, grouped
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, budget_text, joined, score

EXPLANATION = (
    "Where a run has one budget, or no worth, each side's best error meets the best "
    "classical one. A win or a loss needs a gap that is real, after allowing for the pick of the "
    "best, and large enough to matter. Both solved means that both score as exact draws do, or "
    "have log Z within 0.01 nats or the reference's own error. Anything else is unresolved, which "
    "does not mean equal."
)
OUTCOMES = {
    "win": "wins",
    "loss": "losses",
    "both solved": "both solved",
    "unresolved": "unresolved",
}


@dataclass(frozen=True, eq=False)
class Duel:
    """A run's ``side``, as in ``Entry.side``, against the classical methods on one board.

    ``outcome`` is that side's, and ``reason`` explains one that the scores do not. Each side is
    shown by its best method, or by the one that won; it is None if no method of it is complete.
    """

    run: str
    board: Board
    metric: str
    family: str
    side: tuple[str, bool]
    diffusion: Standing | None
    classical: Standing | None
    outcome: str
    reason: str

    @property
    def warning(self) -> str:
        sides = (self.diffusion, self.classical)
        return joined(*(f"{x.entry.method}: {x.warning}" for x in sides if x and x.warning))

    def side_text(self, side: Standing | None) -> str:
        if side is None:
            return "no complete entry"
        text = f"{side.entry.label} {score(side.metric, side.mean)}"
        signed = side.entry.mean(SIGNED_LOG_Z) if side.metric == "log_z_error" else None
        return text if signed is None else f"{text} (signed {score(SIGNED_LOG_Z, signed)})"


def duels_of(boards: list[Board]) -> list[Duel]:
    duels = []
    for board in boards:
        for metric in dict.fromkeys([board.main_error or "", "log_z_error"]):
            # A method that failed throughout may never have given a log Z, so that is no contest.
            entered = [
                x
                for x in board.standings.get(metric, ())
                if x.sample or (x.entry.failed and metric == board.main_error)
            ]
            sides = grouped(
                (x for x in entered if x.entry.side), lambda x: (x.entry.run, x.entry.side)
            )
            for (run, side), ours in sorted(sides.items()):
                rivals = [
                    x
                    for x in entered
                    if x.entry.family in CLASSICAL and x not in ours
                    if x.entry.run == run or x.entry.published
                ]
                if rivals:
                    family = ours[0].entry.family
                    duels.append(Duel(run, board, metric, family, side, *_judged(ours, rivals)))
    return duels


def _judged(
    entered: list[Standing], opposed: list[Standing]
) -> tuple[Standing | None, Standing | None, str, str]:
    ours, theirs = (
        sorted((x for x in side if x.complete), key=lambda x: x.mean) for side in (entered, opposed)
    )
    if not (ours and theirs):
        sides = (ours[0] if ours else None, theirs[0] if theirs else None)
        absent = opposed if ours else entered
        faults = joined(*(f"{x.entry.method}: {x.note}" for x in absent))
        if (ours or theirs) and all(_broke_down(x) for x in absent):
            return *sides, "win" if ours else "loss", f"by default ({faults})"
        return *sides, "unresolved", faults
    left_out = [f"{x.entry.method} left out: {x.note}" for x in entered + opposed if not x.complete]
    first, second = ours[0], theirs[0]
    outcome, reason = "unresolved", ""
    if first.basis != second.basis:
        reason = "other hardware, draws, observations or reference"
    elif not (first.replicated and second.replicated):
        reason = "too few replicates"
    elif first.solved and second.solved:
        outcome = "both solved"
    elif first.as_good_as(second) and second.as_good_as(first):
        reason = "the gap seen is too small to matter"
    elif winner := _champion(ours, theirs):
        first, outcome = winner, "win"
    elif winner := _champion(theirs, ours):
        second, outcome = winner, "loss"
    else:
        reason = "the gap could be noise"
    return first, second, outcome, joined(reason, *left_out)


def _champion(side: list[Standing], others: list[Standing]) -> Standing | None:
    """A method that beats every one of the ``others``.

    Each hopeful of the side has a chance to, so they share the risk (Bonferroni). A method that
    another has clearly beaten is no hopeful, and costs its side nothing. Having to beat all of the
    others needs no correction (an intersection-union test).
    """
    field = [x for x in side + others if x.basis == others[0].basis]
    if not set(others) <= set(field):
        return None
    hopefuls = [x for x in side if x in field and not any(beats(y, x) for y in field)]
    risk = shared_risk((1 - LEVEL) / 2, len(hopefuls))
    for each in hopefuls:
        if all(beats(each, x, risk, hopefuls) for x in others):
            return each
    return None


def _broke_down(standing: Standing) -> bool:
    """Whether a cell failed or gave no score, as opposed to not having been run."""
    scored = len(standing.sample.values) if standing.sample else 0
    return bool(standing.entry.failed) or scored < len(standing.entry.ok)


def tally(duels: list[Duel]) -> str:
    counts = Counter(duel.outcome for duel in duels)
    return ", ".join(f"{counts[x]} {x if counts[x] == 1 else OUTCOMES[x]}" for x in OUTCOMES)


def duel_table(title: str, duels: list[Duel]) -> Table:
    notes = Footnotes()
    rows = [
        [
            *(x.board.target, budget_text(x.board.budget, x.board.unit), x.metric, x.outcome),
            *(
                x.side_text(side) + notes.marks(side.short_warnings if side else ())
                for side in (x.diffusion, x.classical)
            ),
            x.reason,
        ]
        for x in duels
    ]
    header = ["Target", "Budget", "Metric", "Outcome", "Method", "Best classical", "Why"]
    return Table(f"{title}: {tally(duels)}", header, rows, notes.listed()).trimmed()
