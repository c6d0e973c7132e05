"""A product of double wells, with exponentially many modes."""

import math
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from dsbbench.errors import InputError
from dsbbench.options import Option
from dsbbench.randomness import numpy_rng
from dsbbench.reference import Modes, Reference
from dsbbench.target import DensityTarget

from .computed import ComputedTarget

# With a fourth well, 2,000 exact draws would often miss the rarest pattern of signs.
_COUNTED_WELLS = 3


def many_well(
    *, dim: Annotated[int, Option("Number of coordinates; even.", at_least=2, at_most=1000)] = 32
) -> DensityTarget:
    """Sixteen tilted double wells, each beside a normal coordinate: 65,536 unequal modes.

    Each pair (a, b) adds −a⁴ + 6a² + a/2 − b²/2 to the log density. A barrier of eight nats or
    more parts the wells, and the right one holds 84% of the mass. No sample of usual size can show
    every mode, so the mode scores count the eight patterns of the first three wells.
    """
    if dim % 2:
        raise InputError(f"many-well: dim must be even, not {dim}")
    is_well = np.arange(dim) % 2 == 0
    quartic, square, linear = np.where(is_well, [[-1.0], [6.0], [0.5]], [[0.0], [-0.5], [0.0]])

    def log_density(x: Array) -> Array:
        return jnp.sum((quartic * x**2 + square) * x**2 + linear * x)

    return ComputedTarget(
        "many-well",
        dim,
        log_density,
        parameters=[f"{letter}{pair + 1}" for pair in range(dim // 2) for letter in "ab"],
        family="many-well",
        answer=lambda: _reference(dim // 2),
    )


def _well(a: np.ndarray) -> np.ndarray:
    return -(a**4) + 6 * a**2 + a / 2


def _reference(pairs: int) -> Reference:
    # Past ±3.2 the density is under 1e-22 of its peak.
    edges, width = np.linspace(-3.2, 3.2, 2**16 + 1, retstep=True)
    middles = edges[:-1] + width / 2
    heights = _well(middles)
    below = np.concatenate([[0], np.cumsum(special.softmax(heights))])
    right = 1 - np.interp(0, edges, below)
    peaks = heights[middles < 0].max(), heights[middles > 0].max()
    counted = min(pairs, _COUNTED_WELLS)
    rights = np.bitwise_count(np.arange(2**counted)).astype(int)
    # The fall from the nearest peak would be χ²/2 in normal wells; these are a little wider.
    far_fall = special.gammainccinv(1.05 * pairs, 1e-4)

    def sample(key: Array, n: int) -> np.ndarray:
        rng = numpy_rng(key)
        x = rng.standard_normal((n, 2 * pairs))
        x[:, ::2] = np.interp(rng.random((n, pairs)), below, edges)
        return x

    def assign(rows: np.ndarray) -> np.ndarray:
        a, b = rows[:, ::2], rows[:, 1::2]
        fall = np.sum(np.where(a > 0, peaks[1], peaks[0]) - _well(a) + b**2 / 2, axis=1)
        return np.where(fall <= far_fall, (a[:, :counted] > 0) @ 2 ** np.arange(counted), -1)

    return Reference(
        "quadrature and exact draws",
        log_z=pairs * float(special.logsumexp(heights) + math.log(width * math.sqrt(2 * math.pi))),
        sample=sample,
        modes=Modes(right**rights * (1 - right) ** (counted - rights), assign),
    )
