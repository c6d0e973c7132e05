"""Rejection ABC (Pritchard et al. 1999), keeping the closest of a stream of simulations."""

from typing import Annotated

import numpy as np

from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem

from .abc_method import FEWEST_ACCEPTED, MOST_ACCEPTED, MOST_BY_RULE, PILOT, ABCMethod, Accepted
from .distance import Closest, is_long, narrowed


class RejectionABC(ABCMethod):
    """Rejection ABC: the closest joint draws, adjusted by regression and smoothed.

    The first simulations also fit the distance, which for long data is fitted again to the closest.
    The tolerance is the last accepted distance, so it falls as the budget grows.
    """

    keep: Annotated[
        int | None,
        Option(
            "How many simulations to accept; auto grows with the budget and the dimension.",
            at_least=FEWEST_ACCEPTED,
            at_most=MOST_ACCEPTED,
        ),
    ] = None

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return self._budget_for(self.keep)

    def fit(self, problem: SimulatorProblem, run: Run) -> Accepted:
        simulator, size = self._simulator(problem, run), self._size(problem.dim, run.budget)
        pilot = self._pilot(simulator, PILOT, size)
        relearns = self.summaries != "data" and self.distance == "scaled" and is_long(pilot)
        held = max(size, min(PILOT, run.budget // 2)) if relearns else size
        closest = Closest(self._fit_distance(simulator, pilot), held, pilot)
        while simulator.remaining:
            closest.offer(simulator.simulate(PILOT))
        accepted, offsets = closest.particles, closest.distance.offsets(closest.particles.data)
        if relearns:
            accepted, offsets = narrowed(closest, simulator.observation, size, simulator.widths)
        tolerance = float(np.linalg.norm(offsets[-1]))
        run.record(settings={"keep": size, **self._settings(simulator, closest.distance)})
        run.record(tolerance=tolerance, accepted=len(accepted), failed=simulator.failed)
        return self._conclude(run, simulator, accepted, offsets, np.zeros(len(accepted)))

    def _size(self, dim: int, budget: int) -> int:
        # The regression removes most of a wider tolerance's bias, and needs rows for its slopes.
        wanted = np.sqrt(budget) * (max(dim, 2) if self.adjust else 1)
        return self.keep or int(np.clip(wanted, FEWEST_ACCEPTED, min(budget // 5, MOST_BY_RULE)))
