"""Sequential Monte Carlo with adaptive tempering."""

from typing import Annotated

import numpy as np

from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.weights import effective_size
from dsbbench.tempering.population import FEWEST, Mover, block_for
from dsbbench.tempering.reduction import distinct, weighted_answer
from dsbbench.tempering.schedule import TemperedMethod, planned_size, temper
from dsbbench.tempering.tempered_laws import Bridge

_HARVEST_SHARE = 0.25


class SMC(TemperedMethod):
    """Adaptive tempered SMC with self-tuning HMC moves (BlackJAX's kernels); estimates log Z.

    Del Moral, Doucet and Jasra (2006). The loop over stages is not BlackJAX's, which evaluates
    every particle again to choose β, to reweight and to start the moves, and stalls on zeros of
    the density. A population smaller than the answer goes on moving at β = 1, and every state is
    kept, as in the waste-free SMC of Dau and Chopin (2022).
    """

    family = "smc"

    particles: Annotated[
        int | None,
        Option(
            "Particles, rounded down to whole blocks; auto plans them from the budget.",
            at_least=FEWEST,
        ),
    ] = None

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return max(super().minimum_budget(problem, samples), 2 * (self.particles or 0))

    def fit(self, problem: DensityProblem, run: Run) -> Bridge:
        return self.bridge(problem, run)

    def sample(self, problem: DensityProblem, run: Run, state: Bridge) -> Result:
        mover = Mover(state, run)
        size = self.particles or planned_size(mover, run.remaining)
        size -= size % (2 * block_for(size))
        harvest = int(_HARVEST_SHARE * run.remaining) if size < run.samples else 0
        tempered = temper(mover, size, run.remaining - harvest)
        particles, log_weights = tempered.particles, tempered.log_weights
        settings = {"components": state.components, "particles": size}
        run.record(settings=settings, stages=tempered.stages, temperature=tempered.beta)
        log_z: float | None = tempered.log_z
        if tempered.beta < 1:
            run.note(f"the budget ended at temperature {tempered.beta:.3g}, so there is no log Z")
            log_z, log_weights = None, log_weights + (1 - tempered.beta) * particles.log_ratio
        # Later states descend from these, so only these are counted.
        ess = effective_size(distinct(particles.points, log_weights)[1])
        kept = [particles.points]
        if log_z is None and run.remaining >= size:
            particles, log_weights, kept = (
                mover.resampled(particles, log_weights),
                np.zeros(size),
                [],
            )
        units = run.remaining // size
        for left in range(min(units, -(-run.samples // size)), 0, -1):
            particles = mover.move(particles, 1.0, run.remaining // size // left)
            kept.append(particles.points)
        log_weights = np.tile(log_weights, len(kept))
        return weighted_answer(run, np.concatenate(kept), log_weights, log_z=log_z, most_ess=ess)
