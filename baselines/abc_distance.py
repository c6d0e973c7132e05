"""How far a simulation is from the observation: summaries, their scales, and the closest few."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .abc_regression import Ridge
from .abc_simulation import Particles

Summary = Callable[[np.ndarray], np.ndarray]

_ROWS_PER_FEATURE = 10
_MOST_EXPANDED = 100
# A learned summary that explains less of its parameter than this says little, as under symmetry.
_LEAST_EXPLAINED = 0.25


@dataclass(frozen=True)
class Distance:
    """The Euclidean distance between summaries, each divided by its scale."""

    summary: Summary
    observed: np.ndarray
    scale: np.ndarray | float

    @classmethod
    def fit(
        cls, sample: Particles, observation: np.ndarray, *, learned: bool | None, scaled: bool
    ) -> "Distance":
        """Fit to simulations, accepted or not. ``learned=None`` decides by rule."""
        summary: Summary = np.asarray
        if learned or (learned is None and sample.data.shape[1] > 2 * sample.points.shape[1]):
            regression, explained = _posterior_means(sample)
            if learned or np.median(explained) >= _LEAST_EXPLAINED:
                summary = regression
        scale = _spread(summary(sample.data)) if scaled else 1.0
        return cls(summary, summary(observation[None])[0], scale)

    def offsets(self, data: np.ndarray) -> np.ndarray:
        return (self.summary(data) - self.observed) / self.scale

    def __call__(self, data: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.linalg.norm(self.offsets(data), axis=1)


class Closest:
    """The ``size`` closest of all the particles offered, nearest first."""

    def __init__(self, distance: Distance, size: int, first: Particles) -> None:
        self.distance, self._size = distance, size
        self.particles, self.distances = first[:0], np.empty(0)
        self.offer(first)

    @property
    def tolerance(self) -> float:
        return float(self.distances[-1])

    def offer(self, new: Particles) -> None:
        distances = self.distance(new.data)
        if len(self.particles) == self._size:
            near = distances <= self.tolerance
            new, distances = new[near], distances[near]
        particles, distances = self.particles + new, np.concatenate([self.distances, distances])
        order = np.lexsort((particles.luck, distances))[: self._size]
        self.particles, self.distances = particles[order], distances[order]


def _spread(values: np.ndarray) -> np.ndarray:
    """The median absolute deviation; the mean one where most values are equal; 1 for a constant."""
    deviations = np.abs(values - np.median(values, axis=0))
    median, mean = np.median(deviations, axis=0), deviations.mean(axis=0)
    return np.where(median > 0, median, np.where(mean > 0, mean, 1.0))


def _posterior_means(sample: Particles) -> tuple[Summary, np.ndarray]:
    """Regress the parameters on powers of the data (Fearnhead and Prangle 2012); give each R²."""
    rows, columns = sample.data.shape
    centre, scale = np.median(sample.data, axis=0), 3 * _spread(sample.data)
    expand = columns <= _MOST_EXPANDED and rows >= 3 * columns * _ROWS_PER_FEATURE

    def features(data: np.ndarray) -> np.ndarray:
        # Linear in the bulk and logarithmic in the tails, so that no outlier decides the fit.
        tamed = np.arcsinh((data - centre) / scale)
        return np.hstack([tamed, tamed * tamed, tamed * tamed * tamed]) if expand else tamed

    line = Ridge.fit(features(sample.data), sample.points, np.full(rows, 1 / rows))
    variance = sample.points.var(axis=0).clip(min=np.finfo(float).tiny)
    return lambda data: line(features(data)), 1 - np.mean(line.residuals**2, axis=0) / variance
