"""Checks on what a method returns, so that a broken answer is never scored."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dsbbench.compilation import compiled
from dsbbench.errors import MethodFailure
from dsbbench.method import Result
from dsbbench.problem import DensityProblem, Problem
from dsbbench.weights import effective_size

# Rounding of this size in log γ moves acceptance rates and weights by several percent.
_COARSEST_LOG_DENSITY = 0.05


def check_result(answer: Any, samples: int, dim: int) -> Result:
    """The answer in float64 NumPy. A bare array counts as unweighted draws."""
    if answer is None:
        raise MethodFailure("the method's sample returned None, not a dsbbench.Result")
    result = answer if isinstance(answer, Result) else Result(answer)
    points = as_array(result.points)
    if points.shape != (samples, dim):
        raise MethodFailure(f"the method returned shape {points.shape}, not {(samples, dim)}")
    broken = int(np.sum(~np.isfinite(points).all(axis=1)))
    if broken:
        raise MethodFailure(f"{broken:,} of {samples:,} draws are not finite (NaN or infinite)")
    numbers: dict[str, Any] = {
        name: float(as_array(value))
        for name in ("log_z", "elbo", "ess")
        if (value := getattr(result, name)) is not None
    }
    # One path of zero weight makes the bound −inf: true, and of no use.
    if numbers.get("elbo") == -np.inf:
        numbers["elbo"] = None
    for name, value in numbers.items():
        if value is not None and not np.isfinite(value):
            raise MethodFailure(f"the method's {name} is {value}")
    return replace(
        result, points=points, log_weights=_checked_weights(result.log_weights, samples), **numbers
    )


def as_array(values: Any) -> np.ndarray:
    """A JAX array, a tensor on any device or a list, as float64."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values).astype(float)


def effective_size_of(result: Result) -> float | None:
    """The method's own figure, else the chains', else the weights'."""
    if result.ess is not None:
        return result.ess
    if result.trace is not None:
        from dsbbench.metrics.ess import chain_ess

        return chain_ess(as_array(result.trace))
    return None if result.log_weights is None else effective_size(result.log_weights)


def precision_warning(problem: Problem, points: np.ndarray) -> list[str]:
    """A remark if log γ is so large at the draws that rounding hides its shape."""
    # The host's calls are the user's to count, so the harness makes none of its own.
    if not isinstance(problem, DensityProblem) or problem.counted:
        return []
    values = np.asarray(_log_densities(problem, jnp.asarray(np.resize(points, (16, problem.dim)))))
    sizes = np.abs(values[np.isfinite(values)])
    if sizes.size == 0 or np.spacing(sizes.min()) < _COARSEST_LOG_DENSITY:
        return []
    return [
        f"the log density is about {sizes.min():.1e} in size at the draws, where {values.dtype} "
        f"precision rounds it to {np.spacing(sizes.min()):.2g}; subtract any constant from it, or "
        "use --precision float64"
    ]


@compiled
def _log_densities(problem: DensityProblem, points: jax.Array) -> jax.Array:
    return jax.vmap(problem.log_density)(points)


def _checked_weights(given: Any, samples: int) -> np.ndarray | None:
    if given is None:
        return None
    log_weights = as_array(given)
    if log_weights.shape != (samples,):
        raise MethodFailure(f"log_weights has shape {log_weights.shape}, not {(samples,)}")
    broken = int(np.sum(np.isnan(log_weights) | (log_weights == np.inf)))
    if broken:
        raise MethodFailure(f"{broken:,} of {samples:,} log weights are NaN or +inf")
    if not np.isfinite(log_weights).any():
        raise MethodFailure("every draw has zero weight")
    return log_weights
