"""What is kept of a cell's draws: scores, the floor beside them, moments and a preview."""

import json
from functools import lru_cache
from typing import Any

import numpy as np

from dsbbench.draws import Draws
from dsbbench.errors import MethodFailure
from dsbbench.metrics.scoring import score_draws
from dsbbench.randomness import key_for
from dsbbench.reference import Reference
from dsbbench.weights import resample

_PREVIEW_DRAWS = 300
_MOST_PARAMETERS_WITH_MOMENTS = 5
# The floor averages several exact samples, as many as this many draws allow.
_FLOOR_DRAWS, _MOST_FLOOR_SAMPLES = 8000, 4


def scores_of(
    draws: Draws, reference: Reference, metrics: tuple[str, ...] | None = None
) -> dict[str, float]:
    """The accuracy metrics that apply."""
    scores = score_draws(draws.values, draws.log_weights, reference, metrics)
    if "log_z" in draws.info and reference.log_z is not None:
        scores["log_z_error"] = abs(draws.info["log_z"] - reference.log_z)
    return {name: float(value) for name, value in scores.items()}


@lru_cache(maxsize=32)
def floors_of(reference: Reference, samples: int, metrics: tuple[str, ...]) -> dict[str, float]:
    """What ``samples`` exact draws score, as columns of cells.csv."""
    if not reference.has_draws:
        return {}
    # No classifier beats chance on held-out draws of one law, so that floor needs no training.
    floors = {"floor_c2st": 0.5} if "c2st" in metrics else {}
    others = tuple(name for name in metrics if name != "c2st")
    repeats = min(max(_FLOOR_DRAWS // samples, 1), _MOST_FLOOR_SAMPLES) if others else 0
    try:
        exact = [reference.fresh(key_for("floor", i), samples) for i in range(repeats)]
    except MethodFailure:
        return floors
    scores = [score_draws(rows, None, reference, others) for rows in exact]
    names = set.intersection(*map(set, scores)) if scores else set()
    return floors | {f"floor_{x}": float(np.mean([each[x] for each in scores])) for x in names}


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
    previews = {"draws": draws.values[rows, :2]}
    if reference.has_draws:
        stride = max(len(reference.draws) // _PREVIEW_DRAWS, 1)
        previews["reference"] = reference.draws[::stride][:_PREVIEW_DRAWS, :2]
    return {name: [_rounded(point) for point in points] for name, points in previews.items()}


def _rounded(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
