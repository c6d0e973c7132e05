"""The prior, cut down to where an estimate of the posterior has its mass.

Sharrock et al. (2022) keep the points whose probability-flow density passes a low quantile. That
costs an ODE solve for every candidate. Here the region is made from the estimate's draws alone:
the points near one of them, inside an ellipsoid around them all. Any region that holds the
posterior's mass leaves the posterior unchanged, since the proposal is proportional to the prior
there.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import gammaln

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import Law
from dsbbench.core.weights import normalised, resample
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.conditioning import placement
from dsbbench.diffusion.posterior.least_squares import tamed, whitener

DRAWS = 4096
# The share of the estimate's draws that may fall outside, before the margin is added.
_LEFT_OUT = 1e-3
_MARGIN = 1.15
_CANDIDATES, _KEPT_A_BLOCK = 16_384, 1000


class Region(NamedTuple):
    """In the draws' whitened coordinates: within ``reach`` of a centre, and ``radius`` of zero."""

    location: np.ndarray
    matrix: np.ndarray
    centres: np.ndarray
    reach: float
    radius: float

    @classmethod
    def around(cls, draws: np.ndarray) -> "Region":
        location, matrix = np.median(draws, axis=0), whitener(tamed(draws), True)
        whitened = (draws - location) @ matrix
        centres, others = np.split(whitened, [len(draws) // 4])
        reach = np.quantile(_nearest(others, centres), 1 - _LEFT_OUT)
        radius = np.quantile(np.linalg.norm(whitened, axis=1), 1 - _LEFT_OUT)
        return cls(location, matrix, centres, _MARGIN * reach, _MARGIN * radius)

    def contains(self, x: np.ndarray) -> np.ndarray:
        whitened = (x - self.location) @ self.matrix
        inside = np.linalg.norm(whitened, axis=1) <= self.radius
        inside[inside] = _nearest(whitened[inside], self.centres) <= self.reach
        return inside

    def draw_prior(self, prior: Law, count: int, run: Run) -> np.ndarray:
        """Draws of the prior inside the region, by importance resampling.

        Half of the candidates come from the prior and half are uniform on the ellipsoid, so the
        weights are bounded, and the work is the same however little of the prior the region holds.
        """
        rng, dim, blocks = np.random.default_rng(run.next_seed()), prior.dim, []
        log_volume = dim * np.log(np.sqrt(np.pi) * self.radius) - gammaln(dim / 2 + 1)
        log_volume -= np.linalg.slogdet(self.matrix)[1]
        for start in range(0, count, _KEPT_A_BLOCK):
            wanted = min(_KEPT_A_BLOCK, count - start)
            broad = np.asarray(draw_law(prior, run.next_key(), _CANDIDATES))
            # The first coordinates of a point on a sphere of two more dimensions fill the ball.
            sphere = rng.standard_normal((_CANDIDATES, dim + 2))
            ball = self.radius * sphere[:, :dim] / np.linalg.norm(sphere, axis=1, keepdims=True)
            x = np.concatenate([broad, self.location + ball @ np.linalg.inv(self.matrix)])
            x = x[self.contains(x)]
            log_prior = placement.log_prior(prior, x) if len(x) else x[:, 0]
            x, log_prior = x[np.isfinite(log_prior)], log_prior[np.isfinite(log_prior)]
            if len(x):
                weights = normalised(log_prior - np.logaddexp(log_prior, -log_volume))
                blocks.append(x[resample(weights, wanted, rng)])
            else:
                run.note("the posterior's estimate left the prior's support; the prior was used")
                blocks.append(broad[:wanted])
        return as_float(np.concatenate(blocks))


@compiled
def draw_law(law: Law, key: Array, count: int) -> Array:
    return law.sample(key, count)


def _nearest(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each row's distance to its nearest centre."""
    squares, lengths = np.sum(rows**2, axis=1), np.sum(centres**2, axis=1)
    for start in range(0, len(rows), 128):
        piece = slice(start, start + 128)
        squares[piece] += (lengths - 2 * rows[piece] @ centres.T).min(axis=1)
    return np.sqrt(squares.clip(min=0))
