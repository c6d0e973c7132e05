"""The Markov moves of the reference builders, along the path initial^(1−β) γ^β."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, random_walk
from jax import Array

from dsbbench.core.problem import DensityProblem

_RANDOM_WALK_STEPS = 6


def log_ratio(problem: DensityProblem, z: Array) -> Array:
    """log γ − log initial at one point; −inf wherever γ is zero."""
    ratio = problem.log_density(z) - problem.initial.log_prob(z)
    return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)


def move(
    problem: DensityProblem,
    gradient: bool,
    key: Array,
    points: Array,
    beta: Array,
    step: Array,
    root: Array | None = None,
    *,
    leaps: int | None = None,
) -> tuple[Array, Array]:
    """Move each row by HMC or, without a gradient, by a few random-walk steps.

    Args:
        root: a square root of the covariance that shapes the proposals; None is the identity.
        leaps: HMC's leapfrog steps. The default suits a law that is roughly normal.

    Returns:
        The rows, and by how much their acceptance rate lies above the best one. Adding that to
        log ``step`` tunes it.
    """
    leaps = leaps or max(4, math.ceil(1.3 * problem.dim**0.25))

    def move_one(key: Array, z: Array) -> tuple[Array, Array]:
        def place(u: Array) -> Array:
            return z + (u if root is None else root @ u)

        def tempered(u: Array) -> Array:
            at = place(u)
            start = jnp.where(beta < 1, (1 - beta) * problem.initial.log_prob(at), 0)
            return start + jnp.where(beta > 0, beta * problem.log_density(at), 0)

        size_key, key = jax.random.split(key)
        # Now and then a far smaller step reaches into a neck or a narrow mode.
        size = step * jnp.exp(-jax.random.exponential(size_key) / 2)
        origin = jnp.zeros_like(z)
        if gradient:
            state, info = hmc.build_kernel()(
                key, hmc.init(origin, tempered), tempered, size, jnp.ones_like(z), leaps
            )
            return place(state.position), info.acceptance_rate - 0.8
        walk = random_walk.normal_random_walk(tempered, size)
        end, infos = jax.lax.scan(
            lambda state, key: walk.step(key, state),
            walk.init(origin),
            jax.random.split(key, _RANDOM_WALK_STEPS),
        )
        return place(end.position), jnp.mean(infos.acceptance_rate) - 0.3

    moved, excess = jax.vmap(move_one)(jax.random.split(key, len(points)), points)
    return moved, jnp.mean(excess)


def covariance_root(rows: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the rows' covariance that heavy tails and repeated rows cannot break."""
    low, middle, high = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    width = np.maximum((high - low) / 2, 1e-12 * np.abs(middle) + 1e-100)
    scaled = (rows - middle) / width
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True) / 6, 1)
    covariance = np.atleast_2d(np.cov(scaled.T))
    shrinkage = min(1, (2 * rows.shape[1] / len(rows)) ** 2 + 1e-10)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.eye(len(width))
    return width[:, None] * np.linalg.cholesky(covariance)
