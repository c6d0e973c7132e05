"""The probability flow of a density sampler (Heng et al., Appendix A), in whitened coordinates.

With backward drift −z/2 + u and forward drift −x/2 + v, the flow's velocity is (v − u) / 2. DDGS
takes v = 0, which is right once the horizon is long enough for p_T to be N(0, I).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion import flow, sde
from dsbbench.diffusion.density.controls import velocity
from dsbbench.diffusion.density.model import Model, by_batch
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import Params, as_float


def times(horizon: float, steps: int) -> np.ndarray:
    return as_float(sde.time_grid(horizon, steps))


@compiled
def draw(
    model: Model, backward: Params, times: Array, integrator: Integrator, key: Array
) -> tuple[Array, Array]:
    """One batch of the flow's draws, and their log weights log γ − log q."""
    choice_key, noise_key, probe_key = jax.random.split(fast_key(key), 3)
    chosen = model.choose(choice_key)
    noise = normal(noise_key, (model.batch, model.problem.dim))
    field = velocity(chosen, model.activation, times[-1], backward)
    z, log_q = flow.sample_with_density(field, noise, times, probe_key, integrator)
    log_weights = model.log_phi(chosen, z) + sde.log_normal(z) - log_q
    return model.start.carrier(chosen)(z), log_weights


def log_density(
    model: Model,
    backward: Params,
    times: np.ndarray,
    integrator: Integrator,
    points: np.ndarray,
    key: Array,
) -> np.ndarray:
    """log q of each row: one flow for each component of the start."""
    return by_batch(partial(_log_density, model, backward, times, integrator), points, key)


@compiled
def _log_density(
    model: Model, backward: Params, times: Array, integrator: Integrator, x: Array, key: Array
) -> Array:
    start = jax.tree.map(jnp.asarray, model.start)
    count = len(start.log_weights)

    def within(index: Array) -> Array:
        part = start.part(index)
        chosen = jax.nn.one_hot(jnp.full(len(x), index), count)
        field = velocity(chosen, model.activation, times[-1], backward)
        log_q = flow.log_density(field, part.to_whitened(x), times, key, integrator)
        return jnp.asarray(model.choice)[index] + log_q - part.log_det

    return jax.nn.logsumexp(jax.lax.map(within, jnp.arange(count)), axis=0)
