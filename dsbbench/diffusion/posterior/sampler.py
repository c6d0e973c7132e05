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
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.posterior import settings
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames, View
from dsbbench.diffusion.posterior.conditioning.placement import placed
from dsbbench.diffusion.posterior.simulations import FEWEST_SIMULATIONS, Simulator
from dsbbench.diffusion.posterior.start import Start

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
        return Start(Simulator(problem, run), run.budget, self.precondition, effort, run)

    def sample(self, problem: SimulatorProblem, run: Run, state: State) -> Result:
        observation = np.asarray(problem.observation, float)
        if Conditioner.from_state(state["conditioner"]).is_far(observation):
            run.note(
                "the observation lies far outside the simulations, so the network is "
                "extrapolating and these draws cannot be trusted"
            )
        return Result(self.draw(state, observation, run.samples, run.next_key()))

    def draw(self, state: State, observation: np.ndarray, count: int, key: Array) -> np.ndarray:
        conditioner, view, law = self._at(state, observation)
        return placed(conditioner, Frames.of(view), law.draw, count, key)[0]

    def sample_batch(
        self,
        problem: SimulatorProblem,
        state: State,
        observations: np.ndarray,
        count: int,
        key: Array,
    ) -> np.ndarray:
        conditioner, view, law = self._at(state, observations[0])
        return placed(conditioner, conditioner.frames(observations, view), law.draw, count, key)

    def log_density(
        self, problem: SimulatorProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The log density of the flow's draws, before those outside the bounds are made again."""
        conditioner, view, law = self._at(state, problem.observation)
        working = view.to_working(conditioner.scaled(points))
        values = law.log_density(working, view.contexts(len(points)), key)
        return values + view.log_jacobian + conditioner.scale_log_jacobians(points)

    def kept_share(self, problem: SimulatorProblem, state: State, count: int, key: Array) -> float:
        """The share of the flow's draws that fall within the bounds, from ``count`` even ones."""
        from scipy.stats import qmc  # It is slow to import, and no cell needs it.

        conditioner, view, law = self._at(state, problem.observation)
        if conditioner.scale is None:
            return 1.0
        noise = qmc.MultivariateNormalQMC(np.zeros(law.dim), seed=numpy_rng(key)).random(count)
        ends = view.from_working(law.transform(noise, view.contexts(count)))
        return float(conditioner.scale.shares_inside(ends).mean())

    def _at(self, state: State, observation: Any) -> tuple[Conditioner, View, WorkingLaw]:
        conditioner, law = Conditioner.from_state(state["conditioner"]), self.law(state)
        return conditioner, conditioner.view(np.asarray(observation, float), law.dim), law
