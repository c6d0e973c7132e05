"""DDGS, PIS and DSB-GS as methods. Each joins a start, its settings, an algorithm and a correction.

The algorithms are in ``ddgs`` and ``dsb_gs``.
"""

import math
from dataclasses import asdict
from functools import partial
from typing import Annotated, Literal

import jax
import numpy as np
from jax import Array

from dsbbench.core.errors import InputError
from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion.density import (
    controls,
    correction,
    ddgs,
    dsb_gs,
    log_variance,
    probability_flow,
    reverse_paths,
    settings,
    trust_region,
)
from dsbbench.diffusion.density.model import Model, State
from dsbbench.diffusion.density.options import LossOptions
from dsbbench.diffusion.density.settings import Settings
from dsbbench.diffusion.density.start import Start, fitted_start
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.sde import Chain
from dsbbench.diffusion.training import Schedule

_BRIDGE_FLOW_STEPS = 8


class DDGS(LossOptions):
    """A diffusion from noise to the target, trained by reverse KL, with an unbiased estimate of Z.

    By default it starts from a variational fit, learns its noise scale and feeds the target's score
    to the drift. ``precondition=none,learn_noise=false`` is the paper's algorithm.
    """

    dynamics: Annotated[
        Literal["sde", "ode"], Option("Draw by the diffusion, or by its probability flow.")
    ] = "sde"
    integrator: Annotated[
        Integrator | None, Option("The steps' scheme; auto is exponential, or heun for the flow.")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.integrator == "heun" and not self.uses_flow:
            raise InputError("integrator=heun needs dynamics=ode: its steps have no density")

    @property
    def uses_flow(self) -> bool:
        return self.dynamics == "ode"

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return settings.minimum_budget(self, samples)

    def fit(self, problem: DensityProblem, run: Run) -> State:
        start = fitted_start(self, problem, run, self.sigma)
        chosen = settings.for_ddgs(self, start, run)
        euler = self.integrator == "euler" and not self.uses_flow
        chain = Chain.stationary(chosen.horizon, chosen.steps, euler)
        state = _one_round(self, run, start, chosen, chain)
        return correction.with_components_weighed(self, problem, run, state)

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        if self.uses_flow:
            return probability_flow.draw(model, *self._flow(state), key)
        return ddgs.draw(model, state["backward"], key)

    sample = correction.answer_of_paths
    reverse_log_weights = reverse_paths.log_weights

    def log_density(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The probability flow's log density of each row, or −∞ where a draw would be rejected."""
        if "score" in state["backward"]:
            raise InputError("for a density, fit ddgs with dynamics=ode or score=false")
        model = Model.restored(problem, state, self.activation)
        values = probability_flow.log_density(model, *self._flow(state), points, key)
        return np.where(correction.heights(problem, as_float(points)) > -np.inf, values, -np.inf)

    def kept_share(self, problem: DensityProblem, state: State, count: int, key: Array) -> float:
        """The share of about ``count`` draws of the flow at which γ is positive."""
        model = Model.restored(problem, state, self.activation)
        keys, flow = jax.random.split(key, count // model.batch), self._flow(state)
        log_weights = np.array([probability_flow.draw(model, *flow, each)[1] for each in keys])
        return float(np.mean(log_weights > -np.inf))

    def _flow(self, state: State) -> tuple[Params, np.ndarray, Integrator]:
        times = probability_flow.times(state["horizon"], len(Chain(*state["chain"]).clock))
        return state["backward"], times, self.integrator or "heun"


class PIS(LossOptions):
    """The path integral sampler: dZ = u dt + σ dW from a point, with an unbiased estimate of Z.

    It is the Föllmer bridge (Heng et al., end of section 6; Zhang and Chen 2022). Its start is
    exact at any horizon, so one round solves the bridge. Without control it ends in the fit widened
    by σ√T: ``horizon`` and ``sigma`` act only through that product.
    """

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return settings.minimum_budget(self, samples)

    def fit(self, problem: DensityProblem, run: Run) -> State:
        start = fitted_start(self, problem, run, self.sigma * math.sqrt(self.horizon or 1))
        chosen = settings.for_pis(self, start, run)
        state = _one_round(self, run, start, chosen, Chain.brownian(chosen.steps))
        return correction.with_components_weighed(self, problem, run, state)

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        return ddgs.draw(model, state["backward"], key)

    sample = correction.answer_of_paths
    reverse_log_weights = reverse_paths.log_weights


class DSBGS(LossOptions):
    """A Schrödinger bridge between N(0, I) and the target, for horizons too short for DDGS.

    ``form=ode`` is the algorithm as printed, with log Π₀ from the probability flow. ``form=path``
    makes the same projection in discrete time, and its estimate of Z is unbiased.
    """

    rounds: Annotated[int, Option("IPF rounds; 1 is DDGS.", at_least=1, at_most=1000)] = 3
    form: Annotated[
        Literal["path", "ode"], Option("Weigh by the forward kernels, or by the probability flow.")
    ] = "path"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.uses_flow and self.loss not in (None, "kl"):
            raise InputError(f"loss={self.loss} needs form=path: the flow's weights are not stored")

    @property
    def uses_flow(self) -> bool:
        return self.form == "ode" and self.rounds > 1

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return settings.minimum_budget(self, samples, self.rounds) + self._guarding

    def fit(self, problem: DensityProblem, run: Run) -> State:
        start = fitted_start(self, problem, run, self.sigma)
        run.charge(self._guarding)
        chosen = settings.for_dsb_gs(self, start, run, self.rounds)
        run.record(settings=asdict(chosen))
        chain = Chain.stationary(chosen.horizon, chosen.steps)
        model = start.model(chain, self.activation, chosen.batch)
        backward = _untrained(self, run, model, chosen)
        forward = model.new_control(run.next_key(), self.width, learn_noise=self.learn_noise)

        reversal = Schedule(chosen.reversal_batches, chosen.reversal_rate)
        later = Schedule(chosen.projection_batches, chosen.projection_rate)
        projections = [Schedule(chosen.batches, chosen.learning_rate), *[later] * (self.rounds - 1)]
        schedules = [(reversal, each) for each in projections]
        batches = sum(each.updates for each in projections)
        # A reversal never evaluates the target where a path ends.
        reversing = (self.rounds - 1) * chosen.reversal_batches * (chosen.path_cost - 1)
        run.charge(chosen.batch * (batches * chosen.path_cost + reversing))
        project = _by_variance(self, run, chosen) or dsb_gs.project
        times = self._times(chosen.horizon) if self.uses_flow else None
        ipf = dsb_gs.train(model, backward, forward, run.next_key, schedules, project, times)
        for number, last in enumerate(ipf, 1):
            run.record(round=number, elbo=-last.loss, forward_loss=last.forward_loss)

        state = model.stored(chosen.horizon, chosen.extra_paths)
        state |= {"backward": last.backward, "forward": last.forward}
        if last.flow is not None:
            state |= {"previous": last.flow.previous, "ceiling": last.flow.ceiling}
        return correction.with_components_weighed(self, problem, run, state)

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        if not self.uses_flow:
            return dsb_gs.draw(model, state["backward"], state.get("forward"), key)
        times, ceiling = self._times(state["horizon"]), state.get("ceiling", as_float(np.inf))
        last = dsb_gs.Flow(state["previous"], state["forward"], times, ceiling)
        return dsb_gs.draw_by_flow(model, state["backward"], last, key)

    sample = correction.answer_of_paths
    reverse_log_weights = reverse_paths.log_weights

    @property
    def _guarding(self) -> int:
        return (self.rounds - 1) * dsb_gs.CEILING_PATHS if self.uses_flow else 0

    def _times(self, horizon: float) -> np.ndarray:
        return probability_flow.times(horizon, _BRIDGE_FLOW_STEPS)


def _one_round(
    options: LossOptions, run: Run, start: Start, chosen: Settings, chain: Chain
) -> State:
    """Algorithm 3, on this chain."""
    run.record(settings=asdict(chosen))
    model = start.model(chain, options.activation, chosen.batch)
    u = _untrained(options, run, model, chosen)
    schedule = Schedule(chosen.batches, chosen.learning_rate)
    run.charge(chosen.batches * chosen.batch * chosen.path_cost)
    if by_variance := _by_variance(options, run, chosen):
        u, loss = by_variance(model, u, None, run.next_key, schedule)
    else:
        u, loss = ddgs.train(model, u, run.next_key(), schedule)
    run.record(round=1, elbo=-loss)
    return model.stored(chosen.horizon, chosen.extra_paths) | {"backward": u}


def _untrained(options: LossOptions, run: Run, model: Model, chosen: Settings) -> Params:
    u = model.new_control(
        run.next_key(), options.width, score=chosen.score, learn_noise=options.learn_noise
    )
    if not (chosen.score and chosen.close):
        return u
    # A Gaussian fit leaves a cubic part in log Φ, and noise damps that by ρ³.
    return controls.with_score_gain(u, model.chain.clock, model.chain.correlation() ** 3)


def _by_variance(options: LossOptions, run: Run, chosen: Settings) -> dsb_gs.Projection | None:
    """What takes the place of the paper's reverse KL, if anything does."""
    if chosen.loss == "trust-region":
        return partial(trust_region.train, bound=options.kl_bound, record=run.record)
    return log_variance.train if chosen.loss == "log-variance" else None
