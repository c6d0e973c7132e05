"""What the posterior samplers share: their options, their simulations and their last step.

A fitted state is a dict of arrays and plain values:

- ``conditioner``: the features of y, and the preconditioner;
- ``backward``: the predictor whose drift carries N(0, I) to the posterior;
- ``forward``: for a bridge, the predictor of the process that ``backward`` reverses.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from jax import Array

from dsbbench.diffusion.denoising import Denoising
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.paths import Noising
from dsbbench.diffusion.predictor import Coupling, Ends, Predictor, regress
from dsbbench.diffusion.simulations import FEWEST_SIMULATIONS, Conditioner, Simulator, TrainingSet
from dsbbench.diffusion.validation import Effort
from dsbbench.method import Method, Result, Run
from dsbbench.options import Option
from dsbbench.problem import SimulatorProblem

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

DEFAULT_HORIZON = 8.0
_SIMULATIONS_AN_UPDATE = 10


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
        return replace(self, updates=min(math.ceil(work / _SIMULATIONS_AN_UPDATE), 10**9)), work

    def effort(self, simulations: int) -> Effort:
        """By default 12,000 updates at 10,000 simulations, and at least one for every four."""
        if self.updates is not None:
            return Effort(self.updates, stop_early=False)
        return Effort(round(max(120 * math.sqrt(simulations), simulations / 4)), stop_early=True)

    def simulate(self, problem: SimulatorProblem, run: Run) -> TrainingSet:
        """Spend the budget on joint draws (X_0, Y) ~ p(x, y)."""
        simulator = Simulator(problem, run)
        return TrainingSet(simulator, run.budget, self.precondition, self.effort(run.budget), run)

    def sample(self, problem: SimulatorProblem, run: Run, state: State) -> Result:
        conditioner = Conditioner.from_state(state["conditioner"])
        observation = np.asarray(problem.observation, float)
        if conditioner.features.is_far(observation):
            run.note(
                "the observation lies far outside the simulations, so the network is "
                "extrapolating and these draws cannot be trusted"
            )
        return Result(self.draw(state, observation, run.samples, run.next_key()))

    def draw(self, state: State, observation: np.ndarray, count: int, key: Array) -> np.ndarray:
        """Z_T for one observation, started from Z_0 ~ N(0, I)."""
        return self.process(state, observation).draw(count, key, self.noisy)

    def log_density(
        self, problem: SimulatorProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The log density of the probability flow's draws."""
        return self.process(state, problem.observation).log_density(points, key)

    def process(self, state: State, observation: Any) -> Denoising:
        backward = Predictor.from_state(state["backward"])
        forward = None if state["forward"] is None else Predictor.from_state(state["forward"])
        conditioner, dim = Conditioner.from_state(state["conditioner"]), len(backward.moments.axes)
        view = conditioner.view(np.asarray(observation, float), dim)
        return Denoising(backward, forward, view, self.steps, self.integrator)


def learn_from(data: TrainingSet, path: Noising, run: Run) -> tuple[Predictor, float]:
    """Regress the simulations' x on the points of a path from x to noise."""

    def rows(share: float) -> Ends:
        data.refresh(share)
        return Ends(data.x[data.held :], None, data.context[data.held :])

    held_out = Ends(data.x[: data.held], None, data.context[: data.held])
    coupling = Coupling(rows, len(data.x) - data.held, held_out, np.arange(data.held), data.located)
    # Stopping would leave the rest of the budget unspent.
    effort = data.effort._replace(stop_early=False) if data.streaming else data.effort
    return regress(path, coupling, effort, run)


def as_state(data: TrainingSet, backward: Predictor, forward: Predictor | None = None) -> State:
    return {
        "conditioner": data.conditioner.to_state(),
        "backward": backward.to_state(),
        "forward": None if forward is None else forward.to_state(),
    }
