"""The posterior samplers' control: their preconditioner, with no diffusion after it."""

from typing import Annotated, Literal

import numpy as np
from jax import Array

from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.posterior import defaults
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.placement import placed
from dsbbench.diffusion.posterior.posterior_sampler import State, Updates, checked_observation
from dsbbench.diffusion.posterior.simulations import FEWEST_SIMULATIONS, Simulator, TrainingSet


class GaussianControl(Method):
    """The control of ddps: draws of the Gaussian, fitted to x given y, that it starts from.

    The fit is the one that ddps makes from the same simulations, so a gap between the two is the
    diffusion's own gain. That fit is chosen to help a diffusion, and is not the best Gaussian.
    """

    track = "simulator"
    family = "control"
    amortised = True

    precondition: Annotated[
        Literal["diagonal", "full"], Option("Whether the Gaussian has correlations.")
    ] = "full"
    updates: Updates = None

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return FEWEST_SIMULATIONS

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        simulator, effort = Simulator(problem, run), defaults.effort(self.updates, run.budget)
        data = TrainingSet(simulator, run.budget, self.precondition, effort, run)
        return {"conditioner": data.conditioner.to_state()}

    def sample(self, problem: SimulatorProblem, run: Run, state: State) -> Result:
        observations = checked_observation(problem, state, run)[None]
        points = self.sample_batch(problem, state, observations, run.samples, run.next_key())
        return Result(points[0])

    def sample_batch(
        self,
        problem: SimulatorProblem,
        state: State,
        observations: np.ndarray,
        count: int,
        key: Array,
    ) -> np.ndarray:
        def normal(context: np.ndarray, key: Array) -> np.ndarray:
            return numpy_rng(key).standard_normal((len(context), problem.dim))

        conditioner = Conditioner.from_state(state["conditioner"])
        guess = conditioner.view(np.asarray(observations[0], float), problem.dim)
        return placed(conditioner, conditioner.frames(observations, guess), normal, count, key)
