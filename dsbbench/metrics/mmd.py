"""Maximum mean discrepancy (Gretton et al. 2012), with kernels that the reference alone decides.

Each class does the work that depends on the reference once, and is then called with rows and
weights that sum to one. Calls that share a ``known`` compare each row with the reference only once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from dsbbench.metrics.kernels import TabulatedGaussians, gaussian
from dsbbench.metrics.pairs import (
    RowSums,
    Side,
    median_distance,
    some_squared_distances,
    sum_across,
    sum_within,
)
from dsbbench.metrics.scaling import Scaling

_SCALES = 5
# The narrowest kernel links a reference draw to this share of the others. Below it a few thousand
# draws have too few neighbours, and the kernel would add only noise.
_NEIGHBOURHOOD = 0.005


class MMD:
    """The V-statistic, root taken, in robustly standardised coordinates.

    The kernel is the mean of Gaussians whose widths fall geometrically from the reference's median
    distance to the size of its thinnest structure. Given ``widths`` are in the rows' own units.
    """

    def __init__(self, reference: np.ndarray, widths: Sequence[float] | None = None) -> None:
        self._scaling = Scaling.robust(reference)
        if widths is not None:
            self._scaling = Scaling(self._scaling.centre, 1.0)
        self._reference = _equally_weighted(self._scaling(reference))
        self.widths = _ladder(self._reference[0]) if widths is None else tuple(widths)
        self._kernel = TabulatedGaussians(self.widths)
        self._within_reference = self._within(self._reference)

    def __call__(
        self, rows: np.ndarray, weights: np.ndarray, known: RowSums | None = None
    ) -> float:
        draws = (self._scaling(rows), weights)
        across = sum_across(self._kernel, draws, self._reference, known)
        return float(np.sqrt(max(self._within(draws) + self._within_reference - 2 * across, 0.0)))

    def _within(self, side: Side) -> float:
        return sum_within(self._kernel, side) + float(side[1] @ side[1])


class UnbiasedMMD2:
    """sbibm's statistic: no standardising, and one kernel of the reference's median distance.

    With weights, the mean over pairs i ≠ j is weighted by wᵢ wⱼ. It is None where either side has
    no such pair or the median distance is zero.
    """

    def __init__(self, reference: np.ndarray, width: float | None = None) -> None:
        centre = np.median(reference, axis=0)
        self.width = median_distance(reference - centre) if width is None else width
        self._scaling = Scaling(centre, self.width or 1.0)
        self._reference = _equally_weighted(self._scaling(reference))
        self._within_reference = _mean_over_pairs(self._reference) if self.width > 0 else None

    def __call__(
        self, rows: np.ndarray, weights: np.ndarray, known: RowSums | None = None
    ) -> float | None:
        draws = (self._scaling(rows), weights)
        if self._within_reference is None or (within := _mean_over_pairs(draws)) is None:
            return None
        return (
            within
            + self._within_reference
            - 2 * sum_across(gaussian, draws, self._reference, known)
        )


def _equally_weighted(rows: np.ndarray) -> Side:
    return rows, np.full(len(rows), 1 / len(rows))


def _mean_over_pairs(side: Side) -> float | None:
    weights = side[1]
    # 1 − Σ w², in a form that survives one weight near 1.
    mass = 2 * float(weights[1:] @ np.cumsum(weights)[:-1])
    return sum_within(gaussian, side) / mass if mass > np.finfo(float).eps else None


def _ladder(reference: np.ndarray) -> tuple[float, ...]:
    squares = some_squared_distances(reference)
    squares = squares[squares > 0]
    if squares.size == 0:
        return tuple(np.geomspace(1.0, 0.01, _SCALES))
    widest = np.sqrt(np.median(squares))

    def surplus(log_width: float) -> float:
        exponents = squares * (-0.5 * np.exp(-2 * log_width))
        return float(np.mean(np.exp(exponents.clip(min=-60.0)))) - _NEIGHBOURHOOD

    # Narrower than this, a kernel would see the rounding of the distances.
    least = np.log(1e-6 * widest)
    narrowest = least if surplus(least) >= 0 else brentq(surplus, least, np.log(widest), xtol=1e-6)
    return tuple(np.geomspace(widest, np.exp(narrowest), _SCALES))
