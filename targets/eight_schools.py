"""Rubin's (1981) coaching experiments, with the priors of Betancourt and Girolami (2015)."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from scipy.integrate import cumulative_trapezoid

from dsbbench.core.problem import Law
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.core.support import Box
from dsbbench.models.target_kinds import DensityTarget

from .computed import ComputedTarget, read_data

_SCHOOLS = 8
_DIM = 2 + _SCHOOLS
_MEAN_SD, _SPREAD_SCALE = 5.0, 5.0
_SUPPORT = Box([-np.inf, 0, *[-np.inf] * _SCHOOLS], np.inf, _DIM)


def eight_schools() -> DensityTarget:
    """The effects of coaching in eight schools, drawn from N(μ, τ²), in the centred form.

    The data allow τ to be near 0, where the effects are pinned to μ: a funnel that people really
    meet. Methods start from the prior, μ ~ N(0, 25) and τ ~ half-Cauchy(5).
    """
    seen, errors = _data()

    def log_density(x: Array) -> Array:
        return _log_prior(x) + jnp.sum(stats.norm.logpdf(seen, x[2:], errors))

    def log_prior(z: Array) -> Array:
        return _log_prior(_SUPPORT.constrain(z)) + _SUPPORT.log_jacobian(z)

    return ComputedTarget(
        "eight-schools",
        _DIM,
        log_density,
        support=_SUPPORT,
        prior=Law(_DIM, _sample_prior, log_prior),
        parameters=["mu", "tau", *(f"theta[{j}]" for j in range(_SCHOOLS))],
        family="hierarchical",
        answer=lambda: Reference(
            "quadrature", log_z=math.log(_mass_below()[1][-1]), sample=_sample
        ),
    )


def _data() -> np.ndarray:
    return read_data("eight-schools.csv")[1].T


def _log_prior(x: Array) -> Array:
    mean, spread, effects = x[0], x[1], x[2:]
    return (
        stats.norm.logpdf(mean, 0, _MEAN_SD)
        + math.log(2)
        + stats.cauchy.logpdf(spread, 0, _SPREAD_SCALE)
        + jnp.sum(stats.norm.logpdf((effects - mean) / spread))
        - _SCHOOLS * jnp.log(spread)
    )


def _sample_prior(key: Array, n: int) -> Array:
    cauchy_key, normal_key = jax.random.split(key)
    cauchy, noise = jax.random.cauchy(cauchy_key, (n,)), jax.random.normal(normal_key, (9, n))
    # In float32 a Cauchy draw is exactly 0 about once in ten million.
    spread = _SPREAD_SCALE * jnp.maximum(jnp.abs(cauchy), jnp.finfo(cauchy.dtype).eps)
    mean = _MEAN_SD * noise[0]
    return jnp.vstack([mean, jnp.log(spread), mean + spread * noise[1:]]).T


def _given_spread(spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the effects integrated out: the mean and precision of μ, and the data's log density."""
    seen, errors = _data()
    variances = errors**2 + spread[:, None] ** 2
    precision = _MEAN_SD**-2 + np.sum(1 / variances, axis=1)
    centre = np.sum(seen / variances, axis=1) / precision
    misfit = np.sum(seen**2 / variances + np.log(2 * math.pi * variances), axis=1)
    return centre, precision, (precision * centre**2 - misfit - np.log(precision * _MEAN_SD**2)) / 2


@cache
def _mass_below() -> tuple[np.ndarray, np.ndarray]:
    """A grid of log τ, and the integral of γ up to each of its points."""
    logs = np.linspace(-25, 8, 2**16)
    spread = np.exp(logs)
    prior = 2 / math.pi / (spread / _SPREAD_SCALE + _SPREAD_SCALE / spread)
    return logs, cumulative_trapezoid(prior * np.exp(_given_spread(spread)[2]), logs, initial=0)


def _sample(key: Array, n: int) -> np.ndarray:
    rng, (logs, mass), (seen, errors) = numpy_rng(key), _mass_below(), _data()
    spread = np.exp(np.interp(rng.random(n), mass / mass[-1], logs))
    centre, precision, _ = _given_spread(spread)
    mean = rng.normal(centre, precision**-0.5)[:, None]
    trust = spread[:, None] ** 2 / (spread[:, None] ** 2 + errors**2)
    effects = rng.normal(mean + trust * (seen - mean), np.sqrt(trust) * errors)
    return np.column_stack([mean, spread, effects])
