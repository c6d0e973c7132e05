"""Adam in one compiled loop, with a schedule, clipping, weight averaging and a divergence check.

The number of updates and the schedule are traced, so one compilation serves every budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import MethodFailure
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.diffusion.flat import Layout, flatten
from dsbbench.diffusion.networks import Params, as_float

# loss(params, data, key) is a module-level function; ``data`` is any pytree, static leaves allowed.
Loss = Callable[[Params, Any, Array], Array]

_ADAM = optax.scale_by_adam(b2=0.99)
_MOST_SKIPPED = 0.25
_WORST_RISE = 100.0
_unflatten = jax.jit(Layout.unflatten)


class Schedule(NamedTuple):
    """How to train.

    Attributes:
        updates: the length of the whole training.
        rate: the peak learning rate, reached after the first twentieth of the updates.
        final_rate: the share of it that is left at the end of a cosine decay.
        averaging: the weights returned are a moving average over about this share of the updates
            so far. Zero returns the last weights.
        clip: a gradient is cut to this multiple of the recent gradients' norm.
        weight_decay: as in AdamW.
    """

    updates: Any
    rate: Any = 3e-3
    final_rate: Any = 0.02
    averaging: Any = 0.05
    clip: Any = 3.0
    weight_decay: Any = 0.0


class Progress(NamedTuple):
    """A training under way. ``loss`` is a moving average over the last tenth of the updates."""

    layout: Layout
    weights: Any
    average: Any
    adam: Any
    done: Any
    skipped: Any
    usual_norm: Any
    first_loss: Any
    loss: Any

    @property
    def params(self) -> Params:
        return _unflatten(self.layout, self.weights)

    @property
    def averaged(self) -> Params:
        return _unflatten(self.layout, self.average)


def train(
    loss: Loss, params: Params, data: Any, key: Array, schedule: Schedule
) -> tuple[Params, float]:
    """The averaged weights and the final loss. ``loss`` is computed exactly once per update."""
    return finish(advance(loss, start(params), data, key, schedule, schedule.updates))


def start(params: Params) -> Progress:
    """For a training in stages, such as one that validates: ``start``, ``advance``, ``finish``."""
    weights, layout = flatten(params)
    count, zero, zeros = np.zeros((), np.int32), as_float(0), np.zeros_like(weights)
    adam = optax.ScaleByAdamState(count, zeros, zeros)
    return Progress(layout, weights, weights, adam, count, count, zero, zero, zero)


def advance(
    loss: Loss, progress: Progress, data: Any, key: Array, schedule: Schedule, updates: int
) -> Progress:
    """Make the next ``updates`` of the schedule. One whose gradient is not finite is skipped."""
    traced = Schedule(*map(as_float, schedule))
    return advance_traced(loss, progress, data, key, traced, np.asarray(updates, np.int32))


def finish(progress: Progress) -> tuple[Params, float]:
    """The averaged weights and the recent loss, or a MethodFailure if training has diverged."""
    progress = jax.device_get(progress)
    done, skipped = int(progress.done), int(progress.skipped)
    first, last = float(progress.first_loss), float(progress.loss)
    if skipped > _MOST_SKIPPED * done:
        raise MethodFailure(
            f"training diverged: the loss or its gradient was not finite in {skipped:,} of "
            f"{done:,} updates"
        )
    if not np.isfinite(progress.average).all():
        raise MethodFailure("training diverged: the network's weights are not finite")
    if not last <= first + _WORST_RISE * (1 + abs(first)):
        raise MethodFailure(f"training diverged: the loss rose from {first:.3g} to {last:.3g}")
    return progress.layout.unflatten(progress.average), last


@compiled
def advance_traced(
    loss: Loss, progress: Progress, data: Any, key: Array, schedule: Schedule, updates: Array
) -> Progress:
    """``advance``, for use inside another compiled loop."""
    key = fast_key(key)

    def update(_: Array, now: Progress) -> Progress:
        value, gradient = jax.value_and_grad(loss)(now.params, data, step_key(key, now.done))
        stepped = _step(now, value.astype(now.loss.dtype), ravel_pytree(gradient)[0], schedule)
        sound = jnp.isfinite(value) & jnp.isfinite(stepped.usual_norm)
        unmoved = now._replace(skipped=now.skipped + 1)
        kept = jax.tree.map(lambda new, old: jnp.where(sound, new, old), stepped, unmoved)
        return kept._replace(done=now.done + 1)

    return jax.lax.fori_loop(0, updates, update, progress)


def _step(now: Progress, value: Array, gradient: Array, schedule: Schedule) -> Progress:
    taken = (now.done - now.skipped).astype(value.dtype)
    norm = jnp.linalg.norm(gradient)
    usual = jnp.where(now.usual_norm > 0, now.usual_norm, norm)
    shrink = jnp.where(norm > schedule.clip * usual, schedule.clip * usual / norm, 1)
    direction, adam = _ADAM.update(shrink * gradient, now.adam)
    share = (now.done.astype(value.dtype) + 1) / schedule.updates
    decay = schedule.final_rate + (1 - schedule.final_rate) * (1 + jnp.cos(jnp.pi * share)) / 2
    rate = schedule.rate * jnp.minimum(20 * share, 1) * decay
    weights = now.weights - rate * (direction + schedule.weight_decay * now.weights)
    return now._replace(
        weights=weights,
        average=now.average + (weights - now.average) / (1 + schedule.averaging * taken),
        adam=adam,
        usual_norm=0.9 * usual + 0.1 * shrink * norm,
        first_loss=jnp.where(taken == 0, value, now.first_loss),
        loss=now.loss + (value - now.loss) / (1 + 0.1 * taken),
    )
