"""Microcanonical Langevin Monte Carlo, on BlackJAX's integrator."""

from typing import Annotated, Any

import jax.numpy as jnp
from blackjax.mcmc import integrators, mclmc
from jax import Array

from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import normal

from .chain_runner import Frames, Independent, Kernel, Setting, Step, where
from .warm_up import GradientMethod

# Energy errors are heavy-tailed, so tuning counts none as more than this many times its aim.
_LARGEST_EXCESS = 40.0
_EXCESS_OF_A_FAILURE = 10.0


class _Isokinetic(Independent):
    """BlackJAX's kernel draws four times the random numbers, which outweigh a cheap target."""

    @property
    def least_cost(self) -> int:
        return 2

    def start(self, key: Array, frames: Frames) -> Any:
        origins = jnp.zeros_like(frames.anchors)
        return frames.each(lambda f, u, key: mclmc.init(u, f, key), origins, frames.keys(key))

    def move(
        self, key: Array, frames: Frames, state: Any, step_sizes: Array, setting: Setting
    ) -> tuple[Step, Array]:
        dim = frames.problem.dim

        def one(log_density: Any, old: Any, step_size: Array, noise: Array) -> Any:
            kick = noise * jnp.sqrt(
                jnp.expm1(jnp.minimum(2 * step_size / setting.radius, 20)) / dim
            )
            old = old._replace(
                momentum=(old.momentum + kick) / jnp.linalg.norm(old.momentum + kick)
            )
            new, kinetic = integrators.isokinetic_mclachlan(log_density, 1.0)(old, step_size)
            change = kinetic - new.logdensity + old.logdensity
            sound = jnp.isfinite(change) & jnp.isfinite(new.momentum + new.position).all()
            # At an edge a new direction would pile up mass there, so the chain turns back.
            return where(sound, new, old._replace(momentum=-old.momentum)), change, sound

        noise = normal(key, state.position.shape)
        state, change, sound = frames.each(one, state, step_sizes, noise)
        excess = jnp.minimum(change**2 / (dim * setting.aim), _LARGEST_EXCESS)
        excess = jnp.where(sound, excess, _EXCESS_OF_A_FAILURE)
        return Step(state, self.least_cost, ~sound), (excess - 1) / _LARGEST_EXCESS


class MCLMC(GradientMethod):
    """Microcanonical Langevin Monte Carlo (BlackJAX): no Metropolis step, so a small bias.

    Robnik et al. (2023), with McLachlan's integrator at two gradients a step. The decoherence
    length is the root of the summed variances. BlackJAX's own tuner compiles anew for each budget,
    so the step size is tuned to the same energy error by dual averaging instead.
    """

    energy_variance: Annotated[
        float | None,
        Option(
            "The variance of a step's energy error per dimension, which sets the bias; auto is "
            "5e-4, and falls as the root of the budget beyond 1e5.",
            above=0,
        ),
    ] = None

    def objection(self, problem: DensityProblem) -> str | None:
        return "needs at least two dimensions" if problem.dim < 2 else None

    def kernel(self) -> Kernel:
        return _Isokinetic()

    def aim(self, budget: int) -> float:
        return self.energy_variance or 5e-4 * min(1, 1e5 / budget) ** 0.5
