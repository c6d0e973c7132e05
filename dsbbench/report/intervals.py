"""Means, their intervals and tests of difference, over seeds and observations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

LEVEL = 0.95


@dataclass(frozen=True)
class Estimate:
    """A mean, with each independent part of its variance and that part's degrees of freedom."""

    mean: float
    parts: tuple[tuple[float, int], ...]

    @property
    def variance(self) -> float:
        return sum(part for part, _ in self.parts)

    @property
    def freedom(self) -> float:
        """Satterthwaite's degrees of freedom."""
        variance = self.variance
        return 1 / sum((part / variance) ** 2 / df for part, df in self.parts) if variance else 1.0

    @cached_property
    def margin(self) -> float | None:
        """Half the width of Student's interval; None without replicates."""
        return self.margin_at((1 - LEVEL) / 2) if self.parts else None

    def margin_at(self, risk: float) -> float:
        """How far the mean overshoots the truth with probability ``risk``."""
        return float(stdtrit(self.freedom, 1 - risk) * np.sqrt(self.variance))


@dataclass(frozen=True, eq=False)
class Sample:
    """One value per cell. If ``amortised``, the cells of one seed share a training."""

    values: np.ndarray
    seeds: np.ndarray
    observations: np.ndarray
    amortised: bool = False

    @cached_property
    def one_observation(self) -> bool:
        return bool((self.observations == self.observations[0]).all())

    @cached_property
    def by_observation(self) -> np.ndarray:
        return _means_by(self.observations, self.values)

    @cached_property
    def by_seed(self) -> np.ndarray:
        return _means_by(self.seeds, self.values)

    @cached_property
    def estimate(self) -> Estimate:
        """With several observations they are the replicates, as seeds cannot stand in for them."""
        if self.one_observation:
            return Estimate(float(self.values.mean()), _variance_of_mean(self.values))
        parts = _variance_of_mean(self.by_observation) + self.training_variance
        return Estimate(float(self.by_observation.mean()), parts)

    @property
    def mean(self) -> float:
        return self.estimate.mean

    @property
    def replicated(self) -> bool:
        """Whether the method was run more than once. Cells that share a training are one run."""
        return len(self.by_seed if self.amortised else self.values) > 1

    @property
    def training_variance(self) -> tuple[tuple[float, int], ...]:
        return _variance_of_mean(self.by_seed) if self.amortised else ()


def difference(first: Sample, second: Sample) -> Estimate:
    """First minus second: paired by observation if they share several, else as in Welch's test."""
    if not first.one_observation and {*first.observations} == {*second.observations}:
        gaps = first.by_observation - second.by_observation
        parts = _variance_of_mean(gaps) + first.training_variance + second.training_variance
        return Estimate(float(gaps.mean()), parts)
    one, other = first.estimate, second.estimate
    return Estimate(
        one.mean - other.mean, one.parts + other.parts if one.parts and other.parts else ()
    )


def _means_by(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    groups = np.searchsorted(np.unique(labels), labels)
    return np.bincount(groups, values) / np.bincount(groups)


def _variance_of_mean(values: np.ndarray) -> tuple[tuple[float, int], ...]:
    n, gaps = len(values), values - values.sum() / len(values)
    return ((float(gaps @ gaps) / (n - 1) / n, n - 1),) if n > 1 else ()
