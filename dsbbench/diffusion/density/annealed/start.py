"""The laws q^(1−β) γ^β between a Gaussian mixture q and the target γ, in whitened coordinates.

A walker keeps the component that it was drawn from and moves in that component's coordinates z,
where its law is N(z; 0, I) Φ^β with Φ = γ/q. Summed over the components, that is q^(1−β) γ^β.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion import sde
from dsbbench.tempering.starts import finite_slope
from dsbbench.tempering.tempered_laws import Bridge, Particles
from dsbbench.variational.gaussians import Mixture


class Walkers(NamedTuple):
    """Rows z with their one-hot components, log Φ and its slope.

    Where γ is zero, ``inside`` is false, the slope is zero and ``log_phi`` is the walker's last
    finite value. That stand-in cancels from the final weight. Dropping the walker instead would
    bias Z, since the backward kernels lead outside as well.
    """

    chosen: Array
    z: Array
    log_phi: Array
    slope: Array
    inside: Array

    def log_density(self, beta: Any) -> Array:
        return sde.log_normal(self.z) + beta * self.log_phi

    def log_target(self) -> Array:
        """The log density at β = 1, with no stand-in."""
        return jnp.where(self.inside, self.log_density(1), -jnp.inf)


class Component(Bridge):
    """The bridge as one walker sees it. Its ``move`` is the HMC move of SMC."""

    fit: Mixture
    chosen: Any = None

    @property
    def has_piles(self) -> bool:
        return False

    def locate(self, point: Array) -> Particles:
        def log_phi(z: Array) -> Array:
            x = self.fit.carrier(self.chosen[None])(z[None])[0]
            single = len(self.chosen) == 1
            log_q = (
                sde.log_normal(z) - self.fit.parts.log_det[0] if single else self.fit.log_prob(x)
            )
            return self.problem.log_density(x) - log_q

        value, slope = jax.value_and_grad(lambda z: log_phi(finite_slope(z)))(point)
        inside = jnp.isfinite(value)
        value, slope = jnp.where(inside, value, -jnp.inf), jnp.where(inside, slope, 0)
        return Particles(point, sde.log_normal(point), value, -point, slope)


def located(
    problem: DensityProblem, start: Mixture, chosen: Array, z: Array, stand_in: Any
) -> Walkers:
    """Walkers at the rows z, for one evaluation each."""
    at = jax.vmap(lambda own, row: Component(problem, start, True, chosen=own).locate(row))(
        chosen, z
    )
    inside = at.log_ratio > -jnp.inf
    return Walkers(chosen, z, jnp.where(inside, at.log_ratio, stand_in), at.ratio_slope, inside)


@compiled
def drawn(problem: DensityProblem, start: Mixture, key: Array, size: int) -> Walkers:
    """``size`` walkers of the start, for one evaluation each."""
    choice_key, noise_key = jax.random.split(fast_key(key))
    z = normal(noise_key, (size, problem.dim))
    walkers = located(problem, start, start.choose(choice_key, size), z, -jnp.inf)
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(walkers.inside, walkers.log_phi, jnp.nan)))
    return walkers._replace(log_phi=jnp.where(walkers.inside, walkers.log_phi, usual))
