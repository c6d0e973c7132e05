"""What samplers of weighted paths share, however they train: the fitted start and the answer."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from jax import Array

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.density import controlled_paths, defaults, reverse_paths
from dsbbench.diffusion.density.controlled_paths import Chain, Model
from dsbbench.diffusion.density.defaults import DRAW_BATCH, PILOT_DRAWS, whole_batches
from dsbbench.diffusion.density.evidence import (
    Source,
    checked_paths,
    log_worth_of_held_paths,
    reweighed,
)
from dsbbench.diffusion.density.training_plan import Plan
from dsbbench.diffusion.networks import Activation, Params, as_float
from dsbbench.tempering.pool import Pool, Truncate
from dsbbench.variational import precondition
from dsbbench.variational.gaussians import Gaussian, Mixture

State = dict[str, Any]

_MOST_WEIGHING_BATCHES = 20


class PathSampler(BatchedMethod):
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
    precondition: Annotated[
        Literal["none", "diagonal", "full"] | None,
        Option("The fitted reference; auto is a mixture if that helps, and none is N(0, I)."),
    ] = None
    sigma: Annotated[
        float, Option("Multiplies the reference's sd, and so the noise.", above=0, at_most=1e6)
    ] = 1.0
    learn_noise: Annotated[bool, Option("Learn a noise scale per step and coordinate.")] = True
    activation: Annotated[Activation, Option("The hidden layers' activation.")] = "silu"
    learning_rate: Annotated[
        float | None, Option("Adam's peak step; auto is small after a good fit.", above=0)
    ] = None
    z_share: Annotated[
        float | None,
        Option("Share of the budget for more paths behind log Z.", at_least=0, at_most=0.9),
    ] = None
    weighted: Annotated[
        bool, Option("Correct the answer by importance weights, from all paths since training.")
    ] = False
    truncate: Truncate = True

    @property
    def uses_flow(self) -> bool:
        """Whether its weights come from the probability flow."""
        return False

    @property
    def widening(self) -> float:
        """The sd of the uncontrolled process's end, over that of the fit."""
        return self.sigma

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
        pool = self._new_pool(run)

        def log_weights_within(index: int) -> np.ndarray:
            only = as_float(np.where(np.arange(len(state["choice"])) == index, 0, -np.inf))
            model = self.model(plan.model.problem, state | {"choice": only})
            source = self._source(model, state, run)
            batches = replace(source, widest=min(source.widest, repeats)).take(repeats)
            x, log_weights = map(np.concatenate, zip(*batches, strict=True))
            if pool is not None:
                pool.add(*checked_paths(x, log_weights))
            return log_weights

        choice = reweighed(state["choice"], [log_weights_within(index) for index in range(size)])
        extra_paths = plan.extra_paths - size * repeats * DRAW_BATCH
        if pool is not None:
            x, log_weights = pool.contents()
            state["held_paths"] = x, log_weights + log_worth_of_held_paths(choice)
        return state | {"choice": as_float(choice), "extra_paths": extra_paths}

    def for_reuse(self, state: State) -> State:
        """The state without the paths that ``finish`` kept, which two answers must not share."""
        return {name: value for name, value in state.items() if name != "held_paths"}

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        """One batch of draws and their log weights."""
        return controlled_paths.draw(model, state["backward"], state.get("forward"), key)

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """Z_T as it is or, if weighted, as all the paths correct it; and their estimate of Z."""
        source = self._source(self.model(problem, state), state, run)
        needed = whole_batches(run.samples) // DRAW_BATCH
        wanted = needed + state["extra_paths"] // DRAW_BATCH
        batches = max(min(wanted, source.affordable), needed)
        with run.drawing():
            own = source.enough(max(source.affordable, needed))
        pool = self._new_pool(run)
        if pool is not None and "held_paths" in state:
            pool.add(*state["held_paths"])
        if self.uses_flow:
            run.note("log_z is biased: it rests on the probability flow's numerical density")
        return source.answer(own, batches, pool)

    def reverse_log_weights(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray | None:
        """By a noising path from each row. The flow's numerical density would give no bound."""
        if self.uses_flow:
            return None
        networks = state["backward"], state.get("forward")
        return reverse_paths.log_weights(self.model(problem, state), *networks, points, key)

    def _source(self, model: Model, state: State, run: Run) -> Source:
        def draw(paths: int) -> tuple[Array, Array]:
            return self.draw(replace(model, batch=paths), state, run.next_key())

        cost = len(model.chain.clock) + 1 if "score" in state["backward"] else 1
        return Source(run, draw, DRAW_BATCH, cost, self.widest(DRAW_BATCH, model.path_numbers))

    def _new_pool(self, run: Run) -> Pool | None:
        if not self.weighted:
            return None
        return Pool(run.samples, numpy_rng(run.next_key()), self.truncate)

    def fit_reference(self, problem: DensityProblem, run: Run) -> tuple[Mixture, bool, np.ndarray]:
        """The fit ν, whether it is one wide law over many modes, and log γ/ν at a few draws."""
        share = defaults.fit_evaluations(run.remaining - self.minimum_budget(problem, run.samples))
        covers = False
        if self.precondition is None:
            fit, covers, _ = precondition.fit_mixture(problem, run, share)
        elif self.precondition == "none":
            fit = Mixture.of([Gaussian.of(np.zeros(problem.dim), np.ones(problem.dim))])
        else:
            share = min(share, precondition.ample_evaluations(problem.dim))
            fit = Mixture.of([precondition.fit_gaussian(problem, run, self.precondition, share)])
        fit = fit.widened(self.widening)
        if self.precondition == "none":
            return fit, covers, np.empty(0)
        return fit, covers, precondition.log_ratios_at_draws(problem, run, fit, PILOT_DRAWS)
