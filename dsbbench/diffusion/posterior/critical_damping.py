"""Critically damped Langevin noising (Dockhorn, Vahdat and Kreis 2022), and its reversal.

Each coordinate gains a velocity, and noise enters through that alone. In units of the mass and
the friction, with t for the time:

    dX = V dt,   dV = −X dt − 2V dt + 2 dB,   V_0 ~ N(0, γ).

Given X_0, the pair U_t = (X_t, V_t) is N(m_t X_0, Σ_t). So mᵀΣ⁻¹U is sufficient for X_0, and it is
X_0 under plain Gaussian noise. The paper trains a network on U, by hybrid score matching. Here the
same minimiser comes from the usual denoiser, at the time when its signal-to-noise ratio is mᵀΣ⁻¹m.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, numpy_rng
from dsbbench.diffusion import flow
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.rows import checked, over_rows

# γ, as a share of the velocity's stationary variance.
FIRST_VARIANCE = 0.04
# From where rounding starts to spoil Σ, to beyond the longest horizon.
_TIMES = np.geomspace(1e-3, 40, 2000)
# The score's push is as stiff as 1 / t, so steps shrink in proportion to t, down to about here.
_KNEE = 0.03


def transition(t: np.ndarray) -> np.ndarray:
    """For each time, the matrix A with E[U_t | U_0] = A U_0."""
    rows = np.array([[1 + t, t], [-t, 1 - t]]) * np.exp(-t)
    return np.moveaxis(rows, -1, 0)


def marginal(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """m and Σ at each time."""
    matrix = transition(t)
    return matrix[..., 0], np.eye(2) - matrix * [1, 1 - FIRST_VARIANCE] @ matrix.mT


def usual_time(t: np.ndarray) -> np.ndarray:
    """When the usual noising process has left as much of X_0 as this one has at t."""
    mean, covariance = marginal(t)
    return np.log1p(1 / np.einsum("ti,tij,tj->t", mean, np.linalg.inv(covariance), mean))


class _Steps(NamedTuple):
    """The constants of each backward step, taken at its middle, in double precision.

    Attributes:
        carry, spread: half a step without the score takes U to carry · U + spread · noise.
        to_usual: maps U to the usual process's point, at ``usual_time``.
        precision, pull: the velocity's score is pull · E[X_0 | U] − precision · U.
    """

    length: Any
    carry: Any
    spread: Any
    usual_time: Any
    to_usual: Any
    precision: Any
    pull: Any

    @classmethod
    def down_from(cls, horizon: float, steps: int) -> "_Steps":
        """Steps to 0, from when as little is left of X_0 as at the usual process's ``horizon``."""
        first = np.exp(np.interp(np.log(horizon), np.log(usual_time(_TIMES)), np.log(_TIMES)))
        times = _KNEE * np.expm1(np.linspace(1, 0, steps + 1) * np.log1p(first / _KNEE))
        length, middle = -np.diff(times), np.maximum((times[:-1] + times[1:]) / 2, _TIMES[0])
        # Backwards in time, the velocity changes sign.
        carry = transition(length / 2) * [[1, -1], [-1, 1]]
        variances, axes = np.linalg.eigh(np.eye(2) - carry @ carry.mT)
        spread = axes * np.sqrt(variances.clip(min=0))[:, None]
        (mean, covariance), usual = marginal(middle), usual_time(middle)
        precision = np.linalg.inv(covariance)
        weights = np.einsum("tij,tj->ti", precision, mean)
        to_usual = weights * (np.exp(-usual / 2) * np.expm1(usual))[:, None]
        parts = length, carry, spread, usual, to_usual, precision[:, 1], weights[:, 1]
        return cls(*map(as_float, parts))


def damped_ends(
    predictor: Predictor, context: np.ndarray, steps: int, integrator: Integrator, key: Array
) -> np.ndarray:
    """X at the end of the reversed process, from N(0, I), for each row of the context."""
    rng, plan = numpy_rng(key), _Steps.down_from(float(predictor.path.horizon), steps)

    def run(context: np.ndarray) -> Array:
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return _reverse(predictor, context, plan, integrator, seed)

    return checked(over_rows(run, context))


@compiled
def _reverse(
    predictor: Predictor, context: Array, plan: _Steps, integrator: Integrator, seed: Array
) -> Array:
    """The paper's symmetric splitting: exact half steps, on either side of the score's push."""
    denoise, shape = predictor.near(context), (2, len(context), len(predictor.moments.axes))

    def mixed(weights: Array, u: Array) -> Array:
        # Not a matrix product, which a GPU would round too coarsely for these large weights.
        return weights[..., 0, None, None] * u[0] + weights[..., 1, None, None] * u[1]

    def step(u: Array, inputs: tuple[_Steps, Array]) -> tuple[Array, None]:
        now, key = inputs
        before, after = jax.random.normal(key, (2, *shape), u.dtype)
        x, v = mixed(now.carry, u) + mixed(now.spread, before)

        def push(_: Array, v: Array) -> Array:
            u = jnp.stack([x, v])
            clean = denoise(now.usual_time, mixed(now.to_usual, u)).astype(v.dtype)
            return 4 * (now.pull * clean - mixed(now.precision, u) + v)

        v = flow.flow(push, v, now.length * jnp.arange(2), integrator)
        return mixed(now.carry, jnp.stack([x, v])) + mixed(now.spread, after), None

    key = fast_key(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    keys = jax.random.split(key, len(plan.length) + 1)
    return jax.lax.scan(step, jax.random.normal(keys[0], shape), (plan, keys[1:]))[0][0]
