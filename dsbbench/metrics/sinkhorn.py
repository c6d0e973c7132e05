"""The Sinkhorn divergence, as the code of Blessing et al. (2024) computes it with OTT."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from dsbbench.core.weights import resample

_ROWS = 2000
# That code names ε = 0.001, but does not pass it on to the solver, which takes this default.
_EPSILON_OVER_MEAN_COST = 0.05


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
        # At a mean cost of one, float32 serves in any units.
        sides = ((side / np.sqrt(mean_cost)).astype(np.float32) for side in (x, y))
        with jax.enable_x64(False), jax.default_device(jax.devices("cpu")[0]):
            divergence, converged = _solver()(*sides)
        return float(divergence) * mean_cost if all(converged) else None


@cache
def _solver() -> Callable[..., Any]:
    # OTT takes seconds to import, and few runs need it.
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    def solve(x: jax.Array, y: jax.Array) -> tuple[jax.Array, Any]:
        divergence, runs = sinkhorn_divergence(PointCloud, x, y, epsilon=_EPSILON_OVER_MEAN_COST)
        return divergence, runs.converged

    return jax.jit(solve)
