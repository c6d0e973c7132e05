"""Annealed importance sampling, on a schedule that a pilot run has fixed."""

from typing import NamedTuple

import numpy as np

from dsbbench.core.method import Result, Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.weights import effective_size, log_mean
from dsbbench.tempering.pool import Pool, Truncate
from dsbbench.tempering.population import FEWEST, Mover, affordable_size, block_for, draw, sweep
from dsbbench.tempering.schedule import TemperedMethod, planned_size, temper
from dsbbench.tempering.tempered_laws import Bridge, Tuning

_PILOT_SHARE = 0.25
_LARGEST_PILOT = 1024
_LEAST_ESS = 5


class Plan(NamedTuple):
    """The β at the end of each stretch, with the settings of its moves."""

    bridge: Bridge
    schedule: list[tuple[float, Tuning]]


class AIS(TemperedMethod):
    """Annealed importance sampling with HMC moves, tuned by a pilot; its Z is unbiased.

    Neal (2001). A small SMC run fixes the temperatures, covariances and step sizes. The chains
    that follow are independent of it and of each other, and nothing adapts along them.
    """

    family = "importance"

    truncate: Truncate = True

    def fit(self, problem: DensityProblem, run: Run) -> Plan:
        mover = Mover(self.bridge(problem, run), run)
        size = min(planned_size(mover, int(_PILOT_SHARE * run.remaining)), _LARGEST_PILOT)
        pilot = temper(mover, size, int(_PILOT_SHARE * run.remaining), pilot=True)
        schedule = pilot.schedule
        beta = schedule[-1][0] if schedule else 0.5
        if beta < 1:
            if pilot.beta < 1:
                run.note(f"the pilot ended at temperature {beta:.3g}; hotter moves serve the rest")
            count = int(np.clip(-np.log2(beta), 1, max(len(schedule), 1)))
            schedule += [(each, mover.tuning) for each in np.geomspace(beta, 1, count + 1)[1:]]
        return Plan(mover.bridge, schedule)

    def sample(self, problem: DensityProblem, run: Run, state: Plan) -> Result:
        bridge, schedule = state
        # Each stretch adds about 1 / moves to the variance of a log weight, so this makes it 1.
        ample = 1 + (len(schedule) + 1) * sum(tuning.leapfrogs for _, tuning in schedule)
        size = affordable_size(run.remaining / ample, problem.dim)
        # Too few chains make a poor answer, however even their weights.
        fewest = min(run.samples, run.remaining / (ample / (len(schedule) + 1)), 128)
        size = max(size, affordable_size(fewest, problem.dim), FEWEST)
        block = block_for(size)
        particles, log_mass = draw(bridge, run, size, block, run.remaining // 3)
        log_weights, low = np.full(size, log_mass), 0.0
        for done, (high, tuning) in enumerate(schedule):
            work = run.remaining // size // (len(schedule) - done)
            log_ratio = particles.log_ratio
            if work:
                moves = -(-work // bridge.leapfrogs(tuning.step_size))
                tuning = tuning._replace(leapfrogs=work // moves)
                moves = work // tuning.leapfrogs
                particles, _, log_ratio = sweep(
                    bridge, run, particles, block, tuning, moves, (low, high)
                )
            log_weights, low = log_weights + (high - low) * log_ratio.astype(float), high
        run.record(
            settings={"components": bridge.components, "chains": size, "stretches": len(schedule)}
        )
        if np.isfinite(log_weights).any() and effective_size(log_weights) < _LEAST_ESS:
            run.note("a few chains hold nearly all the weight, so log Z is probably too low")
        pool = Pool(run.samples, numpy_rng(run.next_key()), self.truncate, least_room=size)
        pool.add(particles.points, log_weights)
        return pool.answer(run, log_z=log_mean(log_weights), elbo=float(log_weights.mean()))
