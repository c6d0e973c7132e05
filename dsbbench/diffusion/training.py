"""Adam in one compiled loop, with a schedule, clipping, weight averaging and a guard on the loss.

The number of updates and the schedule are traced, so one compilation serves every budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
Tree = TypeVar("Tree")

_ADAM = optax.scale_by_adam(b2=0.99)
_MOST_SKIPPED = 0.5
_WORST_RISE = 100.0
# The guard judges this many losses at a time, and allows this multiple of their usual spread.
_WINDOW, _MARGIN = 32, 20.0
_SLOWING = 0.1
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


class Guard(NamedTuple):
    """What a training needs to notice that it is running away, and to go back.

    Attributes:
        losses: those of the current window of updates, of which ``seen`` have been made.
        level, spread: the median of the best window's losses, and its height above their quartile.
        first_spread: that of the first window that passed.
        sound: the averaged weights at the start of the last window that passed.
        pending: those at the start of the current window.
        slowing: multiplies the learning rate.
    """

    losses: Any
    seen: Any
    level: Any
    spread: Any
    first_spread: Any
    sound: Any
    pending: Any
    slowing: Any

    def for_new_data(self) -> "Guard":
        """Losses on other data say nothing of those to come."""
        unknown = as_float(np.inf)
        return self._replace(seen=np.zeros((), np.int32), level=unknown, first_spread=unknown)


class Progress(NamedTuple):
    """A training under way.

    Attributes:
        skipped: the updates that were not finite, or were undone.
        loss: a moving average over the last tenth of the updates.
    """

    layout: Layout
    weights: Any
    average: Any
    adam: Any
    done: Any
    skipped: Any
    usual_norm: Any
    first_loss: Any
    loss: Any
    guard: Guard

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
    losses, unknown = as_float(np.zeros(_WINDOW)), as_float(np.inf)
    guard = Guard(losses, count, unknown, unknown, unknown, weights, weights, as_float(1))
    return Progress(layout, weights, weights, adam, count, count, zero, zero, zero, guard)


def advance(
    loss: Loss, progress: Progress, data: Any, key: Array, schedule: Schedule, updates: int
) -> Progress:
    """Make the next ``updates`` of the schedule. One whose gradient is not finite is skipped."""
    progress = progress._replace(guard=progress.guard.for_new_data())
    traced = Schedule(*map(as_float, schedule))
    return advance_traced(loss, progress, data, key, traced, np.asarray(updates, np.int32))


def finish(progress: Progress) -> tuple[Params, float]:
    """The averaged weights and the recent loss, or a MethodFailure if training has diverged."""
    progress = jax.device_get(progress)
    done, skipped = int(progress.done), int(progress.skipped)
    first, last = float(progress.first_loss), float(progress.loss)
    if skipped > _MOST_SKIPPED * done:
        raise MethodFailure(
            f"training diverged: the loss ran away, or it or its gradient was not finite, in "
            f"{skipped:,} of {done:,} updates"
        )
    if not np.isfinite(progress.average).all():
        raise MethodFailure("training diverged: the network's weights are not finite")
    if not last <= first + _WORST_RISE * (1 + abs(first)):
        raise MethodFailure(f"training diverged: the loss rose from {first:.3g} to {last:.3g}")
    # A loss that is only an estimate can fall for ever, and nothing shows where that began.
    if last < first and progress.guard.spread > _MARGIN * (1 + progress.guard.first_spread):
        raise MethodFailure(
            f"training diverged: the loss fell wildly, from {first:.3g} to {last:.3g}"
        )
    return progress.layout.unflatten(progress.average), last


@compiled
def advance_traced(
    loss: Loss, progress: Progress, data: Any, key: Array, schedule: Schedule, updates: Array
) -> Progress:
    """``advance``, for use inside another compiled loop."""
    key = fast_key(key)

    def update(_: Array, now: Progress) -> Progress:
        value, gradient = jax.value_and_grad(loss)(now.params, data, step_key(key, now.done))
        value = value.astype(now.loss.dtype)
        stepped = _step(now, value, ravel_pytree(gradient)[0], schedule)
        finite = jnp.isfinite(value) & jnp.isfinite(stepped.usual_norm)
        kept = _either(finite, stepped, now._replace(skipped=now.skipped + 1))
        return _guarded(kept._replace(done=now.done + 1), jnp.where(finite, value, jnp.inf))

    return jax.lax.fori_loop(0, updates, update, progress)


def _guarded(now: Progress, value: Array) -> Progress:
    """Note a loss. After a window whose median ran away, go back and go on more slowly."""
    losses = jnp.where(jnp.arange(_WINDOW) == now.guard.seen, value, now.guard.losses)
    guard = now.guard._replace(losses=losses, seen=(now.guard.seen + 1) % _WINDOW)
    quartile, level = jnp.sort(guard.losses)[np.array([_WINDOW // 4, _WINDOW // 2])]
    # Until a window has passed, all that is known is the loss of the weights that began this one.
    first, known, spread = guard.losses[0], jnp.isfinite(guard.level), level - quartile
    usual, noise = _either(known, (guard.level, guard.spread), (first, jnp.abs(first)))
    passes = level < usual + _MARGIN * (1 + noise)

    passed = _either(level < guard.level, guard._replace(level=level, spread=spread), guard)
    first_spread = jnp.where(jnp.isinf(guard.first_spread), spread, guard.first_spread)
    passed = passed._replace(first_spread=first_spread, sound=guard.pending, pending=now.average)
    back = now._replace(
        weights=guard.sound,
        average=guard.sound,
        adam=jax.tree.map(jnp.zeros_like, now.adam),
        skipped=now.skipped + jnp.isfinite(guard.losses).sum(dtype=now.skipped.dtype),
        usual_norm=jnp.zeros_like(now.usual_norm),
        loss=jnp.where(known, guard.level, now.first_loss),
        # The level is learned afresh, since a store of paths may still hold wild ones.
        guard=guard._replace(level=jnp.inf, pending=guard.sound, slowing=_SLOWING * guard.slowing),
    )
    judged = _either(passes, now._replace(guard=passed), back)
    return _either(guard.seen == 0, judged, now._replace(guard=guard))


def _either(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def _step(now: Progress, value: Array, gradient: Array, schedule: Schedule) -> Progress:
    taken = (now.done - now.skipped).astype(value.dtype)
    norm = jnp.linalg.norm(gradient)
    usual = jnp.where(now.usual_norm > 0, now.usual_norm, norm)
    shrink = jnp.where(norm > schedule.clip * usual, schedule.clip * usual / norm, 1)
    direction, adam = _ADAM.update(shrink * gradient, now.adam)
    share = (now.done.astype(value.dtype) + 1) / schedule.updates
    decay = schedule.final_rate + (1 - schedule.final_rate) * (1 + jnp.cos(jnp.pi * share)) / 2
    rate = now.guard.slowing * schedule.rate * jnp.minimum(20 * share, 1) * decay
    weights = now.weights - rate * (direction + schedule.weight_decay * now.weights)
    return now._replace(
        weights=weights,
        average=now.average + (weights - now.average) / (1 + schedule.averaging * taken),
        adam=adam,
        usual_norm=0.9 * usual + 0.1 * shrink * norm,
        first_loss=jnp.where(taken == 0, value, now.first_loss),
        loss=now.loss + (value - now.loss) / (1 + 0.1 * taken),
    )
