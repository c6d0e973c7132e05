"""Log Z from the states of Markov chains, by the bridge sampling of Meng and Wong (1996).

As in Gronau et al. (2017), a proposal is fitted to one half of each chain and bridged to the other.
Departures: the halves then change places, and the proposal's marginals need not be normal.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from scipy.optimize import brentq
from scipy.special import log_expit, ndtr

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.weights import log_mean
from dsbbench.tempering.starts import power_of_two

from . import defaults

_PIECES, _REACH = (1, 4, 32), 2.5
_SHRINKAGES = (1e-9, *np.geomspace(1e-4, 1, 13))
_SHORTEST_HALF = 4
# With no overlap, one state and one draw decide, and the formula gives an error of about 1.
_LARGEST_ERROR = 0.5


class Copula(NamedTuple):
    """The law of x, where each xᵢ is a piecewise linear function of zᵢ, and z is normal.

    With one piece it is a Gaussian. With many, it has each coordinate's skew, tails and modes.

    Attributes:
        knots: each coordinate's values at evenly spaced z, within ``_REACH``.
        mean, axes, variances: those of z.
    """

    knots: np.ndarray
    mean: np.ndarray
    axes: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, held_out: np.ndarray) -> tuple["Copula", np.ndarray]:
        """The law and its log density at ``held_out``, which chooses the pieces and shrinkage."""
        tried = []
        for pieces in _PIECES:
            knots = np.quantile(points, ndtr(np.linspace(-_REACH, _REACH, pieces + 1)), axis=0)
            # Rejections repeat states, which would leave pieces of no width.
            knots += np.linspace(0, 1e-3, pieces + 1)[:, None] * np.ptp(points, axis=0)
            scores = _scores(knots, points)[0]
            mean, sd = scores.mean(axis=0), scores.std(axis=0)
            standard = (scores - mean) / sd
            spectrum, axes = np.linalg.eigh(standard.T @ standard / len(points))
            scores, log_slopes = _scores(knots, held_out)
            squares = (((scores - mean) / sd) @ axes) ** 2
            for shrinkage in _SHRINKAGES:
                variances = (1 - shrinkage) * spectrum.clip(min=0) + shrinkage
                law = cls(knots, mean, sd[:, None] * axes, variances)
                tried.append((law, law._peak - squares @ (0.5 / variances) - log_slopes))
        return max(tried, key=lambda each: each[1].mean())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their log densities."""
        (pieces, dim), width = (widths := np.diff(self.knots, axis=0)).shape, _width(self.knots)
        noise = rng.standard_normal((count, dim))
        places = (self.mean + _REACH + noise @ (self.axes * np.sqrt(self.variances)).T) / width
        piece = places.astype(int).clip(0, pieces - 1)
        cells = piece * dim + np.arange(dim)
        points = self.knots.take(cells) + (places - piece) * widths.take(cells)
        log_slopes = np.log(widths / width).take(cells).sum(axis=1)
        return points, self._peak - np.sum(noise**2, axis=1) / 2 - log_slopes

    @property
    def _peak(self) -> float:
        sd = np.linalg.norm(self.axes, axis=1)
        return float(-np.log(2 * np.pi * self.variances * sd**2).sum() / 2)


def bridged_log_z(
    problem: DensityProblem, run: Run, points: np.ndarray, heights: np.ndarray
) -> tuple[float, float] | None:
    """Log Z and its standard error, from states and their log densities, a row for each chain."""
    half = points.shape[1] // 2
    halves = [points[:, :half], points[:, half : 2 * half]]
    halves = [each.reshape(-1, problem.dim).astype(float) for each in halves]
    if half < _SHORTEST_HALF or not all(np.ptp(each, axis=0).all() for each in halves):
        run.note("the chains made too few moves for bridge sampling, so there is no log Z")
        return None
    rng, estimates = numpy_rng(run.next_key()), []
    wanted = min(run.remaining, defaults.bridge_draws(run.budget)) // 2
    block = power_of_two(wanted / 16, 1, min(4096, 2**18 // problem.dim))
    for own in (0, 1):
        proposal, at_states = Copula.fit(halves[1 - own], halves[own])
        at_states = heights[:, own * half : (own + 1) * half] - at_states.reshape(-1, half)
        at_draws = []
        for _ in range(wanted // block):
            draws, log_densities = proposal.draw(block, rng)
            run.charge(block)
            at_draws.append(np.asarray(_heights(problem, draws)) - log_densities)
        estimates.append(bridge(at_states, np.concatenate(at_draws)))
    log_zs, errors = np.transpose(estimates)
    error = float(np.hypot(*errors) / 2)
    if not error <= _LARGEST_ERROR:
        run.note("the bridge's proposal hardly overlaps the chains, so there is no log Z")
        return None
    return float(log_zs.mean()), error


def bridge(at_states: np.ndarray, at_draws: np.ndarray) -> tuple[float, float]:
    """Log Z and its error, from log γ/q at the chains' states and at independent draws of q.

    The optimal bridge counts the states at their effective size. The error is that of
    Frühwirth-Schnatter (2004), and chains that disagree raise it.
    """
    at_draws = np.where(np.isfinite(at_draws), at_draws, -np.inf)
    if at_draws.max() == -np.inf or not np.isfinite(at_states).all():
        return np.nan, np.inf
    log_odds = np.log(len(at_draws) / _effective_size(at_states))

    def terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        return log_expit(at_draws - log_z - log_odds), log_expit(log_z + log_odds - at_states)

    def excess(log_z: float) -> float:
        of_draws, of_states = terms(log_z)
        return log_mean(of_draws) + log_odds - log_mean(of_states)

    ends = at_states.min(), at_states.max(), at_draws.max()
    log_z = brentq(excess, min(ends) - 50, max(ends) + 50, xtol=1e-6)
    of_draws, of_states = (np.exp(each - log_mean(each)) for each in terms(log_z))
    variance = of_draws.var() / len(of_draws) + of_states.var() / _effective_size(of_states)
    return log_z, float(np.sqrt(variance))


def _effective_size(values: np.ndarray) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        size = effective_sample_size(values)
    return float(size) if 0 < size < values.size else values.size


def _width(knots: np.ndarray) -> float:
    return 2 * _REACH / (len(knots) - 1)


def _scores(knots: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z of each point, and the log determinant of dx/dz."""
    dim, widths = points.shape[1], np.diff(knots, axis=0)
    piece = np.column_stack([np.searchsorted(knots[1:-1, i], points[:, i]) for i in range(dim)])
    cells = piece * dim + np.arange(dim)
    places = piece + (points - knots.take(cells)) / widths.take(cells)
    return places * _width(knots) - _REACH, np.log(widths / _width(knots)).take(cells).sum(axis=1)


@compiled
def _heights(problem: DensityProblem, points: Array) -> Array:
    return jax.vmap(problem.log_density)(points)
