"""What the samplers that train on simulations share: all that lies around their algorithm.

A fitted state is a dict of arrays and plain values. ``conditioner`` holds the start, which maps
(x, y) to working coordinates and a context. The rest is the algorithm's law in those coordinates.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from jax import Array

from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import Law, SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import ddps, settings
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames, View
from dsbbench.diffusion.posterior.conditioning.placement import in_a_gap, placed
from dsbbench.diffusion.posterior.denoising import Denoising
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.probability_flow import ProbabilityFlow
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.simulations import FEWEST_SIMULATIONS, Simulator
from dsbbench.diffusion.posterior.start import Start
from dsbbench.diffusion.posterior.validation import Effort

_TRIAL_STEPS = 48

State = dict[str, Any]
Updates = Annotated[
    int | None,
    Option("Adam updates; auto follows the budget, and stops early.", at_least=1, at_most=1e9),
]


class WorkingLaw(Protocol):
    """What an algorithm learns: a law in working coordinates, for each row of a context."""

    @property
    def dim(self) -> int: ...

    def draw(self, context: np.ndarray, key: Array) -> np.ndarray: ...

    def transform(self, noise: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Takes N(0, I) to the law whose density is ``log_density``."""

    def log_density(self, points: np.ndarray, context: np.ndarray, key: Array) -> np.ndarray: ...


class PosteriorSampler(Method):
    """A sampler that is trained on simulations, and draws for any y without further ones."""

    track = "simulator"
    family = "diffusion"
    amortised = True

    precondition: Annotated[
        Literal["none", "diagonal", "full"],
        Option("Learn the residual of a Gaussian fitted to x given y; none is the paper's."),
    ] = "full"
    updates: Updates = None

    @abstractmethod
    def law(self, state: State) -> WorkingLaw:
        """What ``fit`` has learned."""

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return FEWEST_SIMULATIONS

    def scaled(self, work: int) -> tuple[Method, int]:
        return replace(self, updates=settings.timed_updates(work)), work

    def start(self, problem: SimulatorProblem, run: Run) -> Start:
        """Spend the budget on joint draws (X_0, Y) ~ p(x, y), and fit their coordinates."""
        effort = settings.effort(self.updates, run.budget)
        return Start(
            Simulator(problem, run), run.budget, self.precondition, effort, self.trial, run
        )

    def trial(self, joint: Coupling, effort: Effort, run: Run) -> WorkingLaw:
        """What is learned under one of the rival preconditioners. A diffusion stands for all."""
        score, _ = ddps.train(Noising(as_float(settings.HORIZON)), joint, effort, run)
        return Denoising(ProbabilityFlow(score, None, score.grid(_TRIAL_STEPS)), "ode", None)

    def sample(self, problem: SimulatorProblem, run: Run, state: State) -> Result:
        observation = np.asarray(problem.observation, float)
        if Conditioner.from_state(state["conditioner"]).is_far(observation):
            run.note(
                "the observation lies far outside the simulations, so the network is "
                "extrapolating and these draws cannot be trusted"
            )
        return Result(self.draw(state, observation, run.samples, run.next_key(), problem.initial))

    def draw(
        self,
        state: State,
        observation: np.ndarray,
        count: int,
        key: Array,
        prior: Law | None = None,
    ) -> np.ndarray:
        conditioner, view, law = self._at(state, observation)
        return placed(conditioner, Frames.of(view), law.draw, count, key, prior)[0]

    def sample_batch(
        self,
        problem: SimulatorProblem,
        state: State,
        observations: np.ndarray,
        count: int,
        key: Array,
    ) -> np.ndarray:
        conditioner, view, law = self._at(state, observations[0])
        frames = conditioner.frames(observations, view)
        return placed(conditioner, frames, law.draw, count, key, problem.initial)

    def log_density(
        self, problem: SimulatorProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The log density of the flow's draws, before the impossible ones are made again."""
        conditioner, view, law = self._at(state, problem.observation)
        working = view.to_working(conditioner.scaled(points))
        values = law.log_density(working, view.contexts(len(points)), key)
        values = values + view.log_jacobian + conditioner.scale_log_jacobians(points)
        return np.where(in_a_gap(problem.initial, points), -np.inf, values)

    def kept_share(self, problem: SimulatorProblem, state: State, count: int, key: Array) -> float:
        """The share of the flow's draws that the prior allows, from ``count`` even ones."""
        from scipy.stats import qmc  # It is slow to import, and no cell needs it.

        conditioner, view, law = self._at(state, problem.observation)
        noise = qmc.MultivariateNormalQMC(np.zeros(law.dim), seed=numpy_rng(key)).random(count)
        ends = view.from_working(law.transform(noise, view.contexts(count)))
        inside = 1 if conditioner.scale is None else conditioner.scale.shares_inside(ends)
        return float(np.mean(inside * ~in_a_gap(problem.initial, conditioner.unscaled(ends))))

    def _at(self, state: State, observation: Any) -> tuple[Conditioner, View, WorkingLaw]:
        conditioner, law = Conditioner.from_state(state["conditioner"]), self.law(state)
        return conditioner, conditioner.view(np.asarray(observation, float), law.dim), law
