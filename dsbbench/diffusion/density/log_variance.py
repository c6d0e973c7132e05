"""Training by the variance of the log weights (Richter and Berner 2024), with replay.

The variance is zero at the optimum under any law of the paths. So they may be noisier than the
sampler's own, which keeps modes that the reverse KL drops, and each batch serves several updates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.diffusion import sde, training
from dsbbench.diffusion.density import dsb_gs
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.density.model import Model, negative_elbo
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Progress, Schedule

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
    model: Model,
    backward: Params,
    forward: Params | None,
    next_key: dsb_gs.Keys,
    schedule: Schedule,
) -> tuple[Params, float]:
    """The weights after a new batch for each scheduled update, and the last ones' negative ELBO."""
    batches = np.asarray(schedule.updates, np.int32)
    schedule = Schedule(*map(as_float, schedule._replace(updates=batches * _UPDATES_A_BATCH)))
    progress, loss = _train(model, training.start(backward), forward, next_key(), schedule, batches)
    return training.finish(progress)[0], float(loss)


def collect(
    model: Model, backward: Params, forward: Params | None, key: Array, exploration: Any
) -> Batch:
    """A new batch, whose noise is wider than the sampler's by the share ``exploration``."""
    paths = dsb_gs.simulate(model, backward, forward, key, exploration=exploration)
    a, variance = model.chain.decay[:, None, None], model.chain.variance[:, None, None]
    strides = (paths.arrivals - a * paths.states) / jnp.sqrt(variance)
    log_weights = model.log_phi(paths.chosen, paths.end) - paths.cost
    batch = Batch(paths.chosen, paths.states, paths.scores, strides, log_weights, None)
    return batch._replace(cost=path_cost(model, backward, batch))


def spread(backward: Params, model: Model, batch: Batch) -> Array:
    """Half the variance of the batch's log weights under ``backward``, with outliers clipped.

    Paths that end where γ is zero are left out, as they are from the draws.
    """
    cost = path_cost(model, backward, batch)
    held = jax.lax.stop_gradient(cost)
    moved = held - batch.cost
    inside = jnp.isfinite(batch.log_weights)
    gaps = jnp.where(inside, batch.log_weights - moved, jnp.nan)
    gaps -= centres(gaps, batch.chosen * inside[:, None])
    limit = _OUTLIER * jnp.nanmedian(jnp.abs(gaps)) + 1e-3
    gaps = jnp.clip(gaps, -limit, limit)
    gaps = jnp.where(inside, gaps - jnp.mean(gaps, where=inside), 0)
    # A bad path could be made ever less likely by ever wilder drifts, so its push has an end.
    trusted = inside & (moved * jnp.sign(gaps) < _TRUSTED_NATS)
    return jnp.sum((gaps - jnp.where(trusted, cost - held, 0)) ** 2) / (2 * inside.sum())


def path_cost(model: Model, backward: Params, batch: Batch) -> Array:
    """Each path's log density under the sampler, over that under the reference process."""
    u = control(backward, batch.chosen, model.activation)

    @jax.checkpoint
    def of_step(inputs: tuple) -> Array:
        z, score, stride, variance, now = inputs
        shift = jnp.sqrt(variance) * u(now, z, score)
        return sde.log_ratio(stride, shift, now.log_noise).sum(axis=1)

    steps = (batch.states, batch.scores, batch.strides, model.chain.variance)
    return jax.lax.map(of_step, (*steps, moments(backward, model.chain.clock))).sum(axis=0)


def batches_that_fit(model: Model) -> int:
    """How many batches a store may hold, for the sake of memory."""
    return max(_MOST_NUMBERS // (len(model.chain.clock) * model.batch * model.problem.dim), 1)


def centres(gaps: Array, chosen: Array) -> Array:
    """The median of each path's component, since no drift moves mass between components.

    A component with too few paths takes the median of them all.
    """
    own = jnp.nanmedian(jnp.where(chosen > 0, gaps[:, None], jnp.nan), axis=0)
    known = (chosen.sum(axis=0) >= _FEWEST_PEERS) & jnp.isfinite(own)
    return jnp.where(known, own, jnp.nanmedian(gaps))[jnp.argmax(chosen, axis=1)]


def replayed(backward: Params, data: tuple[Model, Batch, Array], key: Array) -> Array:
    """The ``spread`` of one batch, at random among the first ``filled`` of a store."""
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
    slots = min(batches_that_fit(model), _MOST_BATCHES)

    def once(done: Array, carry: Any) -> Any:
        progress, store, loss = carry
        exploration = _EXPLORATION * jnp.maximum(1 - done / (_EXPLORING_SHARE * batches), 0)
        key = step_key(path_key, done)
        batch = collect(model, progress.params, forward, key, exploration)
        store = jax.tree.map(lambda old, new: old.at[done % slots].set(new), store, batch)
        data = model, store, jnp.minimum(done + 1, slots)
        progress = training.advance_traced(
            replayed, progress, data, update_key, schedule, jnp.asarray(_UPDATES_A_BATCH)
        )
        change = (negative_elbo(batch.log_weights) - loss) / (1 + 0.05 * done)
        return progress, store, loss + jnp.where(jnp.isfinite(change), change, 0)

    empty = jax.tree.map(lambda each: jnp.zeros((slots, *each.shape), each.dtype), shapes)
    progress, _, loss = jax.lax.fori_loop(0, batches, once, (progress, empty, jnp.zeros(())))
    return progress, loss
