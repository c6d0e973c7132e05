"""Everything that a report concludes, worked out once for all of its formats."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from dsbbench.report.advice.section import advice_of
from dsbbench.report.answers.biases import SharedBias, shared_biases_of
from dsbbench.report.answers.duels import Duel, duels_of
from dsbbench.report.answers.limits import limits_of
from dsbbench.report.answers.profile import Profile, profiles_of
from dsbbench.report.answers.races import Course, Verdict, courses_of
from dsbbench.report.ranking import Board, boards_of
from dsbbench.report.runs import Run, grouped
from dsbbench.report.text import Section

_LOG_Z = "log_z_error"


@dataclass(frozen=True, eq=False)
class Side:
    """A family, or a user's method ``alone``, against the classical methods of one track.

    It has ``verdicts`` on the targets with several budgets, and ``duels`` where it had only
    one, or where the draws were scored but have no worth.
    """

    track: str
    name: str
    alone: bool
    verdicts: list[Verdict]
    duels: list[Duel]

    @property
    def title(self) -> str:
        return f"{self.track.capitalize()} track: {self.name}"

    @property
    def main_verdicts(self) -> list[Verdict]:
        """One for each target: on its draws, if they were judged."""
        return [own[0] for own in grouped(self.verdicts, lambda x: x.cost.entry.target).values()]


@dataclass(frozen=True, eq=False)
class Findings:
    """``metrics`` are those that the reader chose, if any."""

    runs: list[Run]
    metrics: tuple[str, ...] = ()

    @property
    def several(self) -> bool:
        return len(self.runs) > 1

    @cached_property
    def boards(self) -> list[Board]:
        return boards_of(self.runs)

    @property
    def chosen_boards(self) -> list[Board]:
        """Those that have any of the chosen metrics, if some were chosen."""
        return [x for x in self.boards if not self.metrics or x.standings.keys() & {*self.metrics}]

    @cached_property
    def courses(self) -> list[Course]:
        return courses_of(self.runs)

    @cached_property
    def priced(self) -> list[Course]:
        return [x for x in self.courses if x.climbed and x.main_race.finishers]

    @cached_property
    def costed(self) -> set[tuple[str, str]]:
        """The tracks and targets whose costs can stand for their scores at fixed budgets."""
        draws = {(x.track, x.target) for x in self.boards if x.main_error not in (None, _LOG_Z)}
        return {
            (x.track, x.target)
            for x in self.courses
            if x.climbed and (x.main_race.goal.metric != _LOG_Z or (x.track, x.target) not in draws)
        }

    @cached_property
    def advice(self) -> tuple[Section, pd.DataFrame] | None:
        """For the targets that have no reference."""
        return advice_of(self.runs)

    @cached_property
    def profiles(self) -> list[Profile]:
        return profiles_of(self.courses)

    @cached_property
    def duels(self) -> list[Duel]:
        return duels_of(self.boards)

    @cached_property
    def biases(self) -> list[SharedBias]:
        return shared_biases_of(self.boards)

    @cached_property
    def limits(self) -> list[str]:
        return limits_of(self.boards)

    @cached_property
    def sides(self) -> list[Side]:
        """The user's methods first, and the simulator track before the density track."""
        verdicts: dict[tuple[str, str, bool], list[Verdict]] = {}
        for course in (x for x in self.courses if x.climbed):
            for side, own in grouped(course.ladders, lambda x: x.first.side).items():
                if side:
                    key = (course.track, side[0], side[1])
                    verdicts.setdefault(key, []).extend(course.verdicts(own))
        places = grouped(
            (x for run in self.runs for x in run.entries), lambda x: (x.run, x.track, x.target)
        )
        single = {key for key, own in places.items() if len({(x.unit, x.budget) for x in own}) == 1}
        duels = grouped(
            (
                x
                for x in self.duels
                for place in [(x.board.track, x.board.target)]
                if (x.run, *place) in single or place not in self.costed
            ),
            lambda x: (x.board.track, *x.side),
        )
        keys = sorted({*verdicts, *duels}, key=lambda x: (not x[2], x[0] != "simulator", x[1]))
        sides = [Side(x[0], x[1], x[2], verdicts.get(x, []), duels.get(x, [])) for x in keys]
        return [x for x in sides if x.verdicts or x.duels]
