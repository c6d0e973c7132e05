"""The noising process dX = −X/2 dt + dB of Heng et al., grids of its time, and its steps.

Time is always the forward process's: the target sits at t = 0, and N(0, I) at the horizon T.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.diffusion.networks import as_float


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


def step_lengths(horizon: float, steps: int) -> np.ndarray:
    """In the order that a sampler takes them: the shortest last, at the target's end."""
    return np.diff(time_grid(horizon, steps))[::-1]


def log_ratio(stride: Array, shift: Array, log_noise: Array) -> Array:
    """log N(stride; shift, e^(2 log_noise)) − log N(stride; 0, 1), in each coordinate."""
    return (stride**2 - ((stride - shift) * jnp.exp(-log_noise)) ** 2) / 2 - log_noise


class Chain(NamedTuple):
    """A process without control: z′ = decay z + √variance ε, from N(0, first) to N(0, last).

    ``clock`` is each step's middle, on the networks' time scale: √(t / T), with the target at 0.
    """

    clock: Any
    decay: Any
    variance: Any
    first: Any
    last: Any

    @classmethod
    def stationary(cls, horizon: float, steps: int, euler: bool = False) -> "Chain":
        """dZ = −Z/2 dt + dW from N(0, I), by exact steps or by Euler–Maruyama's."""
        lengths = step_lengths(horizon, steps)
        if euler:
            return cls._of(1 - lengths / 2, lengths, 1.0)
        return cls._of(np.exp(-lengths / 2), -np.expm1(-lengths), 1.0)

    @classmethod
    def brownian(cls, steps: int) -> "Chain":
        """Brownian motion from 0 in equal steps, scaled to end in N(0, I)."""
        return cls._of(np.ones(steps), np.full(steps, 1 / steps), 0.0)

    @classmethod
    def _of(cls, decay: np.ndarray, variance: np.ndarray, first: float) -> "Chain":
        last = first
        for a, added in zip(decay, variance, strict=True):
            last = a * a * last + added
        clock = 1 - (np.arange(len(decay)) + 0.5) / len(decay)
        return cls(*map(as_float, (clock, decay, variance, first, last)))

    def correlation(self) -> np.ndarray:
        """Between the start of each step and the chain's end. Not for use under ``jit``."""
        kept = np.cumprod(self.decay[::-1] ** 2)[::-1]
        added = np.cumsum((self.variance * np.append(kept[1:], 1))[::-1])[::-1]
        return np.sqrt(np.maximum(1 - added / self.last, 0))
