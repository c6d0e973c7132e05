"""One compiled program that reads a density at a point, with the rounding error of that reading.

The error comes from a first-order analysis of the density's own operations: a value v that is
rounded by a share u moves log γ by u v ∂ log γ / ∂v, and these moves add in quadrature. So the
model is never called in a second precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from dsbbench.core.problem import DensityProblem
from dsbbench.core.support import Support
from dsbbench.models.law_recipes import SCIPY_CALL

BATCH = 32
# The analysis keeps every value that the density computes, which is much for a large data set.
_AT_ONCE = 8

# These move or choose numbers, and round none.
_EXACT = frozenset(
    """abs broadcast_in_dim concatenate copy dynamic_slice gather iota max min neg pad reduce_max
    reduce_min reshape rev select_n slice split squeeze stop_gradient transpose""".split()  # noqa: SIM905
)


class Readings(NamedTuple):
    """One entry for each row z.

    Attributes:
        error: how far rounding may have moved ``value``.
        size: the largest |x| on the parameters' own scale.
        snapped: the z that the rounded x stands for.
    """

    value: np.ndarray
    gradient: np.ndarray
    error: np.ndarray
    size: np.ndarray
    snapped: np.ndarray


class Gauge:
    """Reads a density at rows of free coordinates, in JAX's present precision."""

    def __init__(self, problem: DensityProblem, support: Support, has_gradient: bool) -> None:
        self.dim, self.limits = problem.dim, np.finfo(jnp.result_type(float))
        # A number whose square is still finite, with room to spare.
        self.far = float(self.limits.max) ** 0.45
        self._initial, point = problem.initial, np.zeros(self.dim, self.limits.dtype)
        # The jaxpr is not kept, since it would hold the model's arrays in this precision.
        traced = jax.make_jaxpr(problem.log_density)
        self.calls_host = _calls_host(traced(point).jaxpr)

        def reader(log_density: Callable[[Array], tuple[Array, ...]]) -> Any:
            def read(z: Array) -> tuple[Array, ...]:
                x = support.constrain(z)
                return *log_density(z), jnp.max(jnp.abs(x)), support.unconstrain(x)

            return jax.jit(lambda rows: jax.lax.map(read, rows, batch_size=_AT_ONCE))

        def analysed(z: Array) -> tuple[Array, ...]:
            def marked(z: Array, tally: Array) -> Array:
                return _run(traced(point), [_mark(z, tally)], tally)[0]

            value, (slope, squares) = jax.value_and_grad(marked, (0, 1))(z, jnp.zeros((), z.dtype))
            return value, slope, jnp.sqrt(squares)

        def plain(z: Array) -> tuple[Array, ...]:
            value = problem.log_density(z)
            return value, jnp.zeros_like(z), jnp.abs(value) * self.limits.epsneg

        self.has_gradient, self._read = False, reader(plain)
        if has_gradient and not self.calls_host:
            read = reader(analysed)
            try:
                read.trace(np.tile(point, (BATCH, 1)))
            except (NotImplementedError, TypeError, ValueError):
                # The analysis also differentiates by the model's data, which not every step allows.
                return
            self.has_gradient, self._read = True, read

    def __call__(self, rows: np.ndarray) -> Readings:
        padded = np.resize(self.rounded(rows), (-(-len(rows) // BATCH), BATCH, self.dim))
        batches = [self._read(batch.astype(self.limits.dtype)) for batch in padded]
        parts = zip(*batches, strict=True)
        return Readings(*(np.concatenate(each, dtype=float)[: len(rows)] for each in parts))

    def rounded(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return rows.astype(self.limits.dtype).astype(float)

    def starts(self, count: int) -> np.ndarray:
        """Draws of the initial law."""
        return np.asarray(jax.jit(lambda: self._initial.sample(jax.random.key(0), count))(), float)


def _calls_host(jaxpr: Any) -> bool:
    return bool(jaxpr.effects) or any(
        ("callback" in step.primitive.name and SCIPY_CALL not in str(step.source_info.name_stack))
        or any(map(_calls_host, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _run(program: Any, inputs: list[Any], tally: Array) -> list[Any]:
    """Evaluate a closed jaxpr, marking its data and each value that it rounds.

    A loop, or a function with its own derivative, counts as one operation.
    """
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    data = zip(jaxpr.constvars, program.consts, strict=True)
    known |= {name: _mark(value, tally) for name, value in data}

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    for step in jaxpr.eqns:
        if step.primitive.name == "jit":
            results = _run(step.params["jaxpr"], [read(name) for name in step.invars], tally)
        else:
            names = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
            alone = jaxpr.replace(constvars=[], invars=names, outvars=step.outvars, eqns=[step])
            results = jax.core.eval_jaxpr(alone, [], *map(read, names))
            if step.primitive.name not in _EXACT:
                results = [_mark(each, tally) for each in results]
        known.update(zip(step.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _mark(value: Any, tally: Array) -> Any:
    is_real = jax.dtypes.issubdtype(jax.typeof(value).dtype, jnp.floating)
    return _marked(value, tally) if is_real else value


@jax.custom_vjp
def _marked(value: Array, tally: Array) -> Array:
    """The identity. The tally's cotangent gains the square of what rounding the value costs."""
    return value


def _marked_backward(kept: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    value, tally = kept
    cost = value * slope * float(jnp.finfo(value.dtype).epsneg)
    # A branch that is not taken may hold infinities, which cost nothing.
    return slope, jnp.sum(jnp.where(jnp.isfinite(cost), cost, 0) ** 2).astype(tally.dtype)


_marked.defvjp(lambda value, tally: (value, (value, tally)), _marked_backward)
