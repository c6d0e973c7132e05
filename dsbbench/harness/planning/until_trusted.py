"""The ladder of the suite ``advise``: a target's methods climb together until one is trusted."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from dsbbench.harness.planning.ladder import Ladder
from dsbbench.harness.planning.plan import Plan
from dsbbench.metrics.goals import LADDER_MET
from dsbbench.report.advice.posteriors import posteriors_in
from dsbbench.store.record import Record

SETTLED = f"{LADDER_MET}: a larger budget would not change the advice"


@dataclass(eq=False)
class UntilTrusted(Ladder):
    """It reads the draws in ``folder``, and no score against a reference."""

    folder: Path = Path()
    _verdicts: dict[int, bool] = field(default_factory=dict)

    def reason_to_rest(self, below: list[list[Record]]) -> str | None:
        if len(below) not in self._verdicts:
            cells = (each.row | {"metrics": each.metrics} for rung in below for each in rung)
            found = posteriors_in(cells, self.folder)
            self._verdicts[len(below)] = bool(found) and all(x.advice.settled for x in found)
        return SETTLED if self._verdicts[len(below)] else None


def join_ladders(plan: Plan, folder: Path) -> None:
    """Put one ladder for each target in the place of those of its methods."""
    joined: dict[str, Ladder] = defaultdict(lambda: UntilTrusted(folder=folder))
    for cell_id, own in plan.ladders.items():
        cell = plan.cells[cell_id]
        plan.ladders[cell_id] = joined[cell.row["target"]]
        plan.ladders[cell_id].add(cell, own.seconds)
