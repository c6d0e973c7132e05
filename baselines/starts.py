"""Where the density baselines start: the initial law, or the fit that every family may use."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench import precondition
from dsbbench.compilation import compiled
from dsbbench.errors import MethodFailure
from dsbbench.gaussians import Mixture
from dsbbench.method import Run
from dsbbench.modes import scout_cost
from dsbbench.problem import DensityProblem

Precondition = Literal["none", "diagonal", "full"]


def fit_start(
    problem: DensityProblem, run: Run, kind: Precondition | None, evaluations: int
) -> Mixture | None:
    """The fit to start from, or None for the initial law.

    The automatic rule fits only if it can afford to look for other modes first.
    """
    if kind == "none":
        return None
    if kind is not None:
        evaluations = min(evaluations, precondition.ample_evaluations(problem.dim))
        return Mixture.of([precondition.fit_gaussian(problem, run, kind, evaluations)])
    search = 8 * scout_cost(problem.dim, False)
    if evaluations < search + 4 * precondition.least_evaluations(problem.dim, "diagonal"):
        return None
    return precondition.fit_mixture(problem, run, evaluations).mixture


def nowhere_finite(tried: int) -> MethodFailure:
    return MethodFailure(f"the log density was not finite at any of {tried:,} starting points")


@jax.custom_vjp
def finite_slope(x: Array) -> Array:
    """The identity, but a gradient through it has 0 for NaN and ±inf.

    Metropolis corrects any force that depends on the position alone, so this biases nothing.
    """
    return x


finite_slope.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))


def times(factor: Any, vector: Any) -> Any:
    """The product with a matrix, or with a diagonal held as a vector."""
    return factor * vector if factor.ndim == 1 else factor @ vector


def power_of_two(size: float, least: int, most: int) -> int:
    """The largest power of two within ``size`` and ``most``, or else ``least``."""
    return max(least, 2 ** int(np.log2(max(1, min(size, most)))))


@compiled
def candidates(problem: DensityProblem, fit: Mixture | None, key: Array) -> tuple[Array, Array]:
    """Four starting points with their log densities."""
    points = (problem.initial if fit is None else fit).sample(key, 4)
    return points, jax.vmap(problem.log_density)(points)
