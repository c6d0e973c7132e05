"""Which columns of the data are worth reading.

A rank test proposes to leave out those that show no dependence on the parameters. Such a column may
still inform beside others, as a covariate does, so held-out simulations decide.
"""

import numpy as np
from scipy.special import chdtrc

from dsbbench.core.method import Run
from dsbbench.diffusion.posterior import settings
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.validation import Effort, is_gain

_FALSE_ALARMS = 0.01
_FREEDOM = 5


def screened_columns(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, run: Run
) -> np.ndarray | None:
    """The dependent columns, or None if a briefly trained preconditioner gains by reading all."""
    columns = dependent_columns(x[held:], y[held:])
    if len(columns) in (0, y.shape[1]):
        return None
    x = x if (scale := BoxScale.of(x)) is None else scale(x)

    def log_densities(y: np.ndarray) -> np.ndarray:
        """Of a Student t, up to a constant, so that no outlier decides."""
        features = Features.of(y)(y)
        given, effort = (x, features, held, full), settings.trial(whole.pilot)
        fit = ConditionalGaussian.linear(*given).with_more_networks(*given, effort, run, 1)
        squares = np.sum(fit.whiten(x[:held], features[:held])[0] ** 2, axis=1)
        distances = (_FREEDOM + x.shape[1]) / 2 * np.log1p(squares / _FREEDOM)
        return fit.log_jacobians(features[:held]) - distances

    return None if is_gain(log_densities(y) - log_densities(y[:, columns])) else columns


def dependent_columns(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The columns of y whose location or spread moves with x. Ranks make it safe in heavy tails."""
    basis = np.linalg.qr(np.hstack(_rank_scores(x)))[0]
    statistics = sum(np.sum((basis.T @ scores) ** 2, axis=0) for scores in _rank_scores(y))
    return np.flatnonzero(chdtrc(2 * basis.shape[1], statistics) < _FALSE_ALARMS / y.shape[1])


def _rank_scores(rows: np.ndarray) -> list[np.ndarray]:
    """Each column's ranks, and their squared distances from the middle, both standardised."""
    ranks = _standardised(np.column_stack([_midranks(column) for column in rows.T]))
    return [ranks, _standardised(ranks**2)]


def _midranks(column: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places]


def _standardised(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / rows.std(axis=0).clip(min=1e-9)
