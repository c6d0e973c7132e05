"""Errors in log Z that every method on a board shares."""

from dataclasses import dataclass

from dsbbench.report.intervals import LEVEL
from dsbbench.report.ranking import Board
from dsbbench.report.remarks import Footnotes
from dsbbench.report.runs import SIGNED_LOG_Z
from dsbbench.report.standings import Standing, log_z_tolerance
from dsbbench.report.text import Table, budget_text, score

EXPLANATION = (
    "On these boards every method misses log Z in the same direction, by more than noise and more "
    "than counts as solved. The logarithm of an unbiased estimate of Z tends to be too low, and "
    "that fades as the budget grows. A bias that stays points to mass that no method reaches, or "
    "to a wrong reference."
)


@dataclass(frozen=True, eq=False)
class SharedBias:
    """``errors`` holds each method's signed error, the smallest in size first."""

    board: Board
    errors: list[Standing]

    @property
    def direction(self) -> str:
        return "too low" if self.errors[0].mean < 0 else "too high"


def shared_biases_of(boards: list[Board]) -> list[SharedBias]:
    found = []
    for board in boards:
        errors = [x for x in board.standings.get(SIGNED_LOG_Z, ()) if x.contends]
        one_way = len({x.mean > 0 for x in errors}) == 1
        if len(errors) > 1 and one_way and all(map(_biased, errors)):
            found.append(SharedBias(board, sorted(errors, key=lambda x: abs(x.mean))))
    return found


def _biased(standing: Standing) -> bool:
    if standing.sample is None or not standing.replicated:
        return False
    noise = standing.sample.estimate.margin_at(1 - LEVEL)
    return abs(standing.mean) > max(noise, log_z_tolerance(standing.entry))


def bias_table(biases: list[SharedBias]) -> Table:
    notes = Footnotes()
    rows = [
        [
            bias.board.target,
            budget_text(bias.board.budget, bias.board.unit),
            bias.direction,
            ", ".join(
                f"{x.entry.label} {score(x.metric, x.mean)}{notes.marks(x.short_warnings)}"
                for x in bias.errors
            ),
        ]
        for bias in biases
    ]
    header = ["Target", "Budget", "Every log Z is", "Signed errors"]
    return Table("Biases that all methods share", header, rows, notes.listed())
