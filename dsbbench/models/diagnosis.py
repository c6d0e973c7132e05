"""The true cause and the remedy, where a user's density has a NaN gradient or undeclared bounds.

A method sees only that some numbers are not finite. These checks are outside its ledger and clocks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.budget import Track
from dsbbench.core.compilation import compiled
from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Method, Result
from dsbbench.core.problem import DensityProblem
from dsbbench.core.support import Box
from dsbbench.models.target import Target

_POINTS = 128
# Further below the best point than this, a NaN is an overflow that no sampler will meet.
_DEPTH = 50.0
_MOST_NAMES = 3
_GRADIENT_REMEDY = (
    "nansum and where hide a NaN from the value but not from the gradient, so drop or replace "
    "missing data and unsafe arguments before the arithmetic"
)


class _Readings(NamedTuple):
    values: np.ndarray
    nan_slopes: np.ndarray


def has_gradient(target: Target, track: Track, observation: int | None) -> bool:
    """Whether it offers a gradient that a method can use."""
    return "gradient" in target.offers(track) and not gradient_fault(target, track, observation)


def gradient_fault(target: Target, track: Track, observation: int | None) -> str | None:
    """Why no method can use the gradient, if it is NaN wherever the density was finite."""
    if not _is_users(target, track):
        return None
    if target.problem(track, observation).counted:
        host = getattr(target, "_log_density", None) or getattr(target, "log_likelihood", None)
        broken = np.array(getattr(host, "nan_slopes", ()), int)
    else:
        values, nan_slopes = _at_the_start(target, observation)
        finite = np.isfinite(values)
        broken = np.flatnonzero(nan_slopes[finite].all(axis=0) & finite.any())
    if not len(broken):
        return None
    return (
        f"the target's is NaN in {_names(target, broken)} although its log density is finite; "
        f"{_GRADIENT_REMEDY}"
    )


def remarks_on_density(
    target: Target, track: Track, observation: int | None, method: Method, result: Result | None
) -> list[str]:
    """What a method met in this density. ``result`` is None if it failed."""
    # The host's calls are the user's to count, so the harness makes none of its own.
    if not _is_users(target, track) or target.problem(track, observation).counted:
        return []
    if method.family == "control":
        return []
    start = readings = _at_the_start(target, observation)
    remarks = []
    if (zero := np.mean(start.values == -np.inf)) and _is_unbounded(target):
        remarks.append(
            f"the log density is not finite at {zero:.0%} of the initial law's draws; if it has "
            "bounds, declare them as the target's `support`, and every method will keep to them"
        )
    if result is not None:
        at_draws = _read(target, observation, _draws_with_weight(result))
        readings = _Readings(*map(np.concatenate, zip(start, at_draws, strict=True)))
        if outside := np.mean(at_draws.values == -np.inf):
            remarks.append(f"about {outside:.0%} of these draws lie where the density is zero")
    near = readings.values > readings.values.max() - _DEPTH
    broken = np.flatnonzero(readings.nan_slopes[near].any(axis=0))
    if len(broken) and "gradient" in method.needs:
        remarks.append(
            f"the gradient in {_names(target, broken)} is NaN at some points where the log density "
            f"is finite, which can mislead this method; {_GRADIENT_REMEDY}"
        )
    return remarks


@contextmanager
def explaining(
    target: Target, track: Track, observation: int | None, method: Method
) -> Iterator[None]:
    """Add to a method's failure what is amiss with the density, unless it has said so itself."""
    try:
        yield
    except MethodFailure as failure:
        if type(failure) is MethodFailure and "`support`" not in str(failure):
            remarks = remarks_on_density(target, track, observation, method, None)
            failure.args = ("; ".join([str(failure), *remarks]),)
        raise


def _is_users(target: Target, track: Track) -> bool:
    return track == "density" and target.family == "user"


def _is_unbounded(target: Target) -> bool:
    box = target.support
    return isinstance(box, Box) and bool(np.isinf([box.lower, box.upper]).all())


def _draws_with_weight(result: Result) -> np.ndarray:
    points = result.points
    if result.log_weights is not None:
        points = points[np.isfinite(result.log_weights)]
    return points[np.arange(_POINTS) * len(points) // _POINTS]


def _names(target: Target, coordinates: np.ndarray) -> str:
    one_to_one = target.support.free_dim == target.dim
    names = [target.parameters[i] if one_to_one else f"coordinate {i + 1}" for i in coordinates]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


@lru_cache(maxsize=16)
def _at_the_start(target: Target, observation: int | None) -> _Readings:
    return _read(target, observation, _initial_draws(target.problem("density", observation)))


def _read(target: Target, observation: int | None, points: Any) -> _Readings:
    problem, smooth = target.problem("density", observation), "gradient" in target.offers("density")
    return _Readings(*jax.device_get(_evaluate(problem, jnp.asarray(points, float), smooth)))


@compiled
def _initial_draws(problem: DensityProblem) -> Array:
    return problem.initial.sample(jax.random.key(0), _POINTS)


@compiled
def _evaluate(problem: DensityProblem, points: Array, smooth: bool) -> tuple[Array, Array]:
    if not smooth:
        return jax.vmap(problem.log_density)(points), jnp.zeros(points.shape, bool)
    values, slopes = jax.vmap(jax.value_and_grad(problem.log_density))(points)
    return values, jnp.isnan(slopes)
