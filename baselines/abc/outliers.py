"""A summary for data with heavy-tailed noise, in which no single value can decide the distance.

Each data set is fitted, by Cauchy's likelihood, to the few directions along which the parameters
move the data. Values far from that fit are pulled back onto it, and the fit's log scale joins them
as one more column. Simulated and observed data pass through the same function, so ABC still
conditions on a summary of the data, whether or not the noise is Cauchy.
"""

from dataclasses import dataclass

import numpy as np

from .distance import posterior_means, spread
from .simulation import Particles

_FITTED_ROWS, _ROWS_PER_FEATURE = 1000, 10
_ITERATIONS = 12
# Normal noise passes this many median deviations once in ten million values.
_OUTLYING = 8.0
_FEWEST_ALIKE = 50
_LEAST_GAIN = 0.8


@dataclass(frozen=True)
class Cleaner:
    """``directions`` has orthonormal rows, in units of each column's ``noise``."""

    centre: np.ndarray
    noise: np.ndarray
    directions: np.ndarray

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """The cleaned columns, and then the log scale."""
        fitted, residuals, scale = self._fit(data)
        return np.hstack([fitted + residuals * _cauchy_weights(residuals / scale), np.log(scale)])

    def outlyingness(self, data: np.ndarray) -> np.ndarray:
        """Each row's largest residual, in units of its scale."""
        _, residuals, scale = self._fit(data)
        return np.abs(residuals / scale).max(axis=1)

    def _fit(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's fitted values, residuals and scale, by EM steps (Lange et al. 1989)."""
        values = residuals = ((data - self.centre) / self.noise).clip(-1e12, 1e12)
        scale = np.median(np.abs(values), axis=1, keepdims=True).clip(min=1e-6)
        for _ in range(_ITERATIONS):
            weights = _cauchy_weights(residuals / scale)
            residuals = values - weighted_fits(self.directions, values, weights)
            squares = np.average(residuals**2, axis=1, weights=weights, keepdims=True)
            scale = np.sqrt(squares).clip(min=1e-6)
        return values - residuals, residuals, scale


def cleaner_for(pilot: Particles, observation: np.ndarray) -> Cleaner | None:
    """A cleaner, if it helps to estimate the parameters from data as wild as the observed."""
    rows, columns = pilot.data.shape
    if columns < 3 or min(rows, _FITTED_ROWS) < _ROWS_PER_FEATURE * (3 * pilot.points.shape[1] + 1):
        return None
    cleaner = _fitted(pilot[:_FITTED_ROWS])
    if cleaner is None:
        return None
    wildness = cleaner.outlyingness(pilot.data)
    most = np.sort(wildness)[-min(max(_FEWEST_ALIKE, rows // 20), rows)]
    alike = wildness >= min(cleaner.outlyingness(observation[None])[0], most)
    plain, cleaned = (
        np.abs(posterior_means(pilot.points, data)[1][alike]).mean(axis=0).clip(min=1e-300)
        for data in (pilot.data, cleaner(pilot.data))
    )
    return cleaner if np.mean(np.log(cleaned / plain)) < np.log(_LEAST_GAIN) else None


def outliers_decide(offsets: np.ndarray) -> bool:
    """Whether most of the accepted rows' distance lies in summaries that they all miss by far."""
    outlying = np.abs(np.median(offsets, axis=0)) > _OUTLYING * spread(offsets)
    misses = np.median(np.abs(offsets), axis=0)
    return bool(np.linalg.norm(misses[outlying]) > np.linalg.norm(misses[~outlying]))


def _fitted(sample: Particles) -> Cleaner | None:
    """From a robust regression of each column on the parameters. None if no value is outlying."""
    (rows, columns), dim = sample.data.shape, sample.points.shape[1]
    ranks = 2 * (sample.points.T.argsort().argsort() + 1) / rows - 1
    features = np.vstack([np.ones(rows), ranks, ranks**2, ranks**3])
    centre = np.median(sample.data, axis=0)
    values = residuals = (sample.data - centre).clip(-1e100, 1e100)
    for _ in range(_ITERATIONS):
        weights = _cauchy_weights(residuals / (2 * spread(residuals)))
        residuals = values - weighted_fits(features, values.T, weights.T).T
    noise = spread(residuals)
    if not (np.abs(residuals) > _OUTLYING * noise).any():
        return None
    signal = (values - residuals) / noise
    middle = signal.mean(axis=0)
    _, sizes, directions = np.linalg.svd(signal - middle, full_matrices=False)
    # The fit must leave most values free, or it could pass through an outlier.
    count = min(np.sum(sizes > np.sqrt(rows)), 2 * dim, (columns - 1) // 2)
    return Cleaner(centre + middle * noise, noise, directions[:count])


def _cauchy_weights(residuals: np.ndarray) -> np.ndarray:
    return 1 / (1 + residuals.clip(-1e100, 1e100) ** 2)


def weighted_fits(
    basis: np.ndarray, values: np.ndarray, weights: np.ndarray, penalty: float = 0.0
) -> np.ndarray:
    """Each row of ``values``, fitted to the rows of ``basis`` with its own weights."""
    size, length = basis.shape
    products = (basis[:, None] * basis).reshape(size**2, length)
    gram = (weights @ products.T).reshape(len(values), size, size)
    gram += (penalty + 1e-9 * weights.mean(axis=1)[:, None, None]) * np.eye(size)
    return np.linalg.solve(gram, ((weights * values) @ basis.T)[..., None])[..., 0] @ basis
