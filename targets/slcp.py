"""Simple likelihood, complex posterior (Papamakarios et al. 2019), as sbibm defines it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from dsbbench.target import SimulatorTarget

from .computed import StoredSimulator, read_data

_POINTS = 4
_JITTER = 1e-6


def slcp() -> SimulatorTarget:
    """Four points of a normal law in the plane, with five parameters: sbibm's task.

    The standard deviations are x₃² and x₄², so the posterior has four equal modes, cut off by the
    prior's bounds. The data carry their information in their spread, which a distance hardly sees.
    """
    return StoredSimulator(
        "slcp",
        dist.Uniform(np.full(5, -3.0), np.full(5, 3.0)).to_event(1),
        _simulate,
        read_data("slcp.csv")[1],
        _log_likelihood,
        mirrored=(2, 3),
        family="simulator",
    )


def _cholesky(x: Array) -> tuple[Array, Array, Array]:
    """The covariance's factor [[a, 0], [b, c]], written so that nothing cancels in float32."""
    first, second, correlation = x[2] ** 2, x[3] ** 2, jnp.tanh(x[4])
    variance = first**2 + _JITTER
    unexplained = (first**2 / jnp.cosh(x[4]) ** 2 + _JITTER) / variance
    a = jnp.sqrt(variance)
    return a, correlation * first * second / a, jnp.sqrt(second**2 * unexplained + _JITTER)


def _simulate(key: Array, x: Array) -> Array:
    (a, b, c), (u, v) = _cholesky(x), jax.random.normal(key, (2, _POINTS))
    return x[:2] + jnp.column_stack([a * u, b * u + c * v])


def _log_likelihood(x: Array, y: Array) -> Array:
    a, b, c = _cholesky(x)
    u = (y[0::2] - x[0]) / a
    v = (y[1::2] - x[1] - b * u) / c
    return -jnp.sum(u**2 + v**2) / 2 - _POINTS * jnp.log(2 * jnp.pi * a * c)
