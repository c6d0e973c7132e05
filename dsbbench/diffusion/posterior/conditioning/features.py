"""The data y as networks see them: each column on a scale where it is roughly normal.

The map is one to one over the simulations' range, so it changes no posterior.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

# A column stays linear if its normal probability plot has at least this correlation.
_NORMAL_ENOUGH = 0.97
# Counts are taken to have Poisson noise up to about this many, and noise in proportion beyond.
_COUNT_KNEE = 1000.0
_PROBE_ROWS = 4096
_LANDMARKS = 256
_FAR = 1.5


class Features(NamedTuple):
    """asinh((y − origin) / knee) in the ``bent`` columns and y in the others, standardised.

    With the origin at zero and a small knee, that is a logarithm which bears zeros and signs.
    Counts take Anscombe's (1948) asinh √((y + 3/8) / knee), which makes their noise equal.

    Attributes:
        bounds: features are held within these, a whole range beyond the simulations on each side.
        landmarks, reach: some simulations' features, and the furthest that another lay from them.
        columns: the only ones of y that are read. None reads all.
        counted: which of those are counts.
    """

    bent: np.ndarray
    origin: np.ndarray
    knee: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    bounds: np.ndarray
    landmarks: np.ndarray
    reach: float
    columns: np.ndarray | None = None
    counted: np.ndarray | bool = False

    @classmethod
    def of(cls, y: np.ndarray) -> "Features":
        bends = zip(*map(_bend_for, y[:_PROBE_ROWS].T), strict=True)
        bent, origin, knee, counted = map(np.array, bends)
        values = _bend(y, bent, origin, knee, counted)
        mean, sd = values.mean(axis=0), values.std(axis=0)
        sd = np.where(np.ptp(values, axis=0) > 0, sd, 1.0)
        values -= mean
        values /= sd
        low, high = values.min(axis=0), values.max(axis=0)
        count = min(_LANDMARKS, len(y) // 2)
        landmarks = values[:count].astype(np.float32)
        reach = cdist(values[count:_PROBE_ROWS], landmarks).min(axis=1).max()
        bounds = np.array([2 * low - high, 2 * high - low])
        return cls(bent, origin, knee, mean, sd, bounds, landmarks, float(reach), None, counted)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return np.clip(self._unbounded(y), *self.bounds)

    def is_far(self, observation: np.ndarray) -> bool:
        """Whether it lies much further from the simulations than any of them does."""
        distance = cdist(self._unbounded(observation[None]), self.landmarks).min()
        return bool(distance > _FAR * self.reach + 1e-6)

    def _unbounded(self, y: np.ndarray) -> np.ndarray:
        y = y if self.columns is None else y[:, self.columns]
        return (_bend(y, self.bent, self.origin, self.knee, self.counted) - self.mean) / self.sd


def _bend(
    y: np.ndarray, bent: np.ndarray, origin: np.ndarray, knee: np.ndarray, counted: Any
) -> np.ndarray:
    values = (np.asarray(y, float) - origin) / knee
    if np.any(counted):
        values[:, counted] = np.sign(values[:, counted]) * np.sqrt(np.abs(values[:, counted]))
    return np.arcsinh(values, out=values, where=bent)


def _bend_for(column: np.ndarray) -> tuple[bool, float, float, bool]:
    """The bend that makes the column's normal probability plot straightest, or that of a count."""
    values = np.sort(np.asarray(column, float))
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))

    def straightness(values: np.ndarray) -> float:
        return float(np.corrcoef(values / np.abs(values).max(), scores)[0, 1])

    if values[0] == values[-1] or straightness(values) >= _NORMAL_ENOUGH:
        return False, 0.0, 1.0, False
    if values[0] == 0 and np.all(values == np.round(values)):
        return True, -3 / 8, _COUNT_KNEE, True
    candidates = []
    for origin in (0.0, float(np.median(values))):
        distances = np.abs(values - origin)
        knees = np.quantile(distances[distances > 0], [0.001, 0.03, 0.2, 0.5, 0.9])
        candidates += [(True, origin, float(knee), False) for knee in knees]
    return max(candidates, key=lambda each: straightness(np.arcsinh((values - each[1]) / each[2])))
