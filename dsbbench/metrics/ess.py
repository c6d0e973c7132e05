"""The effective sample size of Markov chains."""

from typing import Any

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

_SHORTEST = 4
_BLOCK_VALUES = 1_000_000


def chain_ess(trace: Any) -> float | None:
    """The bulk ESS of Vehtari et al. (2021) in the worst coordinate of (chains, length, dim).

    Ranks make it finite for heavy tails, and split chains that disagree lower it. A coordinate that
    never moves counts as one draw. It is None for fewer than four states a chain, or for a trace
    that is not finite.
    """
    states = np.asarray(trace)
    if states.ndim != 3:
        raise ValueError(f"a trace must be shaped (chains, length, dim), not {states.shape}")
    chains, length, dim = states.shape
    if length < _SHORTEST or states.size == 0 or not np.isfinite(states).all():
        return None
    half, step = length // 2, max(1, _BLOCK_VALUES // (chains * length))
    least = np.inf
    for start in range(0, dim, step):
        block = np.moveaxis(states[:, :, start : start + step], 2, 0)
        halves = np.concatenate([block[:, :, :half], block[:, :, -half:]], axis=1)
        if np.any(np.ptp(halves, axis=(1, 2)) == 0):
            return 1.0
        least = min(least, _sizes(_normal_scores(halves)).min())
    return float(max(least, 1.0))


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    ranks = rankdata(halves.reshape(len(halves), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


def _sizes(scores: np.ndarray) -> np.ndarray:
    """Equations 10 to 13 of the paper, for each coordinate of (dim, chains, length)."""
    _, chains, length = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.mean(np.abs(fft.rfft(scores - means, padded)) ** 2, axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence: sums of neighbouring lags, until one is negative.
    pairs = correlation[:, : length - length % 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(pairs.clip(min=0), axis=1).sum(axis=1) - 1
    total = chains * length
    return total / np.maximum(time, 1 / max(np.log10(total), 1.0))
