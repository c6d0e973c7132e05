"""Training in steps of bounded KL divergence (Blessing et al. 2025, arXiv 2508.12511).

Among the laws of paths within ε nats of the sampler Q, the nearest to the target's is Q w^η, where
w is a path's importance weight and η ≤ 1 is as large as the bound allows. Each step draws a buffer
from Q, finds η on it, and fits the next sampler by minimising Var[η log w + log Q − log Q_next].
That takes the target's values, and never its gradient.

Here η comes from bisection on the constraint, and the steps go on until the budget is spent. The
variance is that of ``log_variance.spread``, which clips outliers and centres each component of the
reference apart. It follows the paper's abstract, so its other choices may differ.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.diffusion import training
from dsbbench.diffusion.density import log_variance
from dsbbench.diffusion.density.log_variance import Batch
from dsbbench.diffusion.density.model import Model, negative_elbo
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Schedule

# A budget of evaluations pays for few buffers, so each step must be a long one.
_USUAL_BOUND, _USUAL_STEPS = 1.0, 128
_SMALLEST_LOG_POWER, _BISECTIONS = -60.0, 24


def train(
    model: Model,
    backward: Params,
    forward: Params | None,
    next_key: Callable[[], Array],
    schedule: Schedule,
    bound: float | None,
    record: Callable[..., None],
) -> tuple[Params, float]:
    """The weights after a new batch for each scheduled update, and the last negative ELBO."""
    batches = schedule.updates
    slots = _batches_in_a_buffer(model, batches)
    sizes = [len(each) for each in np.array_split(range(batches), math.ceil(batches / slots))]
    passes, bound = _passes(batches), bound or _USUAL_BOUND
    progress, schedule = training.start(backward), schedule._replace(updates=batches * passes)
    powers = []
    for size in sizes:
        filled = np.asarray(size, np.int32)
        buffer, power, loss = tempered_buffer(
            model, progress.params, forward, next_key(), slots, filled, as_float(bound)
        )
        data = model, buffer, filled
        progress = training.advance(
            log_variance.replayed, progress, data, next_key(), schedule, size * passes
        )
        powers.append(power)
    record(trust_steps=len(sizes), first_power=powers[0], last_power=powers[-1])
    return training.finish(progress)[0], float(loss)


@compiled
def tempered_buffer(
    model: Model,
    backward: Params,
    forward: Params | None,
    key: Array,
    slots: int,
    filled: Array,
    bound: Array,
) -> tuple[Batch, Array, Array]:
    """``filled`` batches whose weights are raised to the power η, with η and the negative ELBO."""

    def collect(slot: Array) -> Batch:
        own_key = step_key(fast_key(key), slot)
        return log_variance.collect(model, backward, forward, own_key, None)

    def fill(slot: Array, store: Batch) -> Batch:
        return jax.tree.map(lambda old, new: old.at[slot].set(new), store, collect(slot))

    shapes = jax.eval_shape(collect, filled)
    empty = jax.tree.map(lambda each: jnp.zeros((slots, *each.shape), each.dtype), shapes)
    buffer = jax.lax.fori_loop(0, filled, fill, empty)

    log_weights, chosen = buffer.log_weights.ravel(), jnp.concatenate(buffer.chosen)
    inside = jnp.isfinite(log_weights) & chosen.any(axis=1)
    gaps = jnp.where(inside, log_weights, jnp.nan)
    gaps -= log_variance.centres(gaps, chosen * inside[:, None])
    power = largest_power(gaps, bound)
    losses = jax.vmap(negative_elbo)(buffer.log_weights)
    loss = jnp.mean(losses, where=jnp.arange(slots) < filled)
    return buffer._replace(log_weights=power * gaps.reshape(slots, -1)), power, loss


def largest_power(log_weights: Array, bound: Array) -> Array:
    """The largest η ≤ 1 at which the weights w^η are within ``bound`` nats of equal ones.

    Paths whose log weight is not finite are left out, as they are from the loss.
    """
    inside = jnp.isfinite(log_weights)

    def allowed(log_power: Array) -> Array:
        shares = jax.nn.softmax(jnp.exp(log_power) * log_weights, where=inside)
        return xlogy(shares, shares * inside.sum()).sum() <= bound

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(allowed(middle), ends.at[0].set(middle), ends.at[1].set(middle))

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.array([_SMALLEST_LOG_POWER, 0.0]))
    return jnp.exp(jnp.where(allowed(high), high, low))


def _batches_in_a_buffer(model: Model, batches: int) -> int:
    """Enough for the usual steps. A power of two keeps down the shapes that are compiled."""
    wanted = 2 ** math.ceil(math.log2(max(batches / _USUAL_STEPS, 2)))
    return min(wanted, log_variance.batches_that_fit(model))


def _passes(batches: int) -> int:
    """Updates for each new batch. Scarce paths are used more often, and many save time."""
    return int(np.clip(math.sqrt(2e4 / batches), 2, 8))
