"""Whether Markov chains have mixed: the effective sample size and R-hat of Vehtari et al. (2021).

Both are NumPyro's, on the normal scores of half chains. BlackJAX's compile for each shape of trace,
which takes longer than most cells.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

_SHORTEST = 4
_BLOCK_VALUES = 1_000_000


def chain_ess(trace: Any) -> float | None:
    """The bulk ESS in the worst coordinate of (chains, length, dim).

    Ranks make it finite for heavy tails, and half chains that disagree lower it. A coordinate that
    never moves counts as one draw. It is None for fewer than four states a chain, or for a trace
    that is not finite.
    """
    times = []
    for halves in _halves(trace):
        total = halves[:, :, 0].size
        with np.errstate(divide="ignore", invalid="ignore"):
            time = total / effective_sample_size(_normal_scores(halves))
        # Stan's floor, for chains so antithetic that the estimated time is near zero or below.
        times.append(np.nan_to_num(time, nan=total).clip(1 / max(np.log10(total), 1), total).max())
    return float(total / max(times)) if times else None


def chain_r_hat(trace: Any) -> float | None:
    """The rank-normalised split R-hat in the worst coordinate, of locations or of spreads.

    It is infinite if a coordinate never moves, and None where ``chain_ess`` is.
    """
    ratios = []
    for halves in _halves(trace):
        distances = np.abs(halves - np.median(halves, axis=(0, 1)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.fmax(*(gelman_rubin(_normal_scores(each)) for each in (halves, distances)))
        ratios.append(np.where(np.ptp(halves, axis=1).any(axis=0), ratio, np.inf).max())
    return float(max(ratios)) if ratios else None


def _halves(trace: Any) -> Iterator[np.ndarray]:
    """The half chains, a few coordinates at a time; nothing for a trace that cannot be judged."""
    states = np.asarray(trace)
    if states.ndim != 3:
        raise ValueError(f"a trace must be shaped (chains, length, dim), not {states.shape}")
    chains, length, dim = states.shape
    if length >= _SHORTEST and states.size and np.isfinite(states).all():
        half, step = length // 2, max(1, _BLOCK_VALUES // (chains * length))
        for start in range(0, dim, step):
            block = states[:, :, start : start + step]
            yield np.concatenate([block[:, :half], block[:, -half:]])


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    ranks = rankdata(halves.reshape(-1, halves.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
