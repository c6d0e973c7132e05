"""Gaussian kernels, as functions of a block of squared distances, which they may overwrite."""

from collections.abc import Callable, Sequence

import numpy as np

Kernel = Callable[[np.ndarray], np.ndarray]

# exp of less than this is negligible, and slow once it underflows.
_LEAST_EXPONENT = -60.0
# exp of more than this is 1 in float32.
_FLAT_EXPONENT = -1e-8
# A float64 has 52 bits after the point, so this leaves 4,096 entries for each doubling.
_DROPPED_BITS = 40


def gaussian(squares: np.ndarray) -> np.ndarray:
    """The kernel of unit width, in float64."""
    squares *= -0.5
    return np.exp(squares.clip(_LEAST_EXPONENT, 0.0, out=squares), out=squares)


class TabulatedGaussians:
    """The mean of Gaussian kernels, in float32. One look-up is quicker than several exponentials.

    The leading bits of a squared distance are its place in the table. A value is off by less than
    5e-5, and as often up as down, so the errors cancel in a sum over pairs.
    """

    def __init__(self, widths: Sequence[float]) -> None:
        rates = -0.5 / np.square(np.asarray(widths, float))
        limits = np.array([_FLAT_EXPONENT / rates.min(), _LEAST_EXPONENT / rates.max()])
        self._first, last = limits.view(np.int64) >> _DROPPED_BITS
        middles = ((2 * np.arange(self._first, last + 1) + 1) << (_DROPPED_BITS - 1)).view(float)
        values = [gaussian(-2 * rate * middles) for rate in rates]
        self._table = np.mean(values, axis=0).astype(np.float32)

    def __call__(self, squares: np.ndarray) -> np.ndarray:
        # A square that rounding left below zero has negative bits, and so takes the first entry.
        places = squares.view(np.int64)
        places >>= _DROPPED_BITS
        places -= self._first
        return self._table.take(places, mode="clip")
