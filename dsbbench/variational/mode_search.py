"""Finding a target's modes: a Gaussian for each, and an estimate of the mass that they miss."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.variational.ascent import ascend_elbo
from dsbbench.variational.fits import Fits, initial_draws, log_ratios
from dsbbench.variational.growth import LEAST_LOG_WEIGHT, most_components
from dsbbench.variational.natural_gradient import climb, fewest_pairs, make_plan
from dsbbench.variational.summits import (
    MOST_MODES,
    Summits,
    dips,
    find_summits,
    nearest_better,
    pooled,
    within_reach,
)

_STEPS, _FEWEST_FULL_STEPS, _FEWEST_STEPS = 18, 10, 5
# The evaluations in which a climb of the ELBO usually arrives.
_FINISHING_COST, _MOST_FINISHED = 1000, 8
_PROBING_PAIRS = 8
_FEWEST_SCOUTS, _AMPLE_SCOUTS, _MOST_SCOUTS = 4, 32, 256
_LARGEST_FULL_SCOUT = 64
_SEGMENT = np.array([0.0, 0.27, 0.5, 0.73, 0.9, 1.0])
_BARRIER = 1.0
_MOST_STRAYS = 0.1
# In nats. Dense components are slower wherever the fit is evaluated.
_NO_GAIN, _LEAST_GAIN = 0.05, 1.0


class Survey(NamedTuple):
    """What Gaussians fitted from many starts, the scouts, have found.

    Attributes:
        modes: a Gaussian or more for each mode that has mass. The first is the heaviest.
        log_masses: their ELBOs, which estimate the log of each mode's integral.
        listed: the estimated share of the target's mass that lies in ``modes``.
        ridge: the climbs all reached one summit, and yet many scouts stayed behind barriers. So
            they lie along a curved ridge, which no list of them would cover.
        scouts: every start's Gaussian.
    """

    modes: Fits
    log_masses: np.ndarray
    listed: float
    ridge: bool
    scouts: Fits


class _Clusters(NamedTuple):
    """The best scout of each cluster, best first.

    Attributes:
        visits: the starts that ended in it, or together in a worse one with no barrier between.
        depths: of the barrier before the nearest better one; NaN if γ is zero at either mean.
        strays: how many scouts from the initial law ended alone behind a barrier. Those that
            ended far below the best are left out: they were only slow.
    """

    fits: Fits
    log_masses: np.ndarray
    visits: np.ndarray
    depths: np.ndarray
    strays: int

    @property
    def apart(self) -> np.ndarray:
        """Which may be modes of their own."""
        return ~(self.depths <= _BARRIER)


def scout_cost(dim: int, full: bool, steps: int = _STEPS) -> int:
    """The most evaluations that one start of a survey takes."""
    return 2 * fewest_pairs(dim, full) * steps + len(_SEGMENT)


def survey(problem: DensityProblem, run: Run, evaluations: int, reserve: int) -> Survey | None:
    """Fit Gaussians from the summits and from draws of the initial law, and group them by mode.

    The search leaves ``reserve`` evaluations unless it has several modes to fit. The answer is None
    if no scout finds any mass.
    """
    dim, stop = problem.dim, run.remaining - evaluations
    summits = find_summits(problem, run, evaluations // 3, (evaluations - reserve) // 6)
    scouts, elbos, count = _send_scouts(problem, run, summits, evaluations, reserve, stop)
    if not len(elbos):
        run.note("the budget is too small to look for other modes")
    if not np.isfinite(elbos).any():
        return None

    if not summits.are_countless:
        spare = run.remaining - stop - reserve - len(_SEGMENT) * len(elbos)
        share = max(spare // 5, min(spare, _FINISHING_COST))
        scouts, elbos = _finished(problem, run, scouts, elbos, count, share)
    from_afar = len(elbos) - count
    visits = np.append(summits.visits[:count], np.ones(from_afar))
    found = _clustered(problem, run, scouts, elbos, visits, count)
    # One stray may have found a mode that the climbs missed.
    ridge = summits.high == 1 and found.strays > 1 + _MOST_STRAYS * from_afar
    if not (scouts.full or summits.are_countless or ridge):
        found = _correlated(problem, run, found, run.remaining - stop)
    kept = _worth_keeping(found, summits)
    listed = _listed_share(found, kept, summits, elbos[:count], from_afar)
    modes = found.fits.take(kept)
    if len(kept) > most_components(dim):
        modes = modes.diagonal_if_within(_NO_GAIN)
    return Survey(modes, found.log_masses[kept], listed, ridge, scouts)


def central_start(problem: DensityProblem) -> Fits:
    """A narrow Gaussian at the initial law's centre."""
    return Fits(problem.initial.location[None], 0.25 * problem.initial.scale[None])


def _send_scouts(
    problem: DensityProblem, run: Run, summits: Summits, evaluations: int, reserve: int, stop: int
) -> tuple[Fits, np.ndarray, int]:
    """The scouts, their ELBOs, and how many of them, the first, started on summits.

    A summit may hold no mass, as in a funnel's neck, which is why others start from afar. With the
    climbs, they take half of the spare evaluations, or a quarter if there seems to be one mode.
    """
    dim, several = problem.dim, summits.high != 1
    search = (evaluations - reserve) // (2 if several else 4)
    end_of_search = stop + evaluations - search
    dense_cost = (_AMPLE_SCOUTS + summits.listable) * scout_cost(dim, True)
    full = dim <= _LARGEST_FULL_SCOUT and not summits.are_countless
    full &= run.remaining - end_of_search >= dense_cost
    share = 3 * (run.remaining - stop) // 4 if several else search // 2
    near, near_elbos = _from_summits(problem, run, summits, full, share)
    fewest = min(_FEWEST_SCOUTS * scout_cost(dim, full), run.remaining - stop - reserve)
    most = _MOST_SCOUTS if several else 2 * _AMPLE_SCOUTS
    far, far_elbos = _from_afar(
        problem, run, full, max(run.remaining - end_of_search, fewest), most
    )
    return near.joined(far), np.append(near_elbos, far_elbos), len(near_elbos)


def _from_summits(
    problem: DensityProblem, run: Run, summits: Summits, full: bool, evaluations: int
) -> tuple[Fits, np.ndarray]:
    """Scouts on the highest summits. They have not far to go, so they may take fewer steps."""
    dim = problem.dim
    count = max(min(summits.listable, evaluations // scout_cost(dim, full, _FEWEST_STEPS)), 0)
    starts = Fits(summits.points[:count], summits.widths[:count])
    return _scouts(problem, run, starts, full, evaluations // max(count, 1))


def _from_afar(
    problem: DensityProblem, run: Run, full: bool, evaluations: int, most: int
) -> tuple[Fits, np.ndarray]:
    """Scouts that start narrow, at draws of the initial law."""
    dim = problem.dim
    most = int(np.clip(2048 // dim, _AMPLE_SCOUTS, most))
    count = min(evaluations // scout_cost(dim, full), most)
    means = initial_draws(problem, run, count if count >= _FEWEST_SCOUTS else 0)
    widths = np.broadcast_to(0.03 * problem.initial.scale, means.shape)
    return _scouts(problem, run, Fits(means, widths), full, scout_cost(dim, full))


def _finished(
    problem: DensityProblem,
    run: Run,
    scouts: Fits,
    elbos: np.ndarray,
    from_summits: int,
    evaluations: int,
) -> tuple[Fits, np.ndarray]:
    """The scouts, after the best from afar and one from the centre have climbed until they arrive.

    A scout takes few steps, so in a funnel all may stop far from the mass. They then look like
    modes, and the best may lie in the neck, which a fit never leaves.
    """
    cost = scout_cost(problem.dim, scouts.full)
    count = int(np.clip(evaluations // (cost + _FINISHING_COST), 1, _MOST_FINISHED))
    if evaluations < count * cost:
        return scouts, elbos
    best = from_summits + np.argsort(-elbos[from_summits:])[: count - 1]
    starts = central_start(problem).joined(scouts.take(best).diagonal())
    arrived = ascend_elbo(problem, run, starts, evaluations - count * cost)
    if scouts.full:
        arrived, heights = _scouts(problem, run, arrived, True, cost)
    else:
        # Diagonal steps have so few points that they would only shake it.
        rng, pairs = numpy_rng(run.next_key()), (cost - len(_SEGMENT)) // 2
        heights = log_ratios(problem, run, rng, arrived, pairs).mean(axis=1)
    ahead = heights > elbos.max()
    kept = np.setdiff1d(np.arange(len(elbos)), best[ahead[1:]])
    fits = scouts.take(kept).joined(arrived.take(np.flatnonzero(ahead)))
    return fits, np.append(elbos[kept], heights[ahead])


def _scouts(
    problem: DensityProblem, run: Run, starts: Fits, full: bool, evaluations_each: int
) -> tuple[Fits, np.ndarray]:
    starts = starts.dense() if full else starts
    if not len(starts.mean):
        return starts, np.empty(0)
    pairs = fewest_pairs(problem.dim, full)
    steps = min((evaluations_each - len(_SEGMENT)) // (2 * pairs), _STEPS)
    plan = make_plan(steps - steps // 4, steps // 4, pairs, 0)
    return climb(problem, run, numpy_rng(run.next_key()), starts, plan)


def _clustered(
    problem: DensityProblem,
    run: Run,
    scouts: Fits,
    elbos: np.ndarray,
    visits: np.ndarray,
    from_summits: int,
) -> _Clusters:
    """The first ``from_summits`` of the scouts started on summits."""
    leaders, visits = _group(scouts, elbos, visits)
    parents = nearest_better(scouts.mean[leaders])
    depths = dips(problem, run, scouts.mean[leaders], parents, _SEGMENT)
    alone = (depths > _BARRIER) & (visits == 1) & (leaders >= from_summits)
    strays = (alone & within_reach(elbos[leaders], problem.dim))[1:].sum()
    found = _Clusters(scouts.take(leaders), elbos[leaders], visits, depths, int(strays))
    # A lone scout that straddles two modes shows no barrier, but has visited neither.
    sure = np.where(found.apart | (visits > 1), visits, 0)
    return found._replace(visits=pooled(sure, parents, found.apart))


def _group(scouts: Fits, elbos: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best scout of each cluster, best first, and the sum of each cluster's visits.

    Two scouts are near only if each is near in the other's units, or a wide one would swallow all.
    """
    waiting, inverse = np.argsort(-elbos), scouts.inverse()
    leaders, sizes = [], []
    while len(waiting) and np.isfinite(elbos[waiting[0]]):
        gaps = scouts.mean[waiting] - scouts.mean[waiting[0]]
        seen = inverse.take(waiting[:1]).stretch(gaps[None])[0]
        seen_back = inverse.take(waiting).stretch(gaps[:, None])[:, 0]
        near = np.maximum(np.sum(seen**2, axis=1), np.sum(seen_back**2, axis=1)) < 4
        leaders.append(waiting[0])
        sizes.append(visits[waiting[near]].sum())
        waiting = waiting[~near]
    return np.array(leaders), np.array(sizes)


def _correlated(problem: DensityProblem, run: Run, found: _Clusters, evaluations: int) -> _Clusters:
    """Full covariances for several diagonal modes, if that buys a clearly better fit.

    A diagonal ELBO slights a correlated mode, by up to about a nat for each coordinate, so light
    modes are tried too, though with less of the budget if they are the only rivals of the first.
    """
    dim, rng = problem.dim, numpy_rng(run.next_key())
    lightness = found.log_masses[0] + LEAST_LOG_WEIGHT - found.log_masses
    hopeful = np.flatnonzero(found.apart & (lightness <= dim))[:MOST_MODES]
    heavy = np.sum(lightness[hopeful] <= 0)
    share = 3 * evaluations // 4 if heavy > 1 else evaluations // 8
    tried = hopeful[: share // (scout_cost(dim, True, _FEWEST_FULL_STEPS) + 2 * _PROBING_PAIRS)]
    if len(tried) < max(heavy, 2):
        return found
    # Half the variance of log γ − log q is about the KL that a Gaussian leaves.
    with np.errstate(invalid="ignore"):
        misfits = log_ratios(problem, run, rng, found.fits.take(tried), _PROBING_PAIRS).var(1) / 2
    if (misfits < _NO_GAIN).all():
        return found
    each = share // len(tried) - 2 * _PROBING_PAIRS
    dense, elbos = _scouts(problem, run, found.fits.take(tried), True, each)
    gain = logsumexp(elbos) - logsumexp(found.log_masses[tried])
    if not (gain > _LEAST_GAIN and np.isfinite(elbos[:heavy]).all()):
        return found
    return _clustered(problem, run, dense, elbos, found.visits[tried], len(tried))


def _worth_keeping(found: _Clusters, summits: Summits) -> np.ndarray:
    """The heavy Gaussians that stand behind barriers, and others if there is room.

    A mode beside a fit that straddles two others shows no barrier, and nor do the stretches of one
    long mode. Each next one is that at whose mean the target most exceeds those kept so far.
    """
    heavy = np.flatnonzero(found.log_masses >= found.log_masses[0] + LEAST_LOG_WEIGHT)
    fits, kept = found.fits.take(heavy), list(np.flatnonzero(found.apart[heavy])[:MOST_MODES])
    # A quarter of the room is left for splitting.
    room = min(3 * most_components(fits.mean.shape[1]) // 4, len(heavy))
    if max(len(kept), summits.high) > 1 and len(kept) < room:
        peaks = found.log_masses[heavy] - fits.log_det
        heights = peaks[:, None] - np.sum(fits.whiten(fits.mean) ** 2, axis=2) / 2
        while len(kept) < room:
            excess = peaks - logsumexp(heights[kept], axis=0)
            excess[kept] = -np.inf
            kept.append(np.argmax(excess))
    return heavy[kept]


def _listed_share(
    found: _Clusters, kept: np.ndarray, summits: Summits, elbos: np.ndarray, from_afar: int
) -> float:
    """The share of the mass in the kept modes, given the ELBOs of the scouts from summits.

    A summit that got no scout is taken to be as wide as those that did. And by Good and Turing's
    argument, what was found only once is about what as many starts again would add.
    """
    count, left_out = len(elbos), -np.inf
    if 0 < count < len(summits.heights):
        left_out = logsumexp(summits.heights[count:]) + np.median(elbos - summits.heights[:count])
    shares = softmax(np.append(np.where(found.apart, found.log_masses, -np.inf), left_out))[kept]
    alone = (found.depths > _BARRIER) & (found.visits == 1)
    alone &= found.apart.sum() > 1
    starts = summits.visits.sum() + from_afar
    lone_starts = (alone.sum() + np.sum(summits.visits[count:] == 1)) / starts
    # One heavy mode that few starts reach is no sign of many more.
    return float(shares.sum() - min(shares @ alone[kept], shares.sum() * lone_starts))
