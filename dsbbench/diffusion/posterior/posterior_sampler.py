"""What the posterior samplers share: their options, their simulations and their last step.

A fitted state is a dict of arrays and plain values:

- ``conditioner``: the features of y, and the preconditioner;
- ``backward``: the predictor whose drift carries N(0, I) to the posterior;
- ``forward``: for a bridge, the predictor of the process that ``backward`` reverses;
- ``student``: only if it was distilled, the predictor that draws in place of those two.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from jax import Array

from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.posterior import defaults
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames
from dsbbench.diffusion.posterior.conditioning.placement import placed
from dsbbench.diffusion.posterior.denoising import Denoising
from dsbbench.diffusion.posterior.distillation import Student, students
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.predictor import Coupling, Ends, Predictor, regress
from dsbbench.diffusion.posterior.simulations import (
    FEWEST_SIMULATIONS,
    Simulator,
    TrainingSet,
)

State = dict[str, Any]

Horizon = Annotated[
    float, Option("The paper's T, for dX = −X/2 dt + dB.", at_least=1e-3, at_most=50)
]
Steps = Annotated[int, Option("Integrator steps for one draw.", at_least=1, at_most=100_000)]
Scheme = Annotated[Integrator, Option("The scheme for those steps; heun calls the drift twice.")]
OneRound = Annotated[int, Option("Only 1: for more IPF rounds, use dsb-ps.", at_least=1, at_most=1)]
Updates = Annotated[
    int | None,
    Option("Adam updates; auto follows the budget, and stops early.", at_least=1, at_most=1e9),
]
Dynamics = Annotated[
    Literal["sde", "ode"], Option("Draw by the backward diffusion, or by its probability flow.")
]
Distil = Annotated[
    int | None,
    Option(
        "Draw by a distilled student of this many steps; auto has none.", at_least=1, at_most=64
    ),
]


class PosteriorSampler(Method):
    """A sampler that is trained on simulations, and draws for any y without further ones."""

    track = "simulator"
    family = "diffusion"
    amortised = True
    has_flow: ClassVar[bool] = True

    steps: Steps = 64
    precondition: Annotated[
        Literal["none", "diagonal", "full"],
        Option("Diffuse the residual of a Gaussian fitted to x given y; none is the paper's."),
    ] = "full"
    integrator: Scheme = "heun"
    updates: Updates = None

    @property
    def noisy(self) -> bool:
        """Whether it draws by the diffusion, not by the flow."""
        return getattr(self, "dynamics", "sde") == "sde"

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return FEWEST_SIMULATIONS

    def scaled(self, work: int) -> tuple[Method, int]:
        return replace(self, updates=defaults.timed_updates(work)), work

    def simulate(self, problem: SimulatorProblem, run: Run) -> TrainingSet:
        """Spend the budget on joint draws (X_0, Y) ~ p(x, y)."""
        simulator, effort = Simulator(problem, run), defaults.effort(self.updates, run.budget)
        return TrainingSet(simulator, run.budget, self.precondition, effort, run)

    def sample(self, problem: SimulatorProblem, run: Run, state: State) -> Result:
        observation = checked_observation(problem, state, run)
        return Result(self.draw(state, observation, run.samples, run.next_key()))

    def draw(self, state: State, observation: np.ndarray, count: int, key: Array) -> np.ndarray:
        """Z_T for one observation, started from Z_0 ~ N(0, I)."""
        process = self.process(state, observation)
        ends = partial(self.ends, state, process)
        return placed(_conditioner(state), Frames.of(process.view), ends, count, key)[0]

    def ends(self, state: State, process: Denoising, context: np.ndarray, key: Array) -> np.ndarray:
        """A draw in working coordinates for each row of the context."""
        if "student" in state:
            return Student.from_state(state["student"]).ends(context, key)
        return process.ends(context, key, self.noisy)

    def distilled(self, state: State, data: TrainingSet, run: Run) -> State:
        """The state with its student, if ``distil`` asks for one. That takes no simulations."""
        steps = getattr(self, "distil", None)
        if steps is None:
            return state
        *_, last = students(*_predictors(state), data.context, steps, data.effort.updates, run)
        return state | {"student": last.to_state()}

    def sample_batch(
        self,
        problem: SimulatorProblem,
        state: State,
        observations: np.ndarray,
        count: int,
        key: Array,
    ) -> np.ndarray:
        process, conditioner = self.process(state, observations[0]), _conditioner(state)
        frames = conditioner.frames(observations, process.view)
        return placed(conditioner, frames, partial(self.ends, state, process), count, key)

    def log_density(
        self, problem: SimulatorProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The log density of the probability flow's draws, which a student's only approach."""
        conditioner = _conditioner(state)
        process = self.process(state, problem.observation)
        scaled = process.log_density(conditioner.scaled(points), key)
        return scaled + conditioner.scale_log_jacobians(points)

    def kept_share(self, problem: SimulatorProblem, state: State, count: int, key: Array) -> float:
        """The share of the flow's draws that fall within the bounds, from ``count`` even ones."""
        from scipy.stats import qmc  # It is slow to import, and no cell needs it.

        scale, process = _conditioner(state).scale, self.process(state, problem.observation)
        if scale is None:
            return 1.0
        normal = qmc.MultivariateNormalQMC(np.zeros(len(scale.boxed)), seed=numpy_rng(key))
        ends = process.flow_ends(normal.random(count), np.tile(process.view.context, (count, 1)))
        return float(scale.shares_inside(process.view.from_working(ends)).mean())

    def process(self, state: State, observation: Any) -> Denoising:
        backward, forward = _predictors(state)
        conditioner, dim = _conditioner(state), len(backward.moments.axes)
        view = conditioner.view(np.asarray(observation, float), dim)
        return Denoising(backward, forward, view, self.steps, self.integrator)


def checked_observation(problem: SimulatorProblem, state: State, run: Run) -> np.ndarray:
    """The problem's observation, with a note if the simulations do not reach it."""
    observation = np.asarray(problem.observation, float)
    if _conditioner(state).is_far(observation):
        run.note(
            "the observation lies far outside the simulations, so the network is "
            "extrapolating and these draws cannot be trusted"
        )
    return observation


def _conditioner(state: State) -> Conditioner:
    return Conditioner.from_state(state["conditioner"])


def _predictors(state: State) -> tuple[Predictor, Predictor | None]:
    forward = None if state["forward"] is None else Predictor.from_state(state["forward"])
    return Predictor.from_state(state["backward"]), forward


def learn_from(data: TrainingSet, path: Noising, run: Run) -> tuple[Predictor, float]:
    """Regress the simulations' x on the points of a path from x to noise."""

    def rows(share: float) -> Ends:
        data.refresh(share)
        return Ends(data.x[data.held :], None, data.context[data.held :])

    held_out = Ends(data.x[: data.held], None, data.context[: data.held])
    coupling = Coupling(rows, len(data.x) - data.held, held_out, np.arange(data.held), data.located)
    # Stopping would leave the rest of the budget unspent.
    effort = data.first_effort._replace(stop_early=False) if data.streaming else data.first_effort
    return regress(path, coupling, effort, run)


def as_state(data: TrainingSet, backward: Predictor, forward: Predictor | None = None) -> State:
    return {
        "conditioner": data.conditioner.to_state(),
        "backward": backward.to_state(),
        "forward": None if forward is None else forward.to_state(),
    }
