"""Progressive distillation (Salimans and Ho 2022): the probability flow in a few network calls.

A student starts as a copy of its teacher, and learns to make two of the teacher's steps in one.
It then teaches a student of half as many steps. There are four departures from the paper.

- Pairs of points come from the teacher's own paths, at the data of the simulations, and not from
  noised parameters. That serves bridges too, whose marginals have no formula.
- The first teacher takes Heun steps of its flow, where the paper's takes many DDIM steps.
- A student's step is exact for the predictor's Gaussian, and is DDIM's for what its network adds.
- The loss is pseudo-Huber, and not squared.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion import flow, sde, training
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior.interpolants import Bridge, Noising, Straight
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.probability_flow import ProbabilityFlow
from dsbbench.diffusion.posterior.rows import checked, over_rows, shuffled

# A minibatch has so many groups of so many rows. The rows of a group take the same step.
_GROUPS, _ROWS = 16, 16
# A stage's lessons fill this many groups. A short training needs fewer new ones, and repeats them.
_ALL_GROUPS, _NEW_GROUPS_AN_UPDATE = 16_384, 4
# The flow takes at least the first number of steps, and its own student at least the second.
_FLOW_STEPS, _FIRST_STEPS = 32, 4
# Shares of the teacher's updates. The last student has the longest steps to learn.
_EARLY_SHARE, _LAST_SHARE = 1 / 3, 3 / 2
# A student gains from a high rate, but at 2e-2 it can diverge.
_RATE = 1.4e-2
# Errors count in units of the network's output, but no unit is below this share of the draws' sd.
_LEAST_UNIT = 0.02
# Larger errors count linearly. Squares favour a point between two modes.
_HUBER = 0.1


class Student(NamedTuple):
    """A predictor that has learned to jump between the rising ``times``, from last to first."""

    predictor: Predictor
    times: np.ndarray

    def ends(self, context: np.ndarray, key: Array) -> np.ndarray:
        """A draw in working coordinates for each row of the context."""
        starts = numpy_rng(key).standard_normal((len(context), self.predictor.dim))
        return checked(over_rows(partial(_student_path, self), starts, context)[:, 0])

    def to_state(self) -> dict[str, Any]:
        return {"predictor": self.predictor.to_state(), "times": self.times}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Student":
        return cls(Predictor.from_state(state["predictor"]), state["times"])


def students(
    backward: Predictor,
    forward: Predictor | None,
    context: np.ndarray,
    steps: int,
    teachers_updates: int,
    run: Run,
) -> Iterator[Student]:
    """Ever shorter students of the probability flow, of which the last takes ``steps``."""
    halvings = max(math.ceil(math.log2(_FIRST_STEPS / steps)), 0)
    count = steps * 2**halvings
    fine = _grid(backward, count * math.ceil(_FLOW_STEPS / count))
    teacher: Callable[..., Array] = partial(_flow_path, ProbabilityFlow(backward, forward, fine))
    predictor = backward
    for left in reversed(range(halvings + 1)):
        times = _grid(backward, steps * 2**left)
        updates = math.ceil((_EARLY_SHARE if left else _LAST_SHARE) * teachers_updates)
        lessons = _lessons(teacher, times, context, backward.dim, updates, run)
        schedule = training.Schedule(updates, _RATE)
        data = (predictor._replace(network={}), lessons)
        network, loss = training.train(_loss, predictor.network, data, run.next_key(), schedule)
        run.record(student_steps=len(times) - 1, student_loss=loss)
        predictor = predictor._replace(network=network)
        yield (student := Student(predictor, times))
        teacher = partial(_student_path, student)


def _grid(predictor: Predictor, steps: int) -> np.ndarray:
    """Of four steps, the last starts at a noise sd under 0.1, so that it can shape thin modes."""
    power = 2.5 if isinstance(predictor.path, Straight) else 5
    return as_float(sde.time_grid(float(predictor.path.horizon), steps, power))


class _Lessons(NamedTuple):
    """Groups of rows that the teacher took from ``x`` at time ``start`` to ``goal`` at ``end``."""

    start: Any
    end: Any
    x: Any
    goal: Any
    context: Any


def _lessons(
    teacher: Callable[..., Array],
    times: np.ndarray,
    context: np.ndarray,
    dim: int,
    updates: int,
    run: Run,
) -> _Lessons:
    rng, steps = np.random.default_rng(run.next_seed()), len(times) - 1
    bundles = math.ceil(min(_ALL_GROUPS, _NEW_GROUPS_AN_UPDATE * updates) / steps)
    context = context[shuffled(rng, len(context), bundles * _ROWS)]
    paths = checked(over_rows(teacher, rng.standard_normal((len(context), dim)), context))
    points = paths[:, :: (paths.shape[1] - 1) // steps].reshape(bundles, _ROWS, steps + 1, dim)
    bundle, step = np.divmod(np.arange(_ALL_GROUPS) % (bundles * steps), steps)
    rows = as_float(context).reshape(bundles, _ROWS, -1)[bundle]
    x, goal = points[bundle, :, step + 1], points[bundle, :, step]
    return _Lessons(times[step + 1], times[step], x, goal, rows)


def _loss(network: Params, data: tuple[Predictor, _Lessons], key: Array) -> Array:
    predictor, lessons = data
    first = jax.random.key_data(key)[0] % (len(lessons.start) - _GROUPS + 1)
    batch = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, _GROUPS), lessons)
    student = predictor._replace(network=network)
    reached, scale = jax.vmap(partial(_step, student))(
        batch.start, batch.end, batch.x, batch.context
    )
    errors = (reached - batch.goal) @ predictor.moments.axes
    floor = _LEAST_UNIT * jnp.sqrt(predictor.moments.near_variance)
    squares = jnp.mean((errors / jnp.maximum(scale, floor)[:, None]) ** 2, axis=-1)
    return jnp.mean(jnp.sqrt(squares + _HUBER**2) - _HUBER)


def _step(
    predictor: Predictor, start: Array, end: Array, x: Array, context: Array
) -> tuple[Array, Array]:
    """The rows at time ``end``, and how far one unit of the network's output moves each axis."""
    path, moments = predictor.path, predictor.moments
    standard, mean, sd = moments.condition(path.weights(start), x, context)
    added = predictor.near(context)(start, x) - mean @ moments.axes.T
    # A bridge's drift is the noising process's, given the near end.
    free = Noising(path.horizon) if isinstance(path, Bridge) else path
    (alpha, _, sigma), (next_alpha, _, next_sigma) = free.weights(start), free.weights(end)
    gain = next_alpha - alpha * next_sigma / sigma
    return _unstandardised(predictor, end, standard, context) + gain * added, gain * sd


def _unstandardised(predictor: Predictor, s: Array, standard: Array, context: Array) -> Array:
    """The points at time s that the predictor's Gaussian standardises to these."""
    moments, (alpha, beta, gamma) = predictor.moments, predictor.path.weights(s)
    near, far = jnp.split(context @ moments.slope + moments.intercept, 2, axis=-1)
    variance = alpha**2 * moments.near_variance + beta**2 * moments.far_variance + gamma**2
    sd = jnp.sqrt(variance + 2 * alpha * beta * moments.covariance)
    return (alpha * near + beta * far + sd * (standard @ moments.axes)) @ moments.axes.T


def _path(step: Callable[[Array, Array, Array], Array], x: Array, times: Any) -> Array:
    """Each row at each of the rising ``times``, as it goes down them from ``x`` at the last."""

    def onward(x: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        x = step(*ends, x).astype(x.dtype)
        return x, x

    earlier = jax.lax.scan(onward, x, (times[1:], times[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, x[None]]).swapaxes(0, 1)


@compiled
def _student_path(student: Student, x: Array, context: Array) -> Array:
    step = partial(_step, student.predictor, context=context)
    return _path(lambda start, end, x: step(start, end, x)[0], x, student.times)


@compiled
def _flow_path(ode: ProbabilityFlow, x: Array, context: Array) -> Array:
    velocity = ode.velocity(context)
    return _path(
        lambda start, end, x: flow.flow(velocity, x, jnp.stack([start, end])), x, ode.times
    )
