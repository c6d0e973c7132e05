"""The Sinkhorn divergence, as the code of Blessing et al. (2024) computes it with OTT.

OTT takes an exponential of every pair in every iteration, which can take longer than the sampler.
This has its iterations and tolerance, on a stored kernel. A test compares the two.
"""

import numpy as np

from dsbbench.core.weights import resample

_ROWS = 2000
# That code names ε = 0.001, but does not pass it on to the solver, which takes this default.
_EPSILON_OVER_MEAN_COST = 0.05
_MOST_ITERATIONS, _TOLERANCE = 2000, 1e-3
# Scalings within this range cannot raise an entry that was too small for float32 to any weight.
_LARGEST_LOG_SCALING, _LEAST_LOG_ENTRY = 12, -60


class Sinkhorn:
    """OT(x, y) − ½ OT(x, x) − ½ OT(y, y), for entropic transport at the cost ‖x − y‖².

    Coordinates keep their units, and each side has at most 2,000 equally weighted rows. It is None
    if the iterations do not converge, or the value overflows.
    """

    def __init__(self, reference: np.ndarray) -> None:
        self._reference = np.random.default_rng(0).permutation(reference)[:_ROWS]

    def __call__(self, rows: np.ndarray, weights: np.ndarray) -> float | None:
        if len(rows) > _ROWS or np.ptp(weights) > 0:
            order = (rng := np.random.default_rng(0)).permutation(len(rows))
            rows = rows[order[resample(weights[order], _ROWS, rng)]]
        with np.errstate(over="ignore", invalid="ignore"):
            x, y = (side - self._reference.mean(axis=0) for side in (rows, self._reference))
            mean_cost = float(np.sum(x**2) / len(x) + np.sum(y**2) / len(y))
        if not 0 < mean_cost < np.inf:
            return 0.0 if mean_cost == 0 else None
        epsilon = _EPSILON_OVER_MEAN_COST * mean_cost
        x, y = ((side / np.sqrt(epsilon)).astype(np.float32) for side in (x, y))
        value = epsilon * (_transport(x, y) - (_transport(x, x) + _transport(y, y)) / 2)
        return None if np.isnan(value) else value


def _transport(x: np.ndarray, y: np.ndarray) -> float:
    """The entropic cost at ε = 1, or NaN. The plan is proportional to u exp(f + g − cost) v."""
    cost = np.sum(x**2, axis=1)[:, None] + np.sum(y**2, axis=1) - 2 * x @ y.T
    # Now every row and column of the kernel has a one, so none underflows.
    g = np.zeros(len(y), np.float32) if x is y else cost.min(axis=0)
    f = g if x is y else (cost - g).min(axis=1)
    kernel = None
    for _ in range(_MOST_ITERATIONS):
        if kernel is None:
            kernel = np.exp(np.maximum(f[:, None] + g - cost, _LEAST_LOG_ENTRY))
            u, v = np.ones_like(f), np.ones_like(g)
        columns = u @ kernel / len(x)
        if np.mean(np.abs(v * columns - 1)) < _TOLERANCE:
            potentials = np.mean(f + np.log(u), dtype=float) + np.mean(g + np.log(v), dtype=float)
            return float(potentials + 1 - np.mean(v * columns, dtype=float))
        if x is y:
            # Half steps converge at once where the plan is symmetric.
            u = v = np.sqrt(v / columns)
        else:
            v = 1 / columns
            u = len(y) / (kernel @ v)
        if max(np.abs(np.log(u)).max(), np.abs(np.log(v)).max()) > _LARGEST_LOG_SCALING:
            f, g, kernel = f + np.log(u), g + np.log(v), None
    return np.nan
