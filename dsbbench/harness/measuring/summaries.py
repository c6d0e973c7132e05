"""What is kept of a cell's draws: scores, moments and a preview."""

import json
from typing import Any

import numpy as np

from dsbbench.core.draws import Draws
from dsbbench.core.reference import Reference
from dsbbench.core.weights import resample
from dsbbench.metrics.scoring import score_draws

_PREVIEW_DRAWS, _PREVIEW_BITS = 300, 10
_MOST_PARAMETERS_WITH_MOMENTS = 5


def scores_of(
    draws: Draws, reference: Reference, metrics: tuple[str, ...] | None = None
) -> dict[str, float]:
    """The accuracy metrics that apply."""
    scores = score_draws(draws.values, draws.log_weights, reference, metrics)
    if draws.raw is not None and reference.has_draws and (metrics is None or "mmd_raw" in metrics):
        known = draws.raw is draws.values and draws.log_weights is None and "mmd" in scores
        scores["mmd_raw"] = (scores if known else score_draws(draws.raw, None, reference, "mmd"))[
            "mmd"
        ]
    if "log_z" in draws.info and reference.log_z is not None:
        scores["log_z_error"] = abs(draws.info["log_z"] - reference.log_z)
    return {name: float(value) for name, value in scores.items()}


def moments_of(draws: Draws) -> str:
    """Each parameter's weighted mean, variance, skewness and (non-excess) kurtosis, as JSON."""
    if len(draws.parameters) > _MOST_PARAMETERS_WITH_MOMENTS:
        return ""
    weights = draws.weights
    mean = weights @ draws.values
    with np.errstate(all="ignore"):
        second, third, fourth = (weights @ (draws.values - mean) ** k for k in (2, 3, 4))
        values = (mean, second, third / second**1.5, fourth / second**2)
    names = ("mean", "variance", "skewness", "kurtosis")
    return json.dumps({name: _rounded(each) for name, each in zip(names, values, strict=True)})


def previews_of(draws: Draws, reference: Reference) -> dict[str, Any]:
    rows = resample(draws.weights, min(_PREVIEW_DRAWS, len(draws)), np.random.default_rng(0))
    previews = {"draws": reference.features.plotted(draws.values[rows])}
    if reference.has_draws:
        stride = max(len(reference.draws) // _PREVIEW_DRAWS, 1)
        previews["reference"] = reference.features.plotted(
            reference.draws[::stride][:_PREVIEW_DRAWS]
        )
    # Rounding to a power of two, finer than a plot can show, halves the size of a store.
    spread = np.ptp(np.quantile(previews.get("reference", previews["draws"]), [0.1, 0.9], 0), 0)
    step = np.ldexp(1.0, np.frexp(spread)[1] - _PREVIEW_BITS)
    return {name: np.round(points / step) * step for name, points in previews.items()}


def _rounded(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
