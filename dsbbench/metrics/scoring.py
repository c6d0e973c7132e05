"""Every score of a set of draws against a reference."""

from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dsbbench.core.errors import InputError, unknown
from dsbbench.core.reference import Reference
from dsbbench.core.weights import normalised
from dsbbench.metrics.c2st import C2ST
from dsbbench.metrics.catalogue import DRAW_METRICS, METRICS, SLOW_METRICS
from dsbbench.metrics.covariance import CovarianceError
from dsbbench.metrics.features import FeatureKS
from dsbbench.metrics.marginals import WorstMarginal
from dsbbench.metrics.mmd import MMD, UnbiasedMMD2
from dsbbench.metrics.modes import mode_scores
from dsbbench.metrics.pairs import RowSums
from dsbbench.metrics.sinkhorn import Sinkhorn
from dsbbench.metrics.sliced import SlicedW2

Scorer = Callable[..., float | None]

_SCORERS: dict[str, Callable[[np.ndarray], Scorer]] = {
    "mmd": MMD,
    "mmd2_unbiased": UnbiasedMMD2,
    "c2st": C2ST,
    "sliced_w2": SlicedW2,
    "sinkhorn": Sinkhorn,
    "covariance_error": CovarianceError,
    "worst_marginal": WorstMarginal,
}
_MODE_METRICS = ("mode_tv", "modes_found")
# Lighter rows change no score, and their products would underflow.
_LEAST_WEIGHT = 1e-30
_prepared: WeakKeyDictionary[Reference, dict[str, Scorer]] = WeakKeyDictionary()


def score_draws(
    values: Any, log_weights: Any, reference: Reference, metrics: Iterable[str] | None = None
) -> dict[str, float]:
    """The scores that apply, each finite and a pure function of the arguments.

    Args:
        values: one row per draw, on the parameters' own scale.
        log_weights: one per row, up to a constant, or None for equal weights.
        metrics: the names to compute; by default all ``DRAW_METRICS`` but the slow ones. The
            catalogue's other names are passed over, since they do not come from draws.
    """
    return _scores(values, log_weights, reference, _checked_names(metrics), {})


def score_samples(
    samples: Iterable[tuple[Any, Any]], reference: Reference, metrics: Iterable[str]
) -> list[dict[str, float]]:
    """``score_draws`` of each pair of values and log weights, and quicker if they share rows."""
    wanted = _checked_names(metrics)
    known: dict[str, RowSums] = {"mmd": {}, "mmd2_unbiased": {}}
    return [_scores(*sample, reference, wanted, known) for sample in samples]


def _scores(
    values: Any,
    log_weights: Any,
    reference: Reference,
    wanted: list[str],
    known: dict[str, RowSums],
) -> dict[str, float]:
    rows, weights = _checked_draws(values, log_weights)
    if reference.has_draws and wanted and rows.shape[1] != reference.draws.shape[1]:
        raise InputError(
            f"the draws have {rows.shape[1]} columns, but the target has "
            f"{reference.draws.shape[1]} parameters"
        )
    held = weights > _LEAST_WEIGHT
    heavy = rows[held], weights[held]
    scores: dict[str, float | None] = {}
    for name in wanted:
        if (name in _SCORERS or name in reference.features.scored) and reference.has_draws:
            # c2st takes its sample size from the number of rows, whatever their weights.
            draws = (rows, weights * held) if name == "c2st" else heavy
            shared = (known[name],) if name in known else ()
            scores[name] = _scorer(name, reference)(*draws, *shared)
        elif name in _MODE_METRICS and name not in scores and reference.modes is not None:
            scores |= mode_scores(*heavy, reference.modes)
    return {name: score for name in wanted if (score := scores.get(name)) is not None}


def _scorer(name: str, reference: Reference) -> Scorer:
    prepared = _prepared.setdefault(reference, {})
    if name not in prepared:
        rows = np.asarray(reference.draws, float)
        if rows.size == 0 or not np.isfinite(rows).all():
            raise InputError("the target's reference draws are empty, or hold NaN or infinity")
        feature = reference.features.scored.get(name)
        prepared[name] = FeatureKS(feature, rows) if feature else _SCORERS[name](rows)
    return prepared[name]


def _checked_names(metrics: Iterable[str] | None) -> list[str]:
    if metrics is None:
        return [name for name in DRAW_METRICS if name not in SLOW_METRICS]
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in names:
        if name not in METRICS:
            raise InputError(str(unknown("metric", name, METRICS)))
    return [name for name in DRAW_METRICS if name in names]


def _checked_draws(values: Any, log_weights: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = np.asarray(values, float)
    if rows.ndim != 2 or rows.size == 0:
        raise InputError(f"draws must be shaped (rows, parameters), not {rows.shape}")
    broken = np.argwhere(~np.isfinite(rows))
    if len(broken):
        row, column = broken[0]
        raise InputError(
            f"the draws hold {rows[row, column]} in row {row + 1}, column {column + 1}"
        )
    logs = np.zeros(len(rows)) if log_weights is None else np.asarray(log_weights, float)
    if logs.shape != (len(rows),):
        raise InputError(f"{len(rows):,} draws need as many log weights, not shape {logs.shape}")
    if not np.all(logs < np.inf):
        raise InputError(f"the log weight in row {np.argmin(logs < np.inf) + 1} is NaN or +inf")
    if not np.isfinite(logs).any():
        raise InputError("every draw has zero weight")
    return rows, normalised(logs)
