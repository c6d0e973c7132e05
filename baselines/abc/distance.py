"""How far a simulation is from the observation: summaries, their scales, and the closest few."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .regression import Ridge
from .simulation import Particles

Summary = Callable[[np.ndarray], np.ndarray]

_ROWS_PER_FEATURE = 10
_MOST_EXPANDED = 100
_FEWEST_TO_LEARN_FROM = 100
# A learned summary that explains less of its parameter than this says little, as under symmetry.
_LEAST_EXPLAINED = 0.25


@dataclass(frozen=True)
class Distance:
    """The Euclidean distance between summaries, each divided by its scale."""

    summary: Summary
    observed: np.ndarray
    scale: np.ndarray | float
    learned: bool

    @classmethod
    def fit(
        cls,
        sample: Particles,
        observation: np.ndarray,
        *,
        learned: bool | None,
        scaled: bool,
        widths: int = 0,
    ) -> "Distance":
        """Fit to simulations, accepted or not. ``learned=None`` decides by rule.

        The last ``widths`` columns stay summaries, beside any that are learned.
        """
        (dim,), columns = sample.points.shape[1:], sample.data.shape[1]
        summary: Summary = np.asarray
        weight: np.ndarray | float = 1.0
        if learned or (learned is None and is_long(sample)):
            regression, errors = posterior_means(sample.points, sample.data)
            explained = 1 - _share_left(errors, sample.points)
            learned = bool(learned or np.median(explained) >= _LEAST_EXPLAINED)
            if learned:
                summary = partial(_beside_data, regression, slice(None), widths)
            elif (telling := explained >= _LEAST_EXPLAINED).any():
                # The other parameters need the data, whose many columns must not swamp these.
                summary = partial(_beside_data, regression, telling, columns)
                weight = np.r_[np.full(telling.sum(), np.sqrt(columns / dim)), np.ones(columns)]
        scale = spread(summary(sample.data)) / weight if scaled else 1.0
        return cls(summary, summary(observation[None])[0], scale, bool(learned))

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


def spread(values: np.ndarray) -> np.ndarray:
    """The median absolute deviation; the mean one where most values are equal; 1 for a constant."""
    deviations = np.abs(values - np.median(values, axis=0))
    median, mean = np.median(deviations, axis=0), deviations.mean(axis=0)
    return np.where(median > 0, median, np.where(mean > 0, mean, 1.0))


def narrowed(
    closest: Closest, observation: np.ndarray, size: int, widths: int
) -> tuple[Particles, np.ndarray]:
    """The closest ``size`` with their offsets, found by halving the particles again and again.

    A regression over the whole prior can be poor near the observation, so before each halving the
    summaries are learned anew, and replace the old if they are clearly better (the pilot run of
    Fearnhead and Prangle 2012). No particle is judged by a regression that has seen it.
    """
    particles, learned = closest.particles, closest.distance.learned
    offsets = closest.distance.offsets(particles.data)
    while True:
        found = _relearned(particles, observation, widths, offsets if learned else None)
        offsets, learned = (offsets, learned) if found is None else (found, True)
        n = len(particles)
        order = np.lexsort((particles.luck, np.linalg.norm(offsets, axis=1)))[: max(n // 2, size)]
        particles, offsets = particles[order], offsets[order]
        if n <= size:
            return particles, offsets


def _relearned(
    particles: Particles, observation: np.ndarray, widths: int, learned: np.ndarray | None
) -> np.ndarray | None:
    """Offsets from new summaries, if they beat any that were ``learned`` before, or the rule."""
    points, n = particles.points, len(particles)
    if n < _FEWEST_TO_LEARN_FROM:
        return None
    estimates, observed = np.empty((2, *points.shape))
    for half in (np.arange(n) % 2 == 0, np.arange(n) % 2 == 1):
        regression = posterior_means(points[~half], particles.data[~half])[0]
        estimates[half] = regression(particles.data[half])
        observed[half] = regression(observation[None])
    left = _share_left(points - estimates, points)
    if learned is not None:
        before = Ridge.fit(learned, points, np.full(n, 1 / n)).residuals
        left = np.min(left / _share_left(before, points))
    if np.median(left) > 1 - _LEAST_EXPLAINED:
        return None
    gaps = np.hstack([estimates - observed, _last(particles.data - observation, widths)])
    return gaps / spread(gaps)


def is_long(sample: Particles) -> bool:
    return sample.data.shape[1] > 2 * sample.points.shape[1]


def component_count(dim: int) -> int:
    """Principal components enough for a curved surface of ``dim`` dimensions."""
    return 2 * dim + 4


def posterior_means(points: np.ndarray, data: np.ndarray) -> tuple[Summary, np.ndarray]:
    """Regress the parameters on powers of the data (Fearnhead and Prangle 2012), with residuals.

    Many noisy columns spoil that. So a parameter is regressed on powers of the data's first
    principal components, and of the size of what those leave, if that cuts its error.
    """
    rows, columns = data.shape
    centre, scale = np.median(data, axis=0), 3 * spread(data)

    def tamed(data: np.ndarray) -> np.ndarray:
        # Linear in the bulk and logarithmic in the tails, so that no outlier decides the fit.
        return np.arcsinh((data - centre) / scale)

    def regression(features: Summary) -> tuple[Summary, np.ndarray]:
        values = features(data)
        count = values.shape[1]
        expand = count <= _MOST_EXPANDED and rows >= 3 * count * _ROWS_PER_FEATURE
        powers = _powers if expand else np.asarray
        line = Ridge.fit(powers(values), points, np.full(rows, 1 / rows))
        return lambda data: line(powers(features(data))), line.residuals

    plain, errors = regression(tamed)
    if min(rows, columns) < 2 * (count := component_count(points.shape[1])):
        return plain, errors
    components = _principal_components(tamed(data), count)
    compact, others = regression(lambda data: components(tamed(data)))
    better = np.sum(others**2, axis=0) < np.sum(errors**2, axis=0)
    if not better.any():
        return plain, errors
    return lambda data: np.where(better, compact(data), plain(data)), np.where(
        better, others, errors
    )


def _principal_components(values: np.ndarray, count: int) -> Summary:
    """The first few, and then the log of the size of the rest, which measures the noise."""
    mean = values.mean(axis=0)
    axes = np.linalg.eigh((values - mean).T @ (values - mean))[1][:, -count:]

    def components(values: np.ndarray) -> np.ndarray:
        scores = (values - mean) @ axes
        rest = np.linalg.norm(values - mean - scores @ axes.T, axis=1)
        return np.column_stack([scores, np.log(rest + 1e-12)])

    middle = components(values).mean(axis=0)
    return lambda values: components(values) - middle


def _powers(values: np.ndarray) -> np.ndarray:
    return np.hstack([values, values * values, values * values * values])


def _share_left(errors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of each parameter's variance."""
    tiny = np.finfo(float).tiny
    return (np.mean(errors**2, axis=0) + tiny) / (points.var(axis=0) + tiny)


def _beside_data(
    summary: Summary, chosen: np.ndarray | slice, count: int, data: np.ndarray
) -> np.ndarray:
    return np.hstack([summary(data)[:, chosen], _last(data, count)])


def _last(data: np.ndarray, count: int) -> np.ndarray:
    return data[:, data.shape[1] - count :]
