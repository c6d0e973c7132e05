"""Maps between a parameter's own scale, x, and the unconstrained coordinates, z, of samplers.

Every function here takes one point.
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import biject_to, constraints

from dsbbench.errors import InputError


class Support(ABC):
    """A smooth bijection from ``free_dim`` free coordinates onto a set in ``dim`` columns."""

    dim: int
    free_dim: int

    @abstractmethod
    def constrain(self, z: Array) -> Array: ...

    @abstractmethod
    def unconstrain(self, x: Array) -> Array: ...

    @abstractmethod
    def log_jacobian(self, z: Array) -> Array:
        """log |det dx/dz|."""

    @abstractmethod
    def contains(self, x: Array) -> Array: ...


class Box(Support):
    """Each coordinate between two bounds, either of which may be infinite."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike, dim: int) -> None:
        self.dim = self.free_dim = dim
        self.lower = np.broadcast_to(np.asarray(lower, float), (dim,))
        self.upper = np.broadcast_to(np.asarray(upper, float), (dim,))
        if not np.all(self.lower < self.upper):
            raise InputError("each lower bound of a support must lie below its upper bound")
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self._interval, self._half_line = below & above, below ^ above
        self._origin = np.where(below, self.lower, np.where(above, self.upper, 0.0))
        self._width = np.where(self._interval, self.upper - self.lower, np.where(above, -1.0, 1.0))

    def constrain(self, z: Array) -> Array:
        unit = z
        if self._half_line.any():
            # The inner where keeps an overflow in another coordinate out of the gradient.
            unit = jnp.where(self._half_line, jnp.exp(jnp.where(self._half_line, z, 0)), unit)
        if self._interval.any():
            # Rounding must not put a point on a bound, where many densities are infinite.
            gap = jnp.finfo(z.dtype).eps
            unit = jnp.where(self._interval, jnp.clip(jax.nn.sigmoid(z), gap, 1 - gap), unit)
        return z if unit is z else self._origin + self._width * unit

    def unconstrain(self, x: Array) -> Array:
        if not (self._interval | self._half_line).any():
            return x
        unit = (x - self._origin) / self._width
        limits = jnp.finfo(unit.dtype)
        logit = jax.scipy.special.logit(jnp.clip(unit, limits.eps, 1 - limits.eps))
        log = jnp.log(jnp.maximum(unit, limits.tiny))
        return jnp.where(self._interval, logit, jnp.where(self._half_line, log, x))

    def log_jacobian(self, z: Array) -> Array:
        total = jnp.zeros((), z.dtype)
        if self._half_line.any():
            total += jnp.sum(jnp.where(self._half_line, z, 0))
        if self._interval.any():
            slope = np.log(np.abs(self._width)) - jax.nn.softplus(z) - jax.nn.softplus(-z)
            total += jnp.sum(jnp.where(self._interval, slope, 0))
        return total

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.lower) & (x <= self.upper))


class Constrained(Support):
    """A NumPyro constraint that ties coordinates together, such as the simplex."""

    def __init__(self, constraint: Any, dim: int) -> None:
        self._constraint = constraint
        self._transform = biject_to(constraint)
        self.dim = dim
        (self.free_dim,) = self._transform.inverse_shape((dim,))

    def constrain(self, z: Array) -> Array:
        return self._transform(z)

    def unconstrain(self, x: Array) -> Array:
        return self._transform.inv(x)

    def log_jacobian(self, z: Array) -> Array:
        return jnp.sum(self._transform.log_abs_det_jacobian(z, self._transform(z)))

    def contains(self, x: Array) -> Array:
        return jnp.all(self._constraint(x))


def as_support(given: Any, dim: int) -> Support:
    """Read None (all of space), a NumPyro constraint, one per coordinate, or a Support."""
    if isinstance(given, Support):
        return given
    if given is None:
        return Box(-np.inf, np.inf, dim)
    if isinstance(given, list | tuple):
        bounds = [_bounds(each) for each in given]
        if len(bounds) != dim or None in bounds:
            raise InputError(f"support must list {dim} NumPyro constraints, each on one number")
        lower, upper = np.array(bounds, float).T
        return Box(lower, upper, dim)
    if not isinstance(given, constraints.Constraint) or given.is_discrete:
        raise InputError(f"support must be a continuous NumPyro constraint, not {given}")
    box = _bounds(given)
    return Constrained(given, dim) if box is None else Box(*box, dim)


def _bounds(constraint: Any) -> tuple[Any, Any] | None:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    bounded = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    if not bounded and not isinstance(constraint, type(constraints.real)):
        return None
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
