"""The probability flow of a density sampler (Heng et al., Appendix A), in whitened coordinates.

With backward drift −z/2 + u and forward drift −x/2 + v, the flow's velocity is (v − u) / 2. DDGS
takes v = 0, which is right once the horizon is long enough for p_T to be N(0, I).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion import flow, sde
from dsbbench.diffusion.density import controlled_paths
from dsbbench.diffusion.density.controlled_paths import Model
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.flow import Field, Integrator
from dsbbench.diffusion.networks import Params, as_float


def times(horizon: float, steps: int) -> np.ndarray:
    return as_float(sde.time_grid(horizon, steps))


def velocity(
    model: Model, chosen: Array, horizon: Array, backward: Params, forward: Params | None = None
) -> Field:
    """The flow's velocity for rows in the ``chosen`` components."""

    def drift(params: Params) -> Field:
        u = control(params, chosen, model.activation)
        return lambda t, z: u(moments(params, jnp.sqrt(t / horizon)), z, None) - z / 2

    if forward is None:
        return flow.probability_flow(drift(backward))
    return flow.probability_flow(drift(backward), drift(forward))


@compiled
def draw(
    model: Model, backward: Params, times: Array, integrator: Integrator, key: Array
) -> tuple[Array, Array]:
    """One batch of the flow's draws, and their log weights log γ − log q."""
    choice_key, noise_key, probe_key = jax.random.split(fast_key(key), 3)
    chosen = model.choose(choice_key)
    noise = normal(noise_key, (model.batch, model.problem.dim))
    field = velocity(model, chosen, times[-1], backward)
    z, log_q = flow.sample_with_density(field, noise, times, probe_key, integrator)
    log_weights = controlled_paths.log_phi(model, chosen, z) + sde.log_normal(z) - log_q
    return model.reference.carrier(chosen)(z), log_weights


def log_density(
    model: Model,
    backward: Params,
    times: np.ndarray,
    integrator: Integrator,
    points: np.ndarray,
    key: Array,
) -> np.ndarray:
    """log q of each row: one flow for each component of the reference."""
    batches = -(-len(points) // model.batch)
    padded = as_float(np.resize(points, (batches, model.batch, model.problem.dim)))
    values = [_log_density(model, backward, times, integrator, rows, key) for rows in padded]
    return np.concatenate(values, dtype=float)[: len(points)]


def bridge_log_density(field: Field, z: Array, times: Array, key: Array) -> Array:
    """An unbiased estimate of the flow's log density from one probe: enough for a loss."""
    probe = jnp.sign(normal(key, z.shape))

    @jax.checkpoint
    def with_divergence(t: Array, state: Array) -> Array:
        value, tangent = jax.jvp(lambda z: field(t, z), (state[:, :-1],), (probe,))
        return jnp.column_stack([value, jnp.sum(probe * tangent, axis=1)])

    end = flow.flow(with_divergence, jnp.pad(z, ((0, 0), (0, 1))), times)
    return sde.log_normal(end[:, :-1]) + end[:, -1]


@compiled
def _log_density(
    model: Model, backward: Params, times: Array, integrator: Integrator, x: Array, key: Array
) -> Array:
    reference = jax.tree.map(jnp.asarray, model.reference)
    count = len(reference.log_weights)

    def within(index: Array) -> Array:
        part = reference.part(index)
        chosen = jax.nn.one_hot(jnp.full(len(x), index), count)
        field = velocity(model, chosen, times[-1], backward)
        log_q = flow.log_density(field, part.to_whitened(x), times, key, integrator)
        return jnp.asarray(model.choice)[index] + log_q - part.log_det

    return jax.nn.logsumexp(jax.lax.map(within, jnp.arange(count)), axis=0)
