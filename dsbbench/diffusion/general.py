"""What the density track's diffusion samplers share: options, the budget's split, the answer."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench import precondition
from dsbbench.compilation import compiled
from dsbbench.diffusion import chains, controls
from dsbbench.diffusion.chains import Chain, Model
from dsbbench.diffusion.evidence import reweighed, summarise
from dsbbench.diffusion.networks import Activation, Params, as_float
from dsbbench.diffusion.training_plan import Plan
from dsbbench.errors import InputError
from dsbbench.gaussians import Gaussian, Mixture
from dsbbench.method import Method, Result, Run
from dsbbench.options import Option
from dsbbench.problem import DensityProblem
from dsbbench.randomness import fast_key

State = dict[str, Any]

DRAW_BATCH = 100
_PILOT = 128
_SMALLEST_BATCH = 32
_FEWEST_UPDATES = 4
_MOST_WEIGHING_BATCHES = 20
# Near a good fit, more training than this no longer raises the ELBO.
_AMPLE_TRAINING = 2_000_000
_AMPLE_PATHS = 200_000
_HORIZON_OF_A_COVER = 3.0


class GeneralSampler(Method):
    """A sampler that needs only the unnormalised density and its gradient."""

    family = "diffusion"
    needs = ("gradient",)

    horizon: Annotated[
        float | None,
        Option("The paper's T; auto is short after a good fit.", at_least=1e-3, at_most=50),
    ] = None
    steps: Annotated[
        int | None, Option("Steps of a path; auto follows the budget.", at_least=1, at_most=10_000)
    ] = None
    rounds: Annotated[int, Option("Only 1: for more, use dsb-gs.", at_least=1, at_most=1)] = 1
    precondition: Annotated[
        Literal["none", "diagonal", "full"] | None,
        Option("The fitted reference; auto is a mixture if that helps, and none is N(0, I)."),
    ] = None
    sigma: Annotated[
        float, Option("Multiplies the reference's sd, and so the noise.", above=0, at_most=1e6)
    ] = 1.0
    score: Annotated[
        bool | None, Option("Give the drift the target's score, at one evaluation a step.")
    ] = None
    loss: Annotated[
        Literal["kl", "log-variance"] | None,
        Option("The paper's is kl; auto takes log-variance among modes too many to list."),
    ] = None
    learn_noise: Annotated[bool, Option("Learn a noise scale per step and coordinate.")] = True
    width: Annotated[int, Option("Units in each hidden layer.", at_least=1, at_most=4096)] = 64
    activation: Annotated[Activation, Option("The hidden layers' activation.")] = "silu"
    batch: Annotated[
        int | None, Option("Paths per update; auto follows the budget.", at_least=1, at_most=65_536)
    ] = None
    learning_rate: Annotated[
        float | None, Option("Adam's peak step; auto is small after a good fit.", above=0)
    ] = None
    z_share: Annotated[
        float | None,
        Option("Share of the budget for more paths behind log Z.", at_least=0, at_most=0.9),
    ] = None
    weighted: Annotated[bool, Option("Return the draws with their importance weights.")] = False

    def __post_init__(self) -> None:
        if self.score and self.uses_flow:
            raise InputError(
                "the probability flow needs score=false: its divergence is a Hessian's"
            )

    @abstractmethod
    def chain(self, horizon: float, steps: int) -> Chain:
        """The reference process."""

    @property
    def uses_flow(self) -> bool:
        """Whether its weights come from the probability flow."""
        return False

    @property
    def widening(self) -> float:
        """The sd of the uncontrolled process's end, over that of the fit."""
        return self.sigma

    def default_horizon(self, close: bool) -> float:
        """A reference that is close to the target leaves little for the noise to erase."""
        # A round of IPF shrinks the error about as much as one more horizon's length does.
        return (2.0 if close else 6.0) / self.rounds

    def most_paths(self, budget: int) -> int:
        """Without the score a path is one evaluation, so the budget alone would not bound time."""
        floor = max(50_000 * self.rounds, 0 if self.uses_flow and self.rounds > 1 else 400_000)
        return max(floor, floor * budget // 10_000_000)

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        paths = self._fewest(_whole_batches(samples))
        return _PILOT + paths * ((self.steps or 8) + 1 if self.score else 1)

    def scaled(self, work: int) -> tuple[Method, int]:
        if self.score is False or self.uses_flow:
            floor = self.most_paths(0)
            # The automatic steps would double where the budget jumps.
            pinned = replace(self, steps=self.steps or 16)
            return pinned, work if work <= floor else work * 10_000_000 // floor
        return self, work

    def plan(self, problem: DensityProblem, run: Run) -> Plan:
        """Fit the reference, and then share out what is left of the budget."""
        reference, covers = self._reference(problem, run)
        close = self.precondition != "none" and _is_close(problem, run, reference)
        draws, left = _whole_batches(run.samples), run.remaining
        score, steps = self._score_and_steps(left, draws, close)
        # Only the log-variance loss moves mass between modes that share one component.
        many_modes = covers and score and self.loss != "kl"
        replays = many_modes or self.loss == "log-variance"
        ample = left // (steps + 1) > _AMPLE_PATHS + 2 * self._fewest(draws)
        if many_modes and ample and self.steps is None:
            # Long steps blur narrow modes, and a longer training then drops the lighter ones.
            steps *= 2
        path_cost = steps + 1 if score else 1

        spare = left // path_cost - draws
        extra = int(self._z_share(left, score, close) * left) // path_cost
        extra = max(min(extra, spare - self._fewest(0)), 0)
        extra -= extra % DRAW_BATCH
        paths = spare - extra
        if not score and paths > self.most_paths(run.budget):
            paths = self.most_paths(run.budget)
            run.note("without the score, training stops early: part of the budget is not spent")
        paths //= self.rounds
        batch = self.batch or _SMALLEST_BATCH * 2 ** int(np.searchsorted([1e4, 2e5, 1e6], paths))

        longest = _HORIZON_OF_A_COVER if many_modes else math.inf
        horizon = self.horizon or min(self.default_horizon(close), longest)
        chain = self.chain(horizon, steps)
        backward = self.new_control(run, reference, score)
        if score and close:
            # A Gaussian fit leaves a cubic part in log Φ, and noise damps that by ρ³.
            backward = controls.with_score_gain(backward, chain.clock, chain.correlation() ** 3)
        rate = self.learning_rate or (2e-3 if close and score else 6e-3 if replays else 1e-2)
        model = Model(problem, reference, reference.log_weights, chain, self.activation, batch)
        return Plan(model, backward, close, replays, horizon, rate, path_cost, paths, extra)

    def new_control(self, run: Run, reference: Mixture, score: bool) -> Params:
        components, dim = reference.parts.mean.shape
        return controls.init_control(
            run.next_key(), dim, components, self.width, score=score, learn_noise=self.learn_noise
        )

    def model(self, problem: DensityProblem, state: State) -> Model:
        log_weights, parts = state["reference"]
        reference = Mixture(log_weights, Gaussian(*parts))
        chain = Chain(*state["chain"])
        return Model(problem, reference, state["choice"], chain, self.activation, DRAW_BATCH)

    def finish(self, plan: Plan, run: Run, **networks: Params) -> State:
        """The trained state, with each component taken as often as the target's mass there asks.

        The fit weighs a component by its ELBO, which slights a mode that is far from Gaussian, and
        no drift can mend that. So up to half of the extra paths measure each component's mass.
        """
        state, size = plan.state(**networks), plan.model.reference.size
        repeats = min(plan.extra_paths // (2 * DRAW_BATCH * size), _MOST_WEIGHING_BATCHES)
        if size == 1 or repeats == 0:
            return state
        run.charge(size * repeats * DRAW_BATCH * plan.path_cost)

        def log_weights_within(index: int) -> np.ndarray:
            only = as_float(np.where(np.arange(len(state["choice"])) == index, 0, -np.inf))
            model = self.model(plan.model.problem, state | {"choice": only})
            return np.ravel([self.draw(model, state, run.next_key())[1] for _ in range(repeats)])

        choice = reweighed(state["choice"], [log_weights_within(index) for index in range(size)])
        extra_paths = plan.extra_paths - size * repeats * DRAW_BATCH
        return state | {"choice": as_float(choice), "extra_paths": extra_paths}

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        """One batch of draws and their log weights."""
        return chains.draw(model, state["backward"], state.get("forward"), key)

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """Z_T as it is, and the estimate of Z from these paths and from the extra ones."""
        model = self.model(problem, state)
        batch_cost = DRAW_BATCH * (
            len(model.chain.clock) + 1 if "score" in state["backward"] else 1
        )
        needed = _whole_batches(run.samples) // DRAW_BATCH
        wanted = needed + state["extra_paths"] // DRAW_BATCH
        batches = max(min(wanted, run.remaining // batch_cost), needed)
        run.charge(batches * batch_cost)
        drawn = (jax.device_get(self.draw(model, state, run.next_key())) for _ in range(batches))
        if self.uses_flow:
            run.note("log_z is biased: it rests on the probability flow's numerical density")
        return summarise(drawn, run, self.weighted)

    def _reference(self, problem: DensityProblem, run: Run) -> tuple[Mixture, bool]:
        # At small budgets the fit buys more than training does; at large ones it stops by itself.
        share = (run.remaining - self.minimum_budget(problem, run.samples)) // 2
        covers = False
        if self.precondition is None:
            fit, covers = precondition.fit_mixture(problem, run, share)
        elif self.precondition == "none":
            fit = Mixture.of([Gaussian.of(np.zeros(problem.dim), np.ones(problem.dim))])
        else:
            share = min(share, precondition.ample_evaluations(problem.dim))
            fit = Mixture.of([precondition.fit_gaussian(problem, run, self.precondition, share)])
        return fit.widened(self.widening), covers

    def _score_and_steps(self, left: int, draws: int, close: bool) -> tuple[bool, int]:
        """The score pays at once near a good fit; otherwise only if many updates remain."""
        steps = self.steps or 8 * 2 ** int(np.searchsorted([2e5, 2e6, 5e7], left))
        if self.score:
            while self.steps is None and steps > 8 and (steps + 1) * self._fewest(draws) > left:
                steps //= 2
            return True, steps
        batch = self.batch or 2 * _SMALLEST_BATCH
        needed = 2 * self._fewest(draws) if close else draws + 400 * batch * self.rounds
        if self.score is None and not self.uses_flow and (steps + 1) * needed <= left:
            return True, steps
        return False, self.steps or max(steps, 16)

    def _z_share(self, left: int, score: bool, close: bool) -> float:
        if self.z_share is not None:
            return self.z_share
        if self.uses_flow:
            return 0.0
        if not score:
            return min(0.2, self.most_paths(left) / 4 / left)
        return float(np.clip(1 - _AMPLE_TRAINING / left, 0.2, 0.8)) if close else 0.1

    def _fewest(self, draws: int) -> int:
        """The paths of the draws and of the shortest training."""
        return draws + _FEWEST_UPDATES * self.rounds * (self.batch or _SMALLEST_BATCH)


def _is_close(problem: DensityProblem, run: Run, reference: Mixture) -> bool:
    """Whether log Φ varies little under the reference. Half its variance is about their KL."""
    run.charge(_PILOT)
    values = np.asarray(_log_phi_at_draws(problem, reference, run.next_key()), float)
    return bool(np.isfinite(values).all() and values.var() < 6 + problem.dim / 50)


@compiled
def _log_phi_at_draws(problem: DensityProblem, reference: Mixture, key: Array) -> Array:
    reference = jax.tree.map(jnp.asarray, reference)
    x = reference.sample(fast_key(key), _PILOT)
    return jax.vmap(problem.log_density)(x) - reference.log_prob(x)


def _whole_batches(samples: int) -> int:
    return DRAW_BATCH * math.ceil(samples / DRAW_BATCH)
