"""Denoising diffusion for general sampling (Heng et al., Algorithm 3; Vargas et al. 2023)."""

from typing import Annotated, Literal

import jax
import numpy as np
from jax import Array

from dsbbench.core.errors import InputError
from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion.density import controlled_paths, probability_flow
from dsbbench.diffusion.density.controlled_paths import Chain, Model
from dsbbench.diffusion.density.density_sampler import DensitySampler
from dsbbench.diffusion.density.evidence import heights
from dsbbench.diffusion.density.path_sampler import State
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import as_float


class DDGS(DensitySampler):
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

    def chain(self, horizon: float, steps: int) -> Chain:
        return controlled_paths.stationary_chain(
            horizon, steps, self.integrator == "euler" and not self.uses_flow
        )

    def fit(self, problem: DensityProblem, run: Run) -> State:
        plan = self.plan(problem, run)
        backward, loss = plan.project(run, plan.backward)
        run.record(round=1, elbo=-loss, **plan.summary())
        return self.finish(plan, run, backward=backward)

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        if not self.uses_flow:
            return super().draw(model, state, key)
        return probability_flow.draw(model, *self._flow(model, state), key)

    def log_density(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The probability flow's log density of each row, or −∞ where a draw would be rejected."""
        if "score" in state["backward"]:
            raise InputError("for a density, fit ddgs with dynamics=ode or score=false")
        model = self.model(problem, state)
        values = probability_flow.log_density(model, *self._flow(model, state), points, key)
        return np.where(heights(problem, as_float(points)) > -np.inf, values, -np.inf)

    def kept_share(self, problem: DensityProblem, state: State, count: int, key: Array) -> float:
        """The share of about ``count`` draws of the flow at which γ is positive."""
        model = self.model(problem, state)
        keys, flow = jax.random.split(key, count // model.batch), self._flow(model, state)
        log_weights = np.array([probability_flow.draw(model, *flow, each)[1] for each in keys])
        return float(np.mean(log_weights > -np.inf))

    def _flow(self, model: Model, state: State) -> tuple[dict, np.ndarray, Integrator]:
        times = probability_flow.times(state["horizon"], len(model.chain.clock))
        return state["backward"], times, self.integrator or "heun"
