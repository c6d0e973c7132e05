"""Nested sampling, with half of the live points replaced at a time, and then importance draws."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.weights import effective_size, normalised
from dsbbench.tempering.pool import Pool, standard_error_of_log_z
from dsbbench.tempering.population import (
    FEWEST,
    Mover,
    affordable_size,
    block_for,
    draw,
    fresh,
    without_empty_piles,
)
from dsbbench.tempering.reduction import reduce, weighted_answer
from dsbbench.tempering.starts import Precondition, fit_start, power_of_two
from dsbbench.tempering.tempered_laws import Bridge

from .clusters import mixture_of

# A run has converged once the live points could add at most this share to Z.
_TOLERANCE = 0.05
_LEAST_LIVE_ESS = 0.1
_AMPLE_SIZE, _MOST_HASTE = 512, 4
_TRIALS, _TRIAL_SHARE = 3, 0.1
# Even a useless proposal shows about this ESS.
_ESS_BY_CHANCE = 3
_LARGEST_ERROR = 1.0


class Descent(NamedTuple):
    """Weighted points, whose weights sum to the estimate of Z.

    Attributes:
        error: that of log Z. It is infinite if the descent stopped short of the mass.
    """

    points: np.ndarray
    log_weights: np.ndarray
    levels: int
    error: float

    @property
    def log_z(self) -> float:
        return float(logsumexp(self.log_weights))


class Nested(BatchedMethod):
    """Nested sampling by random walks, finished by importance sampling; needs no gradient.

    Skilling (2006), in the batched form of Salomone et al. (2018), with the start as the prior and
    γ over it as the likelihood. The volume shrinks by the share of points that survive, which stays
    right on plateaus and zeros. That takes half of the budget. The rest goes to draws from a
    mixture fitted to its points, like the sampling phase of nautilus (Lange 2023), or to a second
    descent if a trial shows that this would be the more precise. BlackJAX's nested slice sampler is
    not used, because the cost of its steps is not known until they have been made.
    """

    family = "smc"

    precondition: Annotated[
        Precondition | None,
        Option(
            "Start from the initial law (none) or a fitted Gaussian; auto fits a mixture if the "
            "target has a gradient and the budget pays for a search for modes."
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.precondition not in (None, "none"):
            object.__setattr__(self, "needs", ("gradient",))

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return 500

    def fit(self, problem: DensityProblem, run: Run) -> Bridge:
        kind = self.precondition or (None if problem.differentiable else "none")
        fit = fit_start(problem, run, kind, run.budget // 4)
        return without_empty_piles(Bridge(problem, fit, gradient=False, wide=self.wide), run)

    def sample(self, problem: DensityProblem, run: Run, state: Bridge) -> Result:
        # The pilot counts the levels, from which the size of a descent follows.
        mover = Mover(state, run)
        walk = int(np.clip(run.remaining // 2000, 2, mover.ample_work))
        size = min(affordable_size(run.remaining / (200 * walk * problem.dim), problem.dim), 64)
        descents, allowance = [], run.remaining
        pilot = _descend(mover, size, allowance, walk=walk)
        cost, proposal = (pilot.levels + 1) * mover.ample_work, None
        if run.remaining >= allowance / 2:
            # A few live points would lose modes, which is worse than what short walks do.
            ample = run.remaining / 2 / cost
            size = affordable_size(max(ample, min(_MOST_HASTE * ample, _AMPLE_SIZE)), problem.dim)
            descents.append(_descend(mover, size, run.remaining // 2, levels=pilot.levels))
        best = descents[0] if descents else pilot
        if run.remaining >= allowance / 8:
            proposal = _best_proposal(state, run, best)
            if proposal is None:
                size = affordable_size(run.remaining / cost, problem.dim)
                descents.append(
                    _descend(Mover(state, run), size, run.remaining, levels=best.levels)
                )
        settings = {
            "components": state.components,
            "live_points": size,
            "finish": "descent" if proposal is None else "importance",
        }
        run.record(settings=settings, levels=best.levels)
        if proposal is None:
            return _pooled(run, descents or [pilot])
        pool, count = _importance(proposal, run, run.remaining)
        log_z, error = float(pool.log_sum - np.log(count)), standard_error_of_log_z(pool.ess, count)
        return pool.answer(run, log_z=log_z, elbo=None, log_z_se=error)


def _descend(
    mover: Mover, size: int, evaluations: int, *, walk: int | None = None, levels: int = 0
) -> Descent:
    """Walk a fixed length until convergence, or share ``evaluations`` among about ``levels``."""
    run, stop = mover.run, mover.run.remaining - evaluations
    live, log_volume = draw(mover.bridge, run, size, block_for(size), evaluations // 4)
    points, log_weights = live.points[:0], np.empty(0)
    room, gains = max(4 * run.samples, size), []
    walks: list[int] = []
    while True:
        heights = live.log_ratio.astype(float)
        shares = heights + log_volume - np.log(size)
        log_z = logsumexp(np.concatenate([log_weights, shares]))
        halvings = (heights.max() + log_volume - log_z - np.log(_TOLERANCE)) / np.log(2)
        floor = np.partition(heights, size // 2 - 1)[size // 2 - 1]
        if floor == heights.max():
            floor = np.max(heights[heights < floor], initial=-np.inf)
        dead, units = heights <= floor, (run.remaining - stop) // size
        gains.append(logsumexp(shares[dead]) if dead.any() else -np.inf)
        if not dead.any() or units < 1 or (walk and halvings < 0):
            break
        points = np.concatenate([points, live.points[dead]])
        log_weights = np.concatenate([log_weights, shares[dead]])
        if len(points) > 4 * room and np.isfinite(log_weights).any():
            points, log_weights = reduce(points, log_weights, room, mover.rng)
        log_volume += np.log1p(-dead.mean())
        walks.append(min(walk or max(1, int(units / max(levels - len(walks), halvings, 1))), units))
        live = mover.resampled(live, np.where(dead, -np.inf, 0.0))
        live = mover.move(live, 0.0, walks[-1], floor)
    finished = logsumexp(shares) < log_z - np.log(2) or (
        effective_size(shares) > max(_LEAST_LIVE_ESS * size, 8)
        and len(np.unique(live.points[:, 0])) > size // 4
    )
    # A halving errs by 1/√size on the share of Z that lies above it, and by more after short walks.
    above = 1 - np.cumsum(np.exp(np.array(gains[:-1]) - log_z))
    variance = np.sum(above**2 * np.maximum(mover.ample_work / np.array(walks), 1)) / size
    variance += np.sum(np.exp(2 * (shares - log_z)))
    points, log_weights = np.concatenate([points, live.points]), np.append(log_weights, shares)
    return Descent(points, log_weights, len(walks), np.sqrt(variance) if finished else np.inf)


def _best_proposal(start: Bridge, run: Run, descent: Descent) -> Bridge | None:
    """The best of some trials, if draws from it promise a smaller error than a second descent.

    Each trial draws from a mixture fitted to all the points so far. A fitted start is tried too.
    """
    rng, trial = numpy_rng(run.next_key()), int(_TRIAL_SHARE * run.remaining)
    known, best, best_rate = [(descent.points, descent.log_weights)], None, 0.0
    for left in range(_TRIALS if trial >= FEWEST else 0, 0, -1):
        points = np.concatenate([each for each, _ in known])
        log_weights = np.concatenate([_summing_to_ess(each) for _, each in known])
        # A pile of rounded draws stands for mass beyond it, which a Gaussian on it would miss.
        refit = None if start.has_piles else mixture_of(points, log_weights, rng)
        for fit in filter(None, (refit, start.fit if left == _TRIALS else None)):
            pool, count = _importance(proposal := replace(start, fit=fit), run, trial)
            if pool.log_sum > -np.inf:
                known.append(pool.contents())
                if (rate := (pool.ess - _ESS_BY_CHANCE) / count) > best_rate:
                    best, best_rate = proposal, rate
        # The trials that are left may yet raise the rate.
        if best_rate * run.remaining * left <= 2 / descent.error**2:
            return None
    return best


def _summing_to_ess(log_weights: np.ndarray) -> np.ndarray:
    return log_weights - logsumexp(log_weights) + np.log(effective_size(log_weights))


def _importance(proposal: Bridge, run: Run, evaluations: int) -> tuple[Pool, int]:
    """Weighted draws, and how many were made."""
    most = 2**22 // proposal.problem.dim if proposal.wide else 512
    block = power_of_two(run.budget / 512, FEWEST // 2, min(most, 2**15))
    pool = Pool(run.samples, numpy_rng(run.next_key()), truncate=True, least_room=block)
    for _ in range(evaluations // block):
        drawn = jax.device_get(fresh(proposal, run, block))
        pool.add(drawn.points, drawn.log_ratio.astype(float))
    return pool, evaluations - evaluations % block


def _pooled(run: Run, descents: list[Descent]) -> Result:
    """Each descent counts by its precision, and a gap between them raises the error."""
    kept = [each for each in descents if each.error < np.inf] or descents[-1:]
    log_zs, errors = np.array([(each.log_z, min(each.error, 1e6)) for each in kept]).T
    shares = normalised(-2 * np.log(errors))
    error = float(max(np.linalg.norm(shares * errors), np.ptp(log_zs) / 2))
    points = np.concatenate([each.points for each in kept])
    log_weights = np.concatenate(
        [each.log_weights - each.log_z + np.log(x) for each, x in zip(kept, shares, strict=True)]
    )
    if error > _LARGEST_ERROR:
        run.note("the budget is too small for a descent to the mass, so there is no log Z")
        return weighted_answer(run, points, log_weights, log_z=None)
    answer = weighted_answer(run, points, log_weights, log_z=float(shares @ log_zs))
    return replace(answer, log_z_se=error)
