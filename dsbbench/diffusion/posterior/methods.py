"""The diffusion methods of the simulator track: each one's options, settings and parts."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Annotated, Literal, NamedTuple

import numpy as np
from jax import Array

from dsbbench.core.errors import InputError
from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion import sde
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.posterior import ddps, dsb_ps, settings, truncation
from dsbbench.diffusion.posterior.denoising import Denoising
from dsbbench.diffusion.posterior.distillation import students
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.sampler import PosteriorSampler, State
from dsbbench.diffusion.posterior.settings import Settings
from dsbbench.diffusion.posterior.simulations import FEWEST_SIMULATIONS, Simulator
from dsbbench.diffusion.posterior.start import Start

Horizon = Annotated[
    float, Option("The paper's T, for dX = −X/2 dt + dB.", at_least=1e-3, at_most=50)
]
Steps = Annotated[int, Option("Integrator steps for one draw.", at_least=1, at_most=100_000)]
Scheme = Annotated[Integrator, Option("The scheme for those steps; heun calls the drift twice.")]
Dynamics = Annotated[
    Literal["sde", "ode"], Option("Draw by the backward diffusion, or by its probability flow.")
]
Distil = Annotated[
    int | None,
    Option(
        "Draw by a distilled student of this many steps; auto has none.", at_least=1, at_most=64
    ),
]


class DDPS(PosteriorSampler):
    """Denoising diffusion posterior sampler, trained once on simulations for every observation.

    It learns the score of the noised posterior by denoising score matching, and runs the
    noising process backwards from N(0, I).
    """

    steps: Steps = 64
    integrator: Scheme = "heun"
    horizon: Horizon = settings.HORIZON
    dynamics: Dynamics = "sde"
    distil: Distil = None
    noising: Annotated[
        Literal["overdamped", "critically-damped"],
        Option("The paper's noising process, or one that adds its noise to a velocity."),
    ] = "overdamped"

    def __post_init__(self) -> None:
        clashes = {
            "distil": self.distil is not None,
            "dynamics=ode": self.dynamics == "ode",
            "integrator=exponential": self.integrator == "exponential",
        }
        for option, given in clashes.items():
            if given and self.noising == "critically-damped":
                raise InputError(
                    f"noising=critically-damped draws by a splitting of its own diffusion, so it "
                    f"cannot be combined with {option}"
                )

    def settings_for(self, start: Start) -> Settings:
        return Settings(start.choices, "noising", self.horizon, start.training)

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        chosen = self.settings_for(start)
        run.record(settings=asdict(chosen))
        score, loss = ddps.train(chosen.first_path, start.joint, chosen.training, run)
        run.record(round=1, backward_loss=loss)
        return distilled(as_state(start, score), start, self.distil, run)

    def law(self, state: State) -> Denoising:
        dynamics = self.dynamics if self.noising == "overdamped" else self.noising
        return Denoising.from_state(state, self.steps, self.integrator, dynamics)


class SequentialDDPS(DDPS):
    """DDPS in stages, each simulating from the prior cut down to the last stage's posterior.

    The proposals are proportional to the prior wherever the posterior has mass, so the loss needs
    no correction (Sharrock et al. 2022). Each stage fits afresh to the simulations inside the
    newest region, which lets the features and the preconditioner become local too.
    """

    amortised = False
    needs = ("prior",)

    stages: Annotated[
        int, Option("Batches of simulations; the first is from the prior.", at_least=1, at_most=100)
    ] = 4

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return FEWEST_SIMULATIONS * self.stages

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        simulator, earlier = Simulator(problem, run), None
        observation = np.asarray(problem.observation, float)
        whole = settings.effort(self.updates, run.budget)
        for stage in range(1, self.stages + 1):
            count, last = run.remaining // (self.stages - stage + 1), stage == self.stages
            effort = whole if last else settings.early_stage(whole)
            start = Start(simulator, count, self.precondition, effort, self.trial, run, earlier)
            chosen = self.settings_for(start)
            score, loss = ddps.train(chosen.first_path, start.joint, chosen.training, run)
            run.record(stage=stage, rows=len(start.x), backward_loss=loss)
            state = as_state(start, score)
            if not last:
                draws = self.draw(state, observation, truncation.DRAWS, run.next_key())
                region = truncation.Region.around(draws)
                simulator.propose = partial(region.draw_prior, problem.initial, run=run)
                x, y = start.simulated
                inside = region.contains(x)
                earlier = x[inside], y[inside]
        run.record(settings=asdict(chosen))
        return distilled(state, start, self.distil, run)


class StandardNormal(NamedTuple):
    """The law in working coordinates before anything is learned."""

    dim: int

    def draw(self, context: np.ndarray, key: Array) -> np.ndarray:
        return numpy_rng(key).standard_normal((len(context), self.dim))

    def transform(self, noise: np.ndarray, context: np.ndarray) -> np.ndarray:
        return noise

    def log_density(self, points: np.ndarray, context: np.ndarray, key: Array) -> np.ndarray:
        return np.asarray(sde.log_normal(points))  # type: ignore[arg-type]


class DDPSGaussian(PosteriorSampler):
    """The control of ddps: draws of the Gaussian, fitted to x given y, that it starts from.

    The fit is the one that ddps makes from the same simulations, so a gap between the two is the
    diffusion's own gain. That fit is chosen to help a diffusion, and is not the best Gaussian.
    """

    family = "control"

    precondition: Annotated[
        Literal["diagonal", "full"], Option("Whether the Gaussian has correlations.")
    ] = "full"

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        run.record(settings={"start": asdict(start.choices)})
        return {"conditioner": start.conditioner.to_state()}

    def law(self, state: State) -> StandardNormal:
        return StandardNormal(len(state["conditioner"]["gaussian"]["intercept"]))


class DSBPS(PosteriorSampler):
    """Schrödinger bridge posterior sampler: DDPS, then IPF rounds that mend a short horizon.

    Each half of a round learns the reversal of the other half's process by mean matching. By
    default each increment is replaced by its exact mean given the path's ends, which has the same
    minimiser and far less noise. ``matching=increments`` regresses on the raw increments.
    """

    steps: Steps = 64
    integrator: Scheme = "heun"
    horizon: Annotated[
        float | None,
        Option("The paper's T; auto is 8 / rounds, and at least 1.", at_least=1e-3, at_most=50),
    ] = None
    rounds: Annotated[int, Option("IPF rounds; 1 is DDPS.", at_least=1, at_most=1000)] = 4
    matching: Annotated[
        Literal["averaged", "increments"],
        Option("Match the increments' mean given the ends, or the raw ones as in the paper."),
    ] = "averaged"
    dynamics: Dynamics = "sde"
    distil: Distil = None

    def settings_for(self, start: Start) -> Settings:
        horizon = self.horizon or settings.bridge_horizon(self.rounds)
        later = settings.half_round(start.effort)
        return Settings(start.choices, "noising", horizon, start.training, self.rounds, later)

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        *_, state = self.iterates(start, run)
        return distilled(state, start, self.distil, run)

    def iterates(self, start: Start, run: Run) -> Iterator[State]:
        """The sampler after each round."""
        match = dsb_ps.match_increments if self.matching == "increments" else dsb_ps.match_means
        return _rounds(start, self.settings_for(start), match, run)

    def law(self, state: State) -> Denoising:
        return Denoising.from_state(state, self.steps, self.integrator, self.dynamics)


class BridgeMatching(PosteriorSampler):
    """Bridge matching: iterative Markovian fitting from independent ends, conditional on y.

    Unlike IPF, every round has the right law at both ends, whatever the horizon (Shi et al. 2023).
    Further rounds change only the coupling, which tends to the Schrödinger bridge's.
    """

    # Until the rounds converge, the two drifts are not each other's reversal.
    has_flow = False

    steps: Steps = 64
    integrator: Scheme = "heun"
    horizon: Horizon = 2.0
    rounds: Annotated[int, Option("Rounds of Markovian fitting.", at_least=1, at_most=1000)] = 2

    def settings_for(self, start: Start) -> Settings:
        rounds = self.rounds, settings.half_round(start.effort)
        return Settings(start.choices, "independent", self.horizon, start.training, *rounds)

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        *_, state = _rounds(start, self.settings_for(start), dsb_ps.match_means, run)
        return state

    def law(self, state: State) -> Denoising:
        return Denoising.from_state(state, self.steps, self.integrator, "sde")


class FlowMatching(PosteriorSampler):
    """Flow matching: an ODE fitted to straight lines from noise to simulations, conditional on y.

    The lines end exactly at N(0, I), so there is no horizon to choose (Lipman et al. 2023).
    """

    steps: Steps = 32
    integrator: Scheme = "heun"
    distil: Distil = None

    def settings_for(self, start: Start) -> Settings:
        return Settings(start.choices, "straight", 1.0, start.training)

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        chosen = self.settings_for(start)
        run.record(settings=asdict(chosen))
        velocity, loss = ddps.train(chosen.first_path, start.joint, chosen.training, run)
        run.record(backward_loss=loss)
        return distilled(as_state(start, velocity), start, self.distil, run)

    def law(self, state: State) -> Denoising:
        return Denoising.from_state(state, self.steps, self.integrator, "ode")


def as_state(start: Start, backward: Predictor, forward: Predictor | None = None) -> State:
    return {
        "conditioner": start.conditioner.to_state(),
        "backward": backward.to_state(),
        "forward": None if forward is None else forward.to_state(),
    }


def distilled(state: State, start: Start, steps: int | None, run: Run) -> State:
    """The state with a student of so many steps, if one is asked for. That takes no simulations."""
    if steps is None:
        return state
    backward, forward, *_ = Denoising.from_state(state, steps, "heun", "ode").ode
    *_, last = students(backward, forward, start.context, steps, start.effort.updates, run)
    return state | {"student": last.to_state()}


def _rounds(start: Start, chosen: Settings, match: dsb_ps.Matching, run: Run) -> Iterator[State]:
    run.record(settings=asdict(chosen))
    efforts = chosen.training, chosen.half_round or chosen.training
    for drifts in dsb_ps.iterates(
        chosen.first_path, start.joint, chosen.rounds, match, efforts, run
    ):
        yield as_state(start, *drifts)
