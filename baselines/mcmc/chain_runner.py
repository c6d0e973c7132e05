"""Markov chains run one after another, each stopped by its cost and thinned as it goes."""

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

_ROWS = 256
_LARGEST_CALL = 2**30
FIRST_STEP_SIZE = 0.25
_, average = dual_averaging()


class Step(NamedTuple):
    """A transition, or a part of one unless it has ``ended``.

    Attributes:
        error: positive where the step size should shrink.
    """

    state: Any
    cost: Any
    error: Any
    diverged: Any = False
    ended: Any = True


class Setting(NamedTuple):
    """What a transition runs with.

    Attributes:
        aim: the acceptance rate or energy error that tuning seeks.
        radius: the root of the summed variances, in the kernel's coordinates.
        most: the evaluations that one transition may make.
    """

    step_size: Any
    aim: Any
    radius: Any
    most: Any


class Kernel(eqx.Module):
    """A transition with unit mass. Its state has a ``position`` and a ``logdensity_grad``."""

    least_cost: int = eqx.field(static=True, default=1)

    def init(self, key: Array, log_density: Any, position: Array) -> Any:
        """The state at ``position``, for one evaluation."""
        raise NotImplementedError

    def step(self, key: Array, log_density: Any, state: Any, setting: Setting) -> Step:
        raise NotImplementedError


class Stretch(NamedTuple):
    """Evenly thinned states of one chain: as points, and in the kernel's coordinates."""

    points: np.ndarray
    positions: np.ndarray
    slopes: np.ndarray
    transitions: int
    divergences: int


@dataclass
class Chain:
    """A chain's place and step size. It moves in the coordinates u of x = point + factor u."""

    kernel: Kernel
    point: np.ndarray
    step_size: float = FIRST_STEP_SIZE

    @property
    def points(self) -> np.ndarray:
        return self.point[None]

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
        """Spend ``evaluations``, and keep at least ``rows`` states if it makes that many.

        The stride doubles whenever the store fills. It counts transitions and not their cost,
        which would favour states that follow long trajectories.
        """
        real = jax.dtypes.canonicalize_dtype(float)
        zero, log_step = np.zeros((), real), np.asarray(np.log(self.step_size), real)
        averager = (log_step, log_step, zero, np.zeros((), np.int32), log_step)
        kept, origin = np.empty((0, 3, problem.dim), real), np.zeros(problem.dim, real)
        stop, stride, transitions, divergences = run.remaining - evaluations, 1, 0, 0
        while run.remaining - stop > self.kernel.least_cost:
            allowance = min(run.remaining - stop, _LARGEST_CALL)
            inputs = (self.point, factor, setting, averager, stride, allowance, adapt)
            store, last, averager, counts = jax.device_get(
                _advance(problem, self.kernel, run.next_key(), *jax.tree.map(np.asarray, inputs))
            )
            spent, made, diverged = map(int, counts)
            run.charge(spent)
            transitions, divergences = transitions + made, divergences + diverged
            kept = np.concatenate([kept, store[: made // stride]])
            kept[len(kept) - made // stride :, 1] += origin
            self.point, origin = last[0], origin + last[1]
            if len(kept) >= 4 * rows:
                kept, stride = kept[1::2], 2 * stride
        self.step_size = float(np.exp(np.clip(averager[1], -60, 60)))
        return [Stretch(kept[:, 0], kept[:, 1], kept[:, 2], transitions, divergences)]


@compiled
def _advance(
    problem: DensityProblem,
    kernel: Kernel,
    key: Array,
    anchor: Array,
    factor: Array,
    setting: Setting,
    averager: Any,
    stride: Array,
    allowance: Array,
    adapt: Array,
) -> Any:
    """Transitions, until the store is full or the allowance is spent."""

    def log_density(position: Array) -> Array:
        return problem.log_density(finite_slope(anchor + times(factor, position)))

    def row(state: Any) -> Array:
        point = anchor + times(factor, state.position)
        return jnp.stack([point, state.position, state.logdensity_grad])

    def can_go_on(carry: Any) -> Array:
        spent, made, _ = carry[-1]
        return (spent + kernel.least_cost <= allowance) & (made // stride < _ROWS)

    def transition(carry: Any) -> Any:
        state, store, averager, (spent, made, diverged) = carry
        now = setting._replace(
            step_size=jnp.exp(averager[0]), most=jnp.minimum(setting.most, allowance - spent)
        )
        step = kernel.step(step_key(key, made), log_density, state, now)
        averager = jax.tree.map(
            lambda new, old: jnp.where(adapt, new, old), average(step.error, averager), averager
        )
        store = store.at[made // stride].set(row(step.state))
        return step.state, store, averager, (spent + step.cost, made + 1, diverged + step.diverged)

    key, first_key = jax.random.split(fast_key(key))
    first = kernel.init(first_key, log_density, jnp.zeros_like(anchor))
    store = jnp.zeros((_ROWS, 3, problem.dim))
    state, store, averager, counts = jax.lax.while_loop(
        can_go_on, transition, (first, store, averager, (1, 0, 0))
    )
    return store, row(state), averager, counts
