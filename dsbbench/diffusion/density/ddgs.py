"""Algorithm 3 of Heng et al.: denoising diffusion for general sampling (Vargas et al. 2023).

    while not converged:
        sample paths of dZ = −Z/2 dt + u(t, Z) dt + dW, from N(0, I)        ``step``, ``simulate``
        approximate the loss E[½ ∫ ‖u‖² dt − log Φ(Z_T)]                    ``loss``
        update u by Adam                                                    ``train``
    sample a path, and return Z_T                                           ``draw``

Departures: the part −Z/2 dt + dW of a step is exact, and the noise may have a learned scale. On a
Brownian chain from a point, the same code is the path integral sampler (end of section 6).
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key
from dsbbench.diffusion import training
from dsbbench.diffusion.density.model import Kernel, Model, Paths, Step, mean_loss
from dsbbench.diffusion.networks import Params
from dsbbench.diffusion.training import Schedule


def step(z: Array, now: Step, u: Kernel, *, exact: bool) -> tuple[Array, Array]:
    """z′ = a z + σ² u(z) + σ ε, and its log density over that of the step without control.

    That cost is ½ σ² u², a term for the noise's scale, and ∫ u dW. The last has mean zero, so only
    an ``exact`` cost includes it.
    """
    sd = jnp.sqrt(now.variance)
    drift, kick = u.drift(z), jnp.exp(u.log_noise) * now.noise
    after = now.decay * z + sd * (sd * drift + kick)
    cost = (now.variance * drift**2 + kick**2 - now.noise**2) / 2 - u.log_noise
    return after, cost + sd * drift * kick if exact else cost


def simulate(
    model: Model, u: Params, key: Array, *, exact: bool = True, exploration: Any = None
) -> Paths:
    return model.walk(partial(step, exact=exact), (u,), key, exploration)


def loss(u: Params, model: Model, key: Array) -> Array:
    """KL(Q | P) − log Z, between the sampler's paths and the noising process's."""
    paths = simulate(model, u, key, exact=False)
    return mean_loss(paths.cost - model.log_phi(paths.chosen, paths.end), paths.cost)


def train(model: Model, u: Params, key: Array, schedule: Schedule) -> tuple[Params, float]:
    """The drift and its loss, after updates that each take a new batch of paths."""
    return training.train(loss, u, model, key, schedule)


@compiled
def draw(model: Model, u: Params, key: Array) -> tuple[Array, Array]:
    """A batch of Z_T, and log dP/dQ. The mean of those weights is Z, whatever the drift."""
    paths = simulate(model, u, fast_key(key))
    return model.points(paths), model.log_phi(paths.chosen, paths.end) - paths.cost
