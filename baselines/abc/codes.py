"""Data in which a code, such as −999, stands for a missing value.

A code's size says nothing, yet it would decide the distance. So each is replaced by what the other
values of its data set predict, and summaries say which were replaced. Simulated and observed data
pass through the same function, so a value may be missing for reasons that depend on the parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from .distance import component_count, spread
from .outliers import weighted_fits
from .simulation import Particles

_FITTED_ROWS, _ITERATIONS = 1000, 10
_MOST_CODES, _LEAST_SHARE, _FEWEST_REPEATS = 3, 0.01, 3
# In median deviations, the reach of the linear part of the data's logarithmic scale.
_LINEAR_RANGE = 10.0
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Filler:
    """Predicts coded values by probabilistic principal components (Tipping and Bishop 1999).

    Attributes:
        codes: a column's codes are in that column, padded with NaN.
        loadings: a row for each component, in units of the noise.
    """

    codes: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    loadings: np.ndarray

    def coded(self, data: np.ndarray) -> np.ndarray:
        return self.marks(data) > 0

    def marks(self, data: np.ndarray) -> np.ndarray:
        """Which of its column's codes each value is, from 1. A sound value has 0."""
        return np.arange(1, _MOST_CODES + 1) @ (data[:, None] == self.codes)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        coded = self.coded(data)
        filled = self._filled(np.arcsinh((data - self.centre) / self.scale), coded)
        return np.where(coded, self.centre + self.scale * np.sinh(filled.clip(-50, 50)), data)

    def _filled(self, values: np.ndarray, coded: np.ndarray) -> np.ndarray:
        fitted = weighted_fits(self.loadings, values - self.mean, 1.0 * ~coded, penalty=1.0)
        return np.where(coded, self.mean + fitted, values)


def filler_for(pilot: Particles) -> Filler | None:
    """None if no column has a code."""
    codes = np.column_stack([_codes_of(column) for column in pilot.data.T])
    if np.isnan(codes).all():
        return None
    coded = (pilot.data[:, None] == codes).any(axis=1)
    sound = [column[~lost] for column, lost in zip(pilot.data.T, coded.T, strict=True)]
    centre = np.array([np.median(each) for each in sound])
    scale = _LINEAR_RANGE * np.array([spread(each) for each in sound])
    values = np.where(coded, 0, np.arcsinh((pilot.data - centre) / scale))[:_FITTED_ROWS]
    coded, (rows, columns) = coded[:_FITTED_ROWS], values.shape
    count = min(component_count(pilot.points.shape[1]), columns // 2)
    filler = Filler(codes, centre, scale, np.zeros(columns), np.zeros((count, columns)))
    for _ in range(_ITERATIONS):
        mean = values.mean(axis=0)
        variances, axes = np.linalg.eigh((values - mean).T @ (values - mean) / rows)
        noise = max(variances[: columns - count].mean(), _LEAST_NOISE * variances[-1], 1e-100)
        sizes = np.sqrt((variances / noise - 1).clip(min=0))
        filler = replace(filler, mean=mean, loadings=(axes * sizes).T[columns - count :])
        values = filler._filled(values, coded)
    return filler


def _codes_of(column: np.ndarray) -> np.ndarray:
    """The few values that recur where no others do, or else a recurring one far from all others."""
    values, counts = np.unique(column, return_counts=True)
    recurs = counts >= _FEWEST_REPEATS
    found = values[recurs & (counts >= _LEAST_SHARE * len(column))]
    if recurs.sum() > _MOST_CODES or len(values) <= 3 * _MOST_CODES:
        far = np.diff(values) > np.ptp(values) / 2 if len(values) > 2 else [False]
        found = values[[0, -1]][recurs[[0, -1]] & [far[0], far[-1]]]
    elif len(found):
        # Values that are clipped to a bound recur too, but they keep their place in the order.
        others = values[~recurs]
        beyond = np.maximum(others[0] - found, found - others[-1])
        found = found[(beyond < 0) | (beyond > spread(others) / 2)]
    return np.pad(found, (0, _MOST_CODES - len(found)), constant_values=np.nan)
