"""The floor of a score: what exact draws get, on average and from one sample to the next."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from dsbbench.core.randomness import key_for, numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.metrics.c2st import chance_sd
from dsbbench.metrics.catalogue import DRAW_METRICS, SLOW_METRICS
from dsbbench.metrics.scoring import score_draws, score_samples

# This many samples give the mean to a fifth of the sd, and the sd to an eighth of itself.
_MOST_SAMPLES, _FEWEST_SAMPLES = 32, 8
# Large samples take long to score, so there are only as many as these totals allow.
_MOST_ROWS, _MOST_NUMBERS = 64_000, 30_000_000
# Subsets of a spare set that is at least this many times as large vary nearly as new samples do.
_AMPLE_SPARE = 4
# In this many dimensions a classifier knows a row again by its neighbour in a Markov chain.
_MEMORISING_DIM = 500


def floors_of(reference: Reference, samples: int, metrics: Iterable[str]) -> dict[str, float]:
    """The mean and sd of what ``samples`` exact draws score, as columns of cells.csv."""
    names = set(metrics)
    if not reference.has_draws:
        return {}
    scored = names - {"c2st"} | ({"mmd"} if "mmd_raw" in names else set())
    quick = tuple(x for x in DRAW_METRICS if x in scored and x not in SLOW_METRICS)
    found = _measured(reference, samples, quick, _MOST_SAMPLES) | _measured(
        reference, samples, tuple(x for x in SLOW_METRICS if x in scored), _FEWEST_SAMPLES
    )
    if "c2st" in names:
        found["c2st"] = _c2st_floor(reference, samples), chance_sd(samples, len(reference.draws))
    if "mmd" in found:
        found["mmd_raw"] = found["mmd"]
    return {
        f"floor_{name}{part}": value
        for name in found
        if name in names
        for part, value in zip(("", "_sd"), found[name], strict=True)
    }


@lru_cache(maxsize=256)
def _c2st_floor(reference: Reference, samples: int) -> float:
    """Chance, unless the classifier can beat it on stored rows that are not quite independent."""
    if not 0 < reference.spare < np.inf or reference.draws.shape[1] < _MEMORISING_DIM:
        return 0.5
    rows = reference.fresh(key_for("floor", 0), int(min(samples, reference.spare)))
    return max(score_draws(rows, None, reference, ["c2st"]).get("c2st", 0.5), 0.5)


@lru_cache(maxsize=256)
def _measured(
    reference: Reference, samples: int, metrics: tuple[str, ...], most: int
) -> dict[str, tuple[float, float]]:
    spare = reference.spare
    if not metrics or samples > spare:
        return {}
    affordable = min(_MOST_ROWS, _MOST_NUMBERS // reference.draws.shape[1]) // samples
    count = min(max(affordable, _FEWEST_SAMPLES), most)
    ample = spare >= _AMPLE_SPARE * samples
    # Subsets of a small spare set overlap, so a few tell as much as many. All of it is one sample.
    subsets = count if ample else 1 if spare == samples else _AMPLE_SPARE
    fresh = ((reference.fresh(key_for("floor", i), samples), None) for i in range(subsets))
    levels = spreads = score_samples(fresh, reference, metrics)
    if not ample:
        spreads = _bootstrap(reference, samples, metrics, count)
    return {
        name: (float(np.mean(_all(name, levels))), float(np.std(_all(name, spreads), ddof=1)))
        for name in metrics
        if all(name in each for each in (*levels, *spreads))
    }


def _bootstrap(
    reference: Reference, samples: int, metrics: tuple[str, ...], count: int
) -> list[dict[str, float]]:
    """Scores of samples taken with replacement, whose spread survives a small spare set.

    Subsets of it would share most of their rows. Repeated rows raise the mean, so that is not used.
    """
    key = key_for("floor", "bootstrap")
    rows, rng = reference.fresh(key, int(reference.spare)), numpy_rng(key)
    picks = (
        np.unique(rng.integers(len(rows), size=samples), return_counts=True) for _ in range(count)
    )
    return score_samples(((rows[i], np.log(copies)) for i, copies in picks), reference, metrics)


def _all(name: str, scores: list[dict[str, float]]) -> list[float]:
    return [each[name] for each in scores]
