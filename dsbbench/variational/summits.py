"""Listing a target's local maxima, by climbs that cost far less than fitting a Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.variational.ascent import MOST_ROUNDS, Ends, ascend
from dsbbench.variational.fits import evaluate, initial_draws
from dsbbench.variational.growth import LEAST_LOG_WEIGHT

MOST_MODES = 128
_FEWEST_CLIMBS, _FIRST_WAVE, _LARGEST_WAVE = 4, 32, 512
_FEWEST_ROUNDS = 16
_AMPLE_CLIMBS, _MOST_CLIMBS = 256, 4096
# Once the rarest summit has this many visits, one as hard to find would seldom have had none.
_AMPLE_VISITS = 6
# Basins are unequal, so some starts lie nearer to the initial law's centre, and some further out.
_SPREADS = np.array([1.0, 2.0, 1.0, 0.5])
# Uneven, so that evenly spaced modes do not hide the valleys between them.
_SEGMENT = np.array([0.17, 0.56])
_LEAST_DIP = 0.1


class Summits(NamedTuple):
    """Distinct ends of climbs, highest first, and how many climbs led to each."""

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    visits: np.ndarray

    @property
    def high(self) -> int:
        """How many are high enough to matter."""
        return int(within_reach(self.heights, self.points.shape[1]).sum())

    @property
    def are_countless(self) -> bool:
        """Whether they are more than a mixture could hold."""
        return self.high > MOST_MODES

    @property
    def listable(self) -> int:
        """How many are worth a Gaussian. Of countless ones, a few show how the mass is shared."""
        return min(len(self.heights), MOST_MODES // 2 if self.are_countless else MOST_MODES)


def within_reach(heights: np.ndarray, dim: int) -> np.ndarray:
    """Which of these logs may matter beside the highest. Width can make up for lost height."""
    return heights >= heights.max(initial=-np.inf) + LEAST_LOG_WEIGHT - dim / 2


def find_summits(problem: DensityProblem, run: Run, evaluations: int, glance: int) -> Summits:
    """Climb in waves that grow, until every summit that matters has been reached many times.

    The first wave may take ``glance`` of the evaluations. While there is only one such summit,
    later ones stop at half of that.
    """
    start, none = run.remaining, np.empty((0, problem.dim))
    glance = min(glance, 4 * _FIRST_WAVE * MOST_ROUNDS)
    found = Summits(none, np.empty(0), none, np.empty(0))
    wave, climbs = _wave(np.clip(glance / MOST_ROUNDS, _FEWEST_CLIMBS, _FIRST_WAVE)), 0
    left = glance if glance >= wave * _FEWEST_ROUNDS else 0
    while left > 0 and wave >= _FEWEST_CLIMBS:
        centre, spreads = problem.initial.location, np.resize(_SPREADS, (wave, 1))
        starts = centre + spreads * (initial_draws(problem, run, wave) - centre)
        sorting = len(_SEGMENT) * (wave + len(found.heights))
        if left < sorting + 2 * wave:
            break
        found = _joined(problem, run, found, ascend(problem, run, starts, left - sorting))
        climbs, spent = climbs + wave, start - run.remaining
        rarest = found.visits[: found.high].min(initial=_MOST_CLIMBS)
        if found.are_countless or (rarest >= _AMPLE_VISITS and climbs >= _AMPLE_CLIMBS):
            break
        left = (evaluations if found.high > 1 else glance // 2) - spent
        affordable = 0.8 * left * climbs / spent
        wave = _wave(min(3 * climbs, affordable, _LARGEST_WAVE, _MOST_CLIMBS - climbs))
    return found


def nearest_better(points: np.ndarray) -> np.ndarray:
    """For each row, the nearest of those before it, in units of their spread. The first gets 0."""
    scaled = points / (points.std(axis=0) + 1e-30)
    distances = cdist(scaled, scaled, "sqeuclidean")
    return np.where(np.tri(len(points), k=-1, dtype=bool), distances, np.inf).argmin(axis=1)


def dips(
    problem: DensityProblem,
    run: Run,
    points: np.ndarray,
    parents: np.ndarray,
    segment: np.ndarray,
    ends: np.ndarray | None = None,
) -> np.ndarray:
    """How far log γ sinks below both ends, on the way from each point to its parent.

    Unless ``ends`` gives the lower end's height, ``segment`` must run from 0 to 1. The first point
    gets ∞, and one whose lower end is off the support gets NaN.
    """
    if len(points) == 1:
        return np.array([np.inf])
    ways = points[1:, None] + segment[:, None] * (points[parents] - points)[1:, None]
    heights = evaluate(problem, run, ways)[0]
    heights = np.where(np.isnan(heights), -np.inf, heights)
    lower = np.minimum(heights[:, 0], heights[:, -1]) if ends is None else ends[1:]
    with np.errstate(invalid="ignore"):
        return np.append(np.inf, lower - heights.min(axis=1))


def pooled(visits: np.ndarray, parents: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The visits, where each row that does not stand apart has passed its own on to its parent."""
    visits = visits.copy()
    for row in np.flatnonzero(~apart)[::-1]:
        visits[parents[row]] += visits[row]
    return visits


def _joined(problem: DensityProblem, run: Run, known: Summits, ends: Ends) -> Summits:
    """Two ends share a summit if no valley parts them. Unlike a distance, that needs no units."""
    new = (*ends, np.ones(len(ends.heights)))
    both = Summits(*map(np.concatenate, zip(known, new, strict=True)))
    sound = np.flatnonzero(np.isfinite(both.heights) & np.isfinite(both.points).all(axis=1))
    if not len(sound):
        return known
    points, heights, widths, visits = (
        each[sound[np.argsort(-both.heights[sound])]] for each in both
    )
    parents = nearest_better(points)
    apart = dips(problem, run, points, parents, _SEGMENT, heights) > _LEAST_DIP
    visits = pooled(visits, parents, apart)
    return Summits(points[apart], heights[apart], widths[apart], visits[apart])


def _wave(size: float) -> int:
    return 2 ** int(np.log2(max(size, 1)))
