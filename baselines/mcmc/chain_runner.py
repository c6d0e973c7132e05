"""Markov chains side by side, in one call that spends the same on each and thins as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import dual_averaging

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.tempering.starts import finite_slope, times

FIRST_STEP_SIZE = 0.25
# The chains keep this many states between them, or more, so one program serves most stretches.
_STATES, _STATES_IF_LARGE, _LARGE_DIM = 8192, 2048, 256
_LARGEST_ALLOWANCE = 2**31 - 1
_, _average = dual_averaging()


class Point(NamedTuple):
    """The fields that every kernel's state has."""

    position: Array
    logdensity: Array
    logdensity_grad: Array


class Step(NamedTuple):
    """A transition, or a part of one unless it has ``ended``. ``cost`` is that of one chain."""

    state: Any
    cost: Any
    diverged: Any = False
    ended: Any = True


class Setting(NamedTuple):
    """What a transition runs with.

    Attributes:
        factor: a root of the inverse mass matrix, or its diagonal.
        aim: the acceptance rate or energy error that tuning seeks.
        radius: the root of the summed variances, in the kernel's coordinates.
        most: the evaluations that one transition may make.
        left: those that a chain can still pay for.
    """

    factor: Any
    aim: Any
    radius: Any = 1.0
    most: Any = _LARGEST_ALLOWANCE
    left: Any = _LARGEST_ALLOWANCE

    @property
    def affordable(self) -> Array:
        return jnp.minimum(self.most, self.left)


class Frames(NamedTuple):
    """Each chain's coordinates u, in which x = anchor + factor u."""

    problem: DensityProblem
    anchors: Array
    factor: Array

    def points(self, positions: Array) -> Array:
        return self.anchors + jax.vmap(times, (None, 0))(self.factor, positions)

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """``function(log_density, *row)`` for each chain, with its own density."""

        def one(anchor: Array, *row: Any) -> Any:
            def log_density(position: Array) -> Array:
                return self.problem.log_density(finite_slope(anchor + times(self.factor, position)))

            return function(log_density, *row)

        return jax.vmap(one)(self.anchors, *rows)

    def keys(self, key: Array) -> Array:
        return jax.random.split(key, len(self.anchors))

    def at_anchors(self) -> Point:
        """For one evaluation a chain."""
        origins = jnp.zeros_like(self.anchors)
        return Point(
            origins, *self.each(lambda density, u: jax.value_and_grad(density)(u), origins)
        )


class Stretch(NamedTuple):
    """Evenly thinned states of one chain. Positions and slopes are in the kernel's coordinates."""

    points: np.ndarray
    heights: np.ndarray
    positions: np.ndarray
    slopes: np.ndarray
    transitions: int
    divergences: int


class Kernel(eqx.Module):
    """Moves all the chains at once with unit mass, and tunes itself. A state has a row for each."""

    @property
    def least_cost(self) -> int:
        return 1

    def untuned(self, chains: int) -> np.ndarray:
        """The logs of what is tuned, before any warm-up."""
        raise NotImplementedError

    def init(self, key: Array, frames: Frames, logs: Array) -> tuple[Any, Any]:
        """The state at the anchors, for one evaluation each, and a tuner set to ``logs``."""
        raise NotImplementedError

    def step(
        self, key: Array, frames: Frames, state: Any, tuner: Any, setting: Setting
    ) -> tuple[Step, Any]:
        """A step, and the tuner after it."""
        raise NotImplementedError

    def tuned(self, tuner: Any) -> Array:
        """The logs that the tuner has settled on."""
        raise NotImplementedError

    def regrouped(self, points: np.ndarray, stretches: list[Stretch]) -> np.ndarray:
        """Where the chains go on from, after these stretches of warm-up."""
        return points


class Independent(Kernel):
    """Chains that tune a step size each, by dual averaging."""

    def start(self, key: Array, frames: Frames) -> Any:
        return frames.at_anchors()

    def move(
        self, key: Array, frames: Frames, state: Any, step_sizes: Array, setting: Setting
    ) -> tuple[Step, Array]:
        """A step, and each chain's error, which is positive where its step size should shrink."""
        raise NotImplementedError

    def untuned(self, chains: int) -> np.ndarray:
        return np.full(chains, np.log(FIRST_STEP_SIZE))

    def init(self, key: Array, frames: Frames, logs: Array) -> tuple[Any, Any]:
        counts = jnp.zeros(len(logs), int)
        return self.start(key, frames), (logs, logs, jnp.zeros_like(logs), counts, logs)

    def step(
        self, key: Array, frames: Frames, state: Any, tuner: Any, setting: Setting
    ) -> tuple[Step, Any]:
        step, errors = self.move(key, frames, state, jnp.exp(tuner[0]), setting)
        return step, where(step.ended, _average(errors, tuner), tuner)

    def tuned(self, tuner: Any) -> Array:
        return tuner[1]


@dataclass
class Chains:
    """The chains' places, and the logs of what their kernel tunes."""

    kernel: Kernel
    points: np.ndarray
    logs: np.ndarray
    setting: Setting

    def run(
        self, problem: DensityProblem, run: Run, evaluations: int, *, rows: int = 1, adapt: bool
    ) -> list[Stretch]:
        """Spend ``evaluations`` on each chain, and keep ``rows`` of its states or more."""
        count, dim = self.points.shape
        room = 2 * max(rows, (_STATES if dim <= _LARGE_DIM else _STATES_IF_LARGE) // count)
        allowance = min(evaluations, _LARGEST_ALLOWANCE)
        inputs = jax.tree.map(np.asarray, (self.points, self.setting, self.logs, allowance, adapt))
        store, self.points, logs, spent, counts = jax.device_get(
            _advance(problem, self.kernel, run.next_key(), room, *inputs)
        )
        run.charge(count * int(spent))
        self.logs = np.clip(logs, -60, 60).astype(float)
        stretches = []
        for own, made, stride, diverged in zip(store, *counts, strict=True):
            heights, points, positions, slopes = np.split(
                own[: made // stride], [1, 1 + dim, 1 + 2 * dim], axis=1
            )
            stretches.append(
                Stretch(points, heights[:, 0], positions, slopes, int(made), int(diverged))
            )
        if adapt:
            self.points = self.kernel.regrouped(self.points, stretches)
        return stretches


def where(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class _Progress(NamedTuple):
    state: Any
    tuner: Any
    store: Array
    steps: Any
    spent: Any
    made: Array
    stride: Array
    diverged: Array


@compiled
def _advance(
    problem: DensityProblem,
    kernel: Kernel,
    key: Array,
    room: int,
    anchors: Array,
    setting: Setting,
    logs: Array,
    allowance: Array,
    adapt: Array,
) -> Any:
    """Steps, until the allowance is spent. A chain whose store fills drops every other state.

    Its stride counts transitions. To count their cost would favour the ends of long trajectories.
    """
    frames, chains = Frames(problem, anchors, setting.factor), jnp.arange(len(anchors))

    def row(state: Any) -> Array:
        return jnp.hstack([state.logdensity[:, None], state.position, state.logdensity_grad])

    def can_pay(now: _Progress) -> Array:
        return now.spent <= allowance - kernel.least_cost

    def is_full(now: _Progress) -> Array:
        return jax.lax.div(now.made, now.stride) == room

    def move(now: _Progress) -> _Progress:
        within = setting._replace(left=allowance - now.spent)
        step, tuner = kernel.step(step_key(key, now.steps), frames, now.state, now.tuner, within)
        # Unless told that they differ, a deterministic GPU writes the places one by one.
        places = now.store.at[chains, jax.lax.div(now.made, now.stride)]
        return _Progress(
            step.state,
            where(adapt, tuner, now.tuner),
            places.set(row(step.state), unique_indices=True, mode="promise_in_bounds"),
            now.steps + 1,
            now.spent + step.cost,
            now.made + step.ended,
            now.stride,
            now.diverged + step.diverged,
        )

    def fill_and_thin(now: _Progress) -> _Progress:
        now = jax.lax.while_loop(lambda x: can_pay(x) & ~is_full(x).any(), move, now)
        full, halved = is_full(now), jnp.concatenate(2 * [now.store[:, 1::2]], axis=1)
        store = jnp.where(full[:, None, None], halved, now.store)
        return now._replace(store=store, stride=jnp.where(full, 2 * now.stride, now.stride))

    key, first_key = jax.random.split(fast_key(key))
    state, tuner = kernel.init(first_key, frames, logs)
    store, none = jnp.zeros((len(anchors), room, row(state).shape[1])), jnp.zeros_like(chains)
    first = _Progress(state, tuner, store, 0, 1, none, none + 1, none)
    last = jax.lax.while_loop(can_pay, fill_and_thin, first)
    heights, positions, slopes = jnp.split(last.store, [1, 1 + problem.dim], axis=2)
    points = jax.vmap(frames.points, 1, 1)(positions)
    store = jnp.concatenate([heights, points, positions, slopes], axis=2)
    ends, counts = frames.points(last.state.position), (last.made, last.stride, last.diverged)
    return store, ends, kernel.tuned(last.tuner), last.spent, counts
