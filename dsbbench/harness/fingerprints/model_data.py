"""The numbers inside a user's model, which it may have read from any file."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from dsbbench.core.budget import Track
from dsbbench.harness.fingerprints.live_objects import Structure
from dsbbench.models.target import Target

_POINTS = 8
# Fewer than the precision holds, so that another processor's rounding seldom shows.
_DIGITS = {"float32": 5, "float64": 10}
_DIGITS_OF_POINTS = 3


def data_digest(target: Target) -> str:
    """A hash of the observations, the known answer, and the program that JAX traces.

    Where the model runs on the host and cannot be traced, its values at a few points stand in.
    """
    numbers = [getattr(target, name, None) for name in ("observations", "exchangeable_rows")]
    reference = target.reference()
    if reference.sample is not None:
        draw = partial(reference.sample, jax.random.key(0), _POINTS)
        numbers += [reference.log_z, _if_repeatable(draw, _DIGITS_OF_POINTS)]
    elif reference.stored is None:
        numbers.append(reference.log_z)
    for track in target.tracks:
        problem, program = target.problem(track), _traced(target, track)
        numbers += _constants(program)
        steps = re.sub("0x[0-9a-f]+", "", str(program))
        if target.counted or "callback" in steps:
            numbers.append(_if_repeatable(_trial(problem, track), _DIGITS[target.precision]))
        else:
            numbers.append(steps)
    return Structure(numbers).digest


def holds_float32(target: Target) -> bool:
    """Whether a model in float64 has arrays that float32 rounded as they were made."""
    constants = (x for track in target.tracks for x in _constants(_traced(target, track)))
    return any(getattr(each, "dtype", None) == np.float32 for each in constants)


def _traced(target: Target, track: Track) -> Any:
    problem: Any = target.problem(track)
    if track == "density":
        return jax.make_jaxpr(problem.log_density)(np.zeros(problem.dim))
    return jax.make_jaxpr(problem.simulate_joint)(jax.random.key(0))


def _trial(problem: Any, track: str) -> Callable[[], Any]:
    keys = jax.random.split(jax.random.key(0), _POINTS)
    if track != "density" and not problem.counted:
        return partial(jax.jit(jax.vmap(lambda key: problem.simulate_joint(key)[1])), keys)
    drawn = jax.jit(problem.initial.sample, static_argnums=1)(jax.random.key(0), _POINTS)
    points = jnp.asarray(np.array(_rounded(drawn, _DIGITS_OF_POINTS), float).reshape(drawn.shape))
    if track == "density":
        return partial(jax.jit(jax.vmap(problem.log_density)), points)
    return partial(jax.jit(jax.vmap(problem.simulate)), keys, points)


def _if_repeatable(call: Callable[[], Any], digits: int) -> list[str] | None:
    """A model with noise of its own, or one that raises here, has no values to be known by."""
    try:
        first, second = (_rounded(call(), digits) for _ in range(2))
    except Exception:
        return None
    return first if first == second else None


def _rounded(values: Any, digits: int) -> list[str]:
    return [f"{value:.{digits}g}" for value in np.asarray(values, float).ravel()]


def _constants(program: Any) -> Iterator[Any]:
    """Those of the programs within it too: a compiled function keeps its own."""
    yield from getattr(program, "consts", ())
    for step in program.eqns:
        yield from (np.asarray(each.val) for each in step.invars if isinstance(each, Literal))
        for setting in step.params.values():
            for part in setting if isinstance(setting, tuple) else (setting,):
                yield from _constants(part) if hasattr(part, "eqns") else ()
