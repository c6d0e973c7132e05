"""Arithmetic on log weights, in float64, shared by samplers and metrics."""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

_SHORTEST_TAIL = 5


def normalised(log_weights: Any) -> np.ndarray:
    """Weights that sum to one."""
    return softmax(np.asarray(log_weights, float))


def log_mean(log_weights: Any) -> float:
    """The log of the mean weight: importance sampling's estimate of log Z."""
    values = np.asarray(log_weights, float)
    return float(logsumexp(values) - np.log(values.size))


def effective_size(log_weights: Any) -> float:
    """Kish's effective sample size, 1 / Σ w²."""
    return float(1 / np.sum(normalised(log_weights) ** 2))


def resample(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """``n`` indices by systematic resampling, in random order."""
    edges = np.cumsum(weights)
    positions = (rng.random() + np.arange(n)) / n * edges[-1]
    return rng.permutation(np.searchsorted(edges, positions, side="right").clip(max=len(edges) - 1))


def tail_size(count: int) -> int:
    """How many of ``count`` weights, beside the one below them, ``pareto_k`` reads."""
    return int(min(count / 5, 3 * np.sqrt(count)))


def pareto_k(log_weights: Any, count: int | None = None) -> float | None:
    """The shape of the weights' tail. Above 0.7, weighted means are unreliable.

    Vehtari et al. (2024), with the estimate of Zhang and Stephens (2009). It is None where the tail
    is too short or too flat to fit.

    Args:
        count: how many weights there were, if these are only the largest of them.
    """
    values = np.sort(np.asarray(log_weights, float))
    tail = values[-1 - tail_size(count or len(values)) :]
    if not np.isfinite(tail[-1]):
        return None
    excess = np.exp(tail[1:] - tail[-1]) - np.exp(tail[0] - tail[-1])
    excess = excess[excess > 0]
    if (n := len(excess)) < _SHORTEST_TAIL:
        return None
    steps = np.arange(30 + int(np.sqrt(n))) + 0.5
    quartile = max(excess[int(n / 4 + 0.5) - 1], 1e-100)
    rates = 1 / excess[-1] + (1 - np.sqrt(len(steps) / steps)) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    # The paper's weak prior: ten more weights, at a shape of 0.5.
    return float((np.log1p(-rate * excess).sum() + 5) / (n + 10))
