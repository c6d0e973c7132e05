"""The noising process dX = −X/2 dt + dB of Heng et al., and grids of its time.

Time is always the forward process's: the target sits at t = 0, and N(0, I) at the horizon T.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def decay(t: Any) -> Array:
    """a = exp(−t/2): after a time t, X_t | X_0 is N(a X_0, (1 − a²) I)."""
    return jnp.exp(-t / 2)


def variance(t: Any) -> Array:
    """1 − a², without cancellation at small t."""
    return -jnp.expm1(-t)


def transition(x: Array, t: Any, noise: Array) -> Array:
    """The exact state a time t after ``x``, given standard normal ``noise``."""
    return decay(t) * x + jnp.sqrt(variance(t)) * noise


def log_normal(x: Array, mean: Any = 0.0, var: Any = 1.0) -> Array:
    """log N(x; mean, diag(var)) over the last axis. The default is the stationary law."""
    return -0.5 * jnp.sum((x - mean) ** 2 / var + jnp.log(2 * jnp.pi * var), axis=-1)


def time_grid(horizon: float, steps: int, power: float = 2.0) -> np.ndarray:
    """``steps + 1`` rising times from 0 to ``horizon``, at t_k = T (k / steps)^power.

    A power above 1 puts the short steps at the target's end, where the score is steep.
    """
    return horizon * np.linspace(0.0, 1.0, steps + 1) ** power
