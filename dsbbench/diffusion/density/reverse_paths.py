"""Paths that start at draws of the target and run to noise, and their importance weights.

Under the sampler's own paths the mean log weight is the ELBO. Under these it is an upper bound on
log Z (Blessing et al. 2024), which a lost mode raises while it leaves the ELBO nearly as it was.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion.density.controlled_paths import Model, log_phi, log_ratio, score_at
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.networks import Params, as_float


def log_weights(
    model: Model, backward: Params, forward: Params | None, points: np.ndarray, key: Array
) -> np.ndarray:
    """The weight that ``controlled_paths.draw`` would give to a noising path from each row."""
    batches = -(-len(points) // model.batch)
    padded = as_float(np.resize(points, (batches, model.batch, model.problem.dim)))
    keys = jax.random.split(key, batches)
    values = [_of_batch(model, backward, forward, *each) for each in zip(padded, keys, strict=True)]
    return np.concatenate(values, dtype=float)[: len(points)]


@compiled
def _of_batch(
    model: Model, backward: Params, forward: Params | None, x: Array, key: Array
) -> Array:
    choice_key, noise_key = jax.random.split(fast_key(key))
    chain = model.chain
    chosen, end = _into_components(model, x, choice_key)
    carry_out = model.reference.carrier(chosen)
    drift = control(backward, chosen, model.activation)

    def step(after: Array, inputs: Any) -> tuple[Array, Array]:
        a, variance, spread, noise, now, forward_now = inputs
        sd, cost = jnp.sqrt(variance), jnp.zeros_like(after)
        if forward is None:
            # The reference process, conditioned on the step's end.
            kept = spread / (a**2 * spread + variance)
            z = a * kept * after + jnp.sqrt(kept) * sd * noise
        else:
            shift = sd * control(forward, chosen, model.activation)(forward_now, after, None)
            seen = shift + jnp.exp(forward_now.log_noise) * noise
            z = a * after + sd * seen
            cost -= log_ratio(seen, shift, forward_now.log_noise)
        score = score_at(model, carry_out, z, variance) if "score" in backward else None
        cost += log_ratio((after - a * z) / sd, sd * drift(now, z, score), now.log_noise)
        return z, cost.sum(axis=1)

    def widen(spread: Array, inputs: Any) -> tuple[Array, Array]:
        return inputs[0] ** 2 * spread + inputs[1], spread

    _, spreads = jax.lax.scan(widen, jnp.asarray(chain.first), (chain.decay, chain.variance))
    noise = normal(noise_key, (len(chain.clock), *x.shape))
    forward_moments = None if forward is None else moments(forward, chain.clock)
    steps = (chain.decay, chain.variance, spreads, noise)
    inputs = (*steps, moments(backward, chain.clock), forward_moments)
    _, costs = jax.lax.scan(step, end, inputs, reverse=True)
    return log_phi(model, chosen, end) - costs.sum(axis=0)


def _into_components(model: Model, x: Array, key: Array) -> tuple[Array, Array]:
    """A component for each row, by its share of the reference's density, and the row whitened."""
    reference = jax.tree.map(jnp.asarray, model.reference)
    heights = jax.vmap(lambda part: part.log_prob(x), out_axes=1)(reference.parts)
    index = jax.random.categorical(key, reference.log_weights + heights)
    white = jax.vmap(lambda part: part.to_whitened(x))(reference.parts)
    return jax.nn.one_hot(index, len(white)), white[index, jnp.arange(len(x))]
