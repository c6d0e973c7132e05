"""Training by the variance of the log weights (Richter and Berner 2024), with replay.

The variance is zero at the optimum under any law of the paths. So they may be noisier than the
sampler's own, which keeps modes that the reverse KL drops, and each batch serves several updates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.compilation import compiled
from dsbbench.diffusion import chains, training
from dsbbench.diffusion.chains import Model
from dsbbench.diffusion.controls import control, moments
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Progress, Schedule
from dsbbench.randomness import fast_key

_UPDATES_A_BATCH = 4
_MOST_BATCHES, _MOST_NUMBERS = 16, 2**24
_EXPLORATION, _EXPLORING_SHARE = 0.15, 0.5
_FEWEST_PEERS = 4
_OUTLIER, _TRUSTED_NATS = 3.0, 5.0


class Batch(NamedTuple):
    """Paths as stored.

    Attributes:
        strides: each step less the reference's mean, in units of its sd.
        log_weights, cost: under the sampler that made them.
    """

    chosen: Array
    states: Array
    scores: Array | None
    strides: Array
    log_weights: Array
    cost: Any


def train(
    model: Model, backward: Params, forward: Params | None, key: Array, batches: int, rate: float
) -> tuple[Params, float]:
    """The weights after ``batches`` new batches of paths, and the last ones' negative ELBO."""
    schedule = Schedule(*map(as_float, Schedule(batches * _UPDATES_A_BATCH, rate)))
    progress, loss = _train(
        model, training.start(backward), forward, key, schedule, np.asarray(batches, np.int32)
    )
    return training.finish(progress)[0], float(loss)


def collect(
    model: Model, backward: Params, forward: Params | None, key: Array, exploration: Any
) -> Batch:
    """A new batch, whose noise is wider than the sampler's by the share ``exploration``."""
    paths = chains.simulate(
        model, backward, key, training=False, forward=forward, exploration=exploration
    )
    a, variance = model.chain.decay[:, None, None], model.chain.variance[:, None, None]
    strides = (paths.arrivals - a * paths.states) / jnp.sqrt(variance)
    log_weights = chains.log_weights(model, paths)
    batch = Batch(paths.chosen, paths.states, paths.scores, strides, log_weights, None)
    return batch._replace(cost=path_cost(model, backward, batch))


def spread(backward: Params, model: Model, batch: Batch) -> Array:
    """Half the variance of the batch's log weights under ``backward``, with outliers clipped.

    A path that ends off the support counts as an outlier; if most do, the loss is NaN.
    """
    cost = path_cost(model, backward, batch)
    held = jax.lax.stop_gradient(cost)
    moved = held - batch.cost
    gaps = jnp.where(jnp.isfinite(batch.log_weights), batch.log_weights - moved, -jnp.inf)
    gaps -= _centres(gaps, batch.chosen)
    limit = _OUTLIER * jnp.median(jnp.abs(gaps)) + 1e-3
    gaps = jnp.clip(gaps, -limit, limit)
    gaps -= gaps.mean()
    # A bad path could be made ever less likely by ever wilder drifts, so its push has an end.
    trusted = moved * jnp.sign(gaps) < _TRUSTED_NATS
    return jnp.mean((gaps - jnp.where(trusted, cost - held, 0)) ** 2) / 2


def path_cost(model: Model, backward: Params, batch: Batch) -> Array:
    """Each path's log density under the sampler, over that under the reference process."""
    u = control(backward, batch.chosen, model.activation)

    @jax.checkpoint
    def of_step(inputs: tuple) -> Array:
        z, score, stride, variance, now = inputs
        shift = jnp.sqrt(variance) * u(now, z, score)
        return chains.log_ratio(stride, shift, now.log_noise).sum(axis=1)

    steps = (batch.states, batch.scores, batch.strides, model.chain.variance)
    return jax.lax.map(of_step, (*steps, moments(backward, model.chain.clock))).sum(axis=0)


def _centres(gaps: Array, chosen: Array) -> Array:
    """The median of each path's component, since no drift moves mass between components.

    A component with too few paths takes the median of them all.
    """
    own = jnp.nanmedian(jnp.where(chosen > 0, gaps[:, None], jnp.nan), axis=0)
    known = (chosen.sum(axis=0) >= _FEWEST_PEERS) & jnp.isfinite(own)
    return jnp.where(known, own, jnp.median(gaps))[jnp.argmax(chosen, axis=1)]


def _replayed(backward: Params, data: tuple[Model, Batch, Array], key: Array) -> Array:
    model, store, filled = data
    slot = jax.random.randint(key, (), 0, filled)
    return spread(backward, model, jax.tree.map(lambda field: field[slot], store))


@compiled
def _train(
    model: Model,
    progress: Progress,
    forward: Params | None,
    key: Array,
    schedule: Schedule,
    batches: Array,
) -> tuple[Progress, Array]:
    path_key, update_key = jax.random.split(fast_key(key))
    shapes = jax.eval_shape(lambda: collect(model, progress.params, forward, path_key, 0.0))
    slots = int(np.clip(_MOST_NUMBERS // shapes.states.size, 1, _MOST_BATCHES))

    def once(done: Array, carry: Any) -> Any:
        progress, store, loss = carry
        exploration = _EXPLORATION * jnp.maximum(1 - done / (_EXPLORING_SHARE * batches), 0)
        key = jax.random.fold_in(path_key, done)
        batch = collect(model, progress.params, forward, key, exploration)
        store = jax.tree.map(lambda old, new: old.at[done % slots].set(new), store, batch)
        data = model, store, jnp.minimum(done + 1, slots)
        progress = training.advance_traced(
            _replayed, progress, data, update_key, schedule, jnp.asarray(_UPDATES_A_BATCH)
        )
        change = (chains.negative_elbo(batch.log_weights) - loss) / (1 + 0.05 * done)
        return progress, store, loss + jnp.where(jnp.isfinite(change), change, 0)

    empty = jax.tree.map(lambda each: jnp.zeros((slots, *each.shape), each.dtype), shapes)
    progress, _, loss = jax.lax.fori_loop(0, batches, once, (progress, empty, jnp.zeros(())))
    return progress, loss
