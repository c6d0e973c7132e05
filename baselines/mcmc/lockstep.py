"""Markov chains side by side, in one call that spends the same on each and thins as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.tempering.starts import finite_slope, times

from .chain_runner import FIRST_STEP_SIZE, Kernel, Setting, Step, Stretch, average

# The chains keep at least this many states between them, so one program serves most stretches.
_STATES = 8192
_LARGEST_ALLOWANCE = 2**31 - 1


class Frames(NamedTuple):
    """Each chain's coordinates u, in which x = anchor + factor u."""

    problem: DensityProblem
    anchors: Array
    factor: Array

    def points(self, positions: Array) -> Array:
        return self.anchors + jax.vmap(times, (None, 0))(self.factor, positions)

    def each(self, function: Callable[..., Any], key: Array, *rows: Any) -> Any:
        """``function(key, log_density, *row)`` for each chain, with its own key and density."""

        def one(anchor: Array, key: Array, *row: Any) -> Any:
            def log_density(position: Array) -> Array:
                return self.problem.log_density(finite_slope(anchor + times(self.factor, position)))

            return function(key, log_density, *row)

        return jax.vmap(one)(self.anchors, jax.random.split(key, len(self.anchors)), *rows)


class TeamKernel(eqx.Module):
    """Moves all the chains at once, and tunes itself. Its state is a ``Kernel``'s, by rows."""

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
        self, key: Array, frames: Frames, state: Any, tuner: Any, setting: Setting, left: Array
    ) -> tuple[Step, Any]:
        """A step, and the tuner after it. Every chain pays its one cost, of at most ``left``."""
        raise NotImplementedError

    def tuned(self, tuner: Any) -> Array:
        """The logs that the tuner has settled on."""
        raise NotImplementedError

    def regrouped(self, points: np.ndarray, stretches: list[Stretch]) -> np.ndarray:
        """Where the chains go on from, after these stretches of warm-up."""
        return points


class Independent(TeamKernel):
    """Chains that tune a step size each, as they do alone. The kernel's cost must be fixed."""

    kernel: Kernel

    @property
    def least_cost(self) -> int:
        return self.kernel.least_cost

    def untuned(self, chains: int) -> np.ndarray:
        return np.full(chains, np.log(FIRST_STEP_SIZE))

    def init(self, key: Array, frames: Frames, logs: Array) -> tuple[Any, Any]:
        state = frames.each(self.kernel.init, key, jnp.zeros_like(frames.anchors))
        return state, (logs, logs, jnp.zeros_like(logs), jnp.zeros(len(logs), int), logs)

    def step(
        self, key: Array, frames: Frames, state: Any, tuner: Any, setting: Setting, left: Array
    ) -> tuple[Step, Any]:
        def one(key: Array, log_density: Any, state: Any, averager: Any) -> tuple[Step, Any]:
            most = jnp.minimum(setting.most, left)
            now = setting._replace(step_size=jnp.exp(averager[0]), most=most)
            step = self.kernel.step(key, log_density, state, now)
            return step, where(step.ended, average(step.error, averager), averager)

        step, tuner = frames.each(one, key, state, tuner)
        return step._replace(cost=self.least_cost), tuner

    def tuned(self, tuner: Any) -> Array:
        return tuner[1]


@dataclass
class Team:
    """The chains' places, and the logs of what their kernel tunes."""

    kernel: TeamKernel
    points: np.ndarray
    logs: np.ndarray

    def run(
        self,
        problem: DensityProblem,
        run: Run,
        factor: np.ndarray,
        setting: Setting,
        *,
        evaluations: int,
        rows: int,
        adapt: bool,
    ) -> list[Stretch]:
        """Spend ``evaluations`` on each chain, and keep ``rows`` of its states or more."""
        room = 2 * max(rows, _STATES // len(self.points))
        allowance = min(evaluations, _LARGEST_ALLOWANCE)
        inputs = jax.tree.map(
            np.asarray, (self.points, factor, setting, self.logs, allowance, adapt)
        )
        store, self.points, logs, spent, counts = jax.device_get(
            _advance(problem, self.kernel, run.next_key(), room, *inputs)
        )
        run.charge(len(self.points) * int(spent))
        self.logs = np.clip(logs, -60, 60).astype(float)
        stretches = []
        for own, made, stride, diverged in zip(store, *counts, strict=True):
            points, positions, slopes = own[: made // stride].swapaxes(0, 1)
            stretches.append(Stretch(points, positions, slopes, int(made), int(diverged)))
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
    kernel: TeamKernel,
    key: Array,
    room: int,
    anchors: Array,
    factor: Array,
    setting: Setting,
    logs: Array,
    allowance: Array,
    adapt: Array,
) -> Any:
    """Steps, until the allowance is spent. A chain whose store fills drops every other state."""
    frames, chains = Frames(problem, anchors, factor), jnp.arange(len(anchors))

    def can_pay(now: _Progress) -> Array:
        return now.spent <= allowance - kernel.least_cost

    def is_full(now: _Progress) -> Array:
        return now.made // now.stride == room

    def move(now: _Progress) -> _Progress:
        own_key, left = step_key(key, now.steps), allowance - now.spent
        step, tuner = kernel.step(own_key, frames, now.state, now.tuner, setting, left)
        position, slope = step.state.position, step.state.logdensity_grad
        row = jnp.stack([frames.points(position), position, slope], axis=1)
        return _Progress(
            step.state,
            where(adapt, tuner, now.tuner),
            # Unless told that they differ, a deterministic GPU writes the places one by one.
            now.store.at[chains, now.made // now.stride].set(row, unique_indices=True),
            now.steps + 1,
            now.spent + step.cost,
            now.made + step.ended,
            now.stride,
            now.diverged + step.diverged,
        )

    def fill_and_thin(now: _Progress) -> _Progress:
        now = jax.lax.while_loop(lambda x: can_pay(x) & ~is_full(x).any(), move, now)
        full, halved = is_full(now), jnp.concatenate(2 * [now.store[:, 1::2]], axis=1)
        store = jnp.where(full[:, None, None, None], halved, now.store)
        return now._replace(store=store, stride=jnp.where(full, 2 * now.stride, now.stride))

    key, first_key = jax.random.split(fast_key(key))
    state, tuner = kernel.init(first_key, frames, logs)
    store, none = jnp.zeros((len(anchors), room, 3, problem.dim)), jnp.zeros_like(chains)
    first = _Progress(state, tuner, store, 0, 1, none, none + 1, none)
    last = jax.lax.while_loop(can_pay, fill_and_thin, first)
    points, counts = frames.points(last.state.position), (last.made, last.stride, last.diverged)
    return last.store, points, kernel.tuned(last.tuner), last.spent, counts
