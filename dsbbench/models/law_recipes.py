"""What the translations of SciPy's and torch's distributions into NumPyro's share."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from dsbbench.core.bijections import bounds_of
from dsbbench.core.errors import InputError
from dsbbench.core.precision import computing_in
from dsbbench.core.tensors import as_array

DISCRETE = "is discrete, and the samplers need continuous parameters"
# Marks a call of a SciPy law. Unlike a call of a model on the host, it is free.
SCIPY_CALL = "scipy_law"


def for_one_use(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` with little optimisation, which for a sampler takes a fifth of the time."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version__.startswith("0.10."):
        # Later releases have dropped this option.
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


class Recipe:
    """A law to build on each use, from float64 numbers, so that it suits either precision."""

    def __init__(self, build: Callable[..., Any], *arguments: Any) -> None:
        self.build, self.arguments = build, arguments

    def __call__(self) -> Any:
        return self.build(*(x() if isinstance(x, Recipe) else x for x in self.arguments))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """The formula alone, since another library's draws meet a constraint only to rounding."""
        with numpyro.validation_enabled(False):
            return as_array(for_one_use(lambda x: self().log_prob(x))(points))


def verified(recipe: Recipe, draws: np.ndarray, log_density: np.ndarray, slack: float) -> Recipe:
    """The recipe, provided that it has its source's density at nearly all of the source's draws."""
    with computing_in("float64", shares_arrays=False):
        found = copy.deepcopy(recipe).log_prob(draws).reshape(log_density.shape)
    wrong = ~np.isclose(found, log_density, rtol=1e-3, atol=slack) & np.isfinite(log_density)
    if wrong.mean(axis=0).max() > 0.1:
        raise InputError(
            "has another density than NumPyro's law of its name; write it with NumPyro"
        )
    return recipe


class Mapped(dist.TransformedDistribution):
    """A law under monotone maps of each coordinate, between bounds that are known exactly."""

    pytree_data_fields = ("_bounds",)

    def __init__(self, base: Any, lower: Any, upper: Any, *maps: Any) -> None:
        self._bounds = between(lower, upper)
        super().__init__(base, list(maps))

    @property
    def support(self) -> Any:
        return constraints.independent(self._bounds, self.event_dim)


def box_of(law: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Each coordinate's lower and upper bound, if a NumPyro law's support is a box."""
    bounds, zero = bounds_of(law.support), np.zeros(law.shape())
    return None if bounds is None else (zero + as_array(bounds[0]), zero + as_array(bounds[1]))


def base_constraint(constraint: Any) -> Any:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def between(lower: Any, upper: Any) -> Any:
    below, above = (isinstance(x, jax.core.Tracer) or np.isfinite(x).any() for x in (lower, upper))
    if below and above:
        return constraints.interval(lower, upper)
    if below or above:
        return constraints.greater_than(lower) if below else constraints.less_than(upper)
    return constraints.real
