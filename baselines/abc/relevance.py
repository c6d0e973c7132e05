"""Finding the columns of the data that say nothing of the parameters, and would swamp a distance.

A column matters if it depends on a parameter, or on a column that matters, as a covariate does.
Dependence is a correlation between ranks, or between their distances from the middle.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri
from scipy.stats import rankdata

from .simulation import Particles

# The chance that any independent pair is taken for dependent.
_LEVEL = 1e-3
_SHUFFLES, _DEVIATIONS = 30, 4.0
_MOST_COLUMNS = 1000


def relevant_columns(pilot: Particles) -> np.ndarray | None:
    """Which columns to keep, or None for all."""
    (rows, dim), columns = pilot.points.shape, pilot.data.shape[1]
    if columns > _MOST_COLUMNS:
        return None
    ranks = rankdata(np.hstack([pilot.points, pilot.data]), axis=0) - (rows + 1) / 2
    features = np.stack([ranks, ranks**2], axis=2)
    features -= features.mean(axis=0)
    features /= features.std(axis=0).clip(min=1e-300)
    flat = features.reshape(rows, -1)
    scores = np.abs(flat.T @ flat).reshape(dim + columns, 2, -1, 2).max(axis=(1, 3)) / rows**0.5
    linked = scores > -ndtri(_LEVEL / flat.shape[1] ** 2)
    linked[:dim, :dim] = True
    group = connected_components(linked, directed=False)[1]
    # A rare event may have had no chance to show its dependence, so columns with ties stay.
    tied = (np.diff(np.sort(ranks, axis=0), axis=0) == 0).mean(axis=0) > 0.5
    kept = (group == group[0]) | tied
    # A few idle columns cost little, and a test can miss what they have to say.
    if not 0 < 2 * kept[dim:].sum() <= columns:
        return None
    ours, others = (features[:, each].reshape(rows, -1) for each in (kept, ~kept))
    return None if _depend(ours, others) else kept[dim:]


def _depend(ours: np.ndarray, others: np.ndarray) -> bool:
    """Columns may each say too little to be noticed. A permutation test takes them together."""
    rng = np.random.default_rng(0)
    by_chance = [np.sum((rng.permutation(ours).T @ others) ** 2) for _ in range(_SHUFFLES)]
    return bool(
        np.sum((ours.T @ others) ** 2) > np.mean(by_chance) + _DEVIATIONS * np.std(by_chance)
    )
