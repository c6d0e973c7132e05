"""Training from a buffer of recent paths, so that an evaluation serves several updates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.diffusion import training
from dsbbench.diffusion.density.annealed.langevin import Annealing, Piece, take
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Progress, Schedule

# (annealing, params, tuning, key, paths) -> the paths' pieces, and the tuning for the next batch.
Collect = Callable[[Annealing, Params, Any, Array, int], tuple[Piece, Any]]
PathLoss = Callable[[Params, Annealing, Piece], Array]

_MOST_BATCHES, _MOST_NUMBERS = 4, 2**24


class Lessons(NamedTuple):
    """The sizes of a training, and its peak learning rate.

    Attributes:
        batches: how many are simulated, each of ``batch`` paths.
        updates: how many follow each batch, each on ``rows`` paths from the last few batches.
    """

    batches: Any
    batch: int
    updates: Any
    rows: int
    rate: Any


def train(
    collect: Collect,
    loss: PathLoss,
    annealing: Annealing,
    untrained: tuple[Params, Any],
    key: Array,
    lessons: Lessons,
) -> tuple[Params, Any]:
    """The averaged weights and the last tuning."""
    if lessons.batches == 0:
        return untrained
    schedule = Schedule(*map(as_float, Schedule(lessons.batches * lessons.updates, lessons.rate)))
    batches, updates = np.asarray([lessons.batches, lessons.updates], np.int32)
    traced = lessons._replace(batches=batches, updates=updates, rate=schedule.rate)
    begun = training.start(untrained[0]), untrained[1]
    progress, tuning = _train(collect, loss, annealing, begun, key, traced, schedule)
    return training.finish(progress)[0], jax.device_get(tuning)


def _replayed(
    params: Params, data: tuple[PathLoss, Annealing, Piece, Array, int], key: Array
) -> Array:
    loss, annealing, store, filled, rows = data
    return loss(params, annealing, take(store, jax.random.randint(key, (rows,), 0, filled)))


@compiled
def _train(
    collect: Collect,
    loss: PathLoss,
    annealing: Annealing,
    begun: tuple[Progress, Any],
    key: Array,
    lessons: Lessons,
    schedule: Schedule,
) -> tuple[Progress, Any]:
    path_key, update_key = jax.random.split(fast_key(key))

    @jax.jit
    def new_paths(params: Params, tuning: Any, key: Array) -> tuple[Piece, Any]:
        pieces, tuning = collect(annealing, params, tuning, key, lessons.batch)
        return jax.tree.map(lambda field: jnp.moveaxis(field, 2, 0), pieces), tuning

    shapes = new_paths.eval_shape(begun[0].params, begun[1], path_key)[0]
    room = lessons.batch * int(np.clip(_MOST_NUMBERS // shapes.states.z.size, 1, _MOST_BATCHES))

    def once(done: Array, carry: Any) -> Any:
        progress, tuning, store = carry
        new, tuning = new_paths(progress.params, tuning, step_key(path_key, done))
        row = done * lessons.batch % room
        store = jax.tree.map(
            lambda old, fresh: jax.lax.dynamic_update_slice_in_dim(old, fresh, row, 0), store, new
        )
        data = loss, annealing, store, jnp.minimum((done + 1) * lessons.batch, room), lessons.rows
        progress = training.advance_traced(
            _replayed, progress, data, update_key, schedule, lessons.updates
        )
        return progress, tuning, store

    empty = jax.tree.map(lambda each: jnp.zeros((room, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(0, lessons.batches, once, (*begun, empty))[:2]
