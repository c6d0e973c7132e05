"""Simple likelihood, complex posterior (Papamakarios et al. 2019), as sbibm defines it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from dsbbench.models.target_kinds import SimulatorTarget

from .computed import StoredSimulator, read_data

_POINTS = 4
_JITTER = 1e-6
_DISTRACTORS = 92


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
        exchangeable_rows=_POINTS,
        mirrored=(2, 3),
        family="simulator",
    )


def slcp_distractors() -> SimulatorTarget:
    """The eight values of `slcp`, shuffled among 92 that ignore the parameters: sbibm's task.

    The posteriors are those of `slcp`, but a method must find the values that matter. The others
    come from a mixture of 20 Student's t laws with two degrees of freedom, so they have no variance
    and swamp any distance. It has no likelihood and no log Z: the mixture's scale matrices are so
    near singular that its density at an observation depends on how that was rounded.
    """
    plain = slcp()
    law = read_data("slcp-distractors-law.csv.xz")[1].reshape(-1, _DISTRACTORS, 1 + _DISTRACTORS)
    order = read_data("slcp-distractors-order.csv")[1].astype(int) - 1

    def simulate(key: Array, x: Array) -> Array:
        points_key, noise_key = jax.random.split(key)
        noise = _student_mixture(noise_key, law[..., 0], law[..., 1:])
        return jnp.append(_simulate(points_key, x), noise)[order]

    return SimulatorTarget(
        "slcp-distractors",
        plain.prior,
        simulate,
        read_data("slcp-distractors.csv")[1],
        reference=lambda number: replace(plain.reference(number), log_z=None, log_z_se=0.0),
        family="simulator",
    )


def _student_mixture(key: Array, locations: np.ndarray, factors: np.ndarray) -> Array:
    """One draw of an equal mixture of Student's t laws with two degrees of freedom."""
    choice_key, normal_key = jax.random.split(key)
    is_chosen = jnp.arange(len(factors)) == jax.random.choice(choice_key, len(factors))
    normal = jax.random.normal(normal_key, (2 + _DISTRACTORS,))
    standard = normal[2:] / jnp.sqrt(jnp.mean(normal[:2] ** 2))

    # Indexing the chosen factor would copy a matrix for every row of a batch: 3 GB for 1e5 rows.
    def visit(draw: Array, part: tuple[Array, Array, Array]) -> tuple[Array, None]:
        chosen, location, factor = part
        return jnp.where(chosen, location + factor @ standard, draw), None

    parts = is_chosen, jnp.asarray(locations), jnp.asarray(factors)
    return jax.lax.scan(visit, jnp.zeros_like(standard), parts)[0]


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
