"""Finding a target's modes, and growing a variational mixture over them."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dsbbench.gaussians import LOG_ROOT_TAU
from dsbbench.method import Run
from dsbbench.problem import DensityProblem
from dsbbench.randomness import numpy_rng
from dsbbench.variational import (
    Fits,
    Probe,
    climb,
    evaluate,
    fewest_pairs,
    make_plan,
    probe_of,
    scatter,
    step,
)

MOST_COMPONENTS = 64
_CLIMBING, _SETTLING = 14, 4
_SEGMENT = np.array([0.0, 0.27, 0.5, 0.73, 0.9, 1.0])
_BARRIER = 1.0
_LEAST_LOG_WEIGHT = np.log(1e-4)
_STAGE_RATES = [0.5] * 16 + [1.5 / (k + 4) for k in range(8)]


class Survey(NamedTuple):
    """What Gaussians fitted from many starts have found.

    Attributes:
        modes: a Gaussian or more for each mode that has mass. The first is the heaviest.
        log_masses: their ELBOs, which estimate the log of each mode's integral.
        unseen: the share of starts that ended alone in a mode. By Good and Turing's argument it
            estimates the chance that one more start finds a new one.
        scouts: every start's Gaussian.
    """

    modes: Fits
    log_masses: np.ndarray
    unseen: float
    scouts: Fits


def scout_cost(dim: int, full: bool) -> int:
    """The most evaluations that one start of a survey takes."""
    return 2 * fewest_pairs(dim, full) * (_CLIMBING + _SETTLING) + len(_SEGMENT)


def most_components(dim: int) -> int:
    """Where splitting stops: each component costs a d × d product wherever ν is computed."""
    return 2 ** int(np.log2(np.clip(min(2**14 // dim**2, 2**9 // dim), 1, MOST_COMPONENTS)))


def survey(problem: DensityProblem, run: Run, starts: int, full: bool) -> Survey:
    """Fit a narrow Gaussian from each of ``starts`` draws of the initial law, and group them."""
    rng, width = numpy_rng(run.next_key()), 0.03 * problem.initial.scale
    means = np.asarray(problem.initial.sample(run.next_key(), starts), float)
    scales = np.repeat((np.diag(width) if full else width)[None], starts, axis=0)
    plan = make_plan(_CLIMBING, _SETTLING, fewest_pairs(problem.dim, full), 0)
    scouts, elbos = climb(problem, run, rng, Fits(means, scales), plan)

    leaders, followers = _group(scouts, elbos)
    apart = _behind_barriers(problem, run, scouts.take(leaders))
    alone = apart & (followers == 1)
    heavy = elbos[leaders] >= elbos[leaders[0]] + _LEAST_LOG_WEIGHT
    kept = leaders[heavy & apart][:MOST_COMPONENTS]
    if len(kept) > 1:
        # A mode beside a fit that straddles two others shows no barrier, and must not be lost.
        room = max(most_components(problem.dim) - len(kept), 0)
        kept = np.concatenate([kept, leaders[heavy & ~apart][:room]])
    return Survey(scouts.take(kept), elbos[kept], float(alone[1:].sum() / starts), scouts)


def grow(
    problem: DensityProblem, run: Run, fits: Fits, log_masses: np.ndarray, evaluations: int
) -> tuple[Fits, np.ndarray]:
    """Refine a mixture, and split its worst components for as long as that raises the ELBO."""
    rng, stop = numpy_rng(run.next_key()), run.remaining - evaluations
    dim = problem.dim
    # Components cost more in more dimensions, so they must gain more.
    most, least_gain = most_components(dim), 0.01 + 0.002 * dim
    best, best_elbo = (fits, log_masses - logsumexp(log_masses)), -np.inf
    fits, log_weights = best
    while True:
        affordable = (run.remaining - stop) // (2 * len(log_weights) * len(_STAGE_RATES))
        least = max(fewest_pairs(dim, fits.full), 8)
        if affordable < least:
            return best
        pairs = int(np.clip(affordable // 4, least, max(2 * least, 256 // len(log_weights))))
        fits, log_weights, probe, elbo = _refine(problem, run, rng, fits, log_weights, pairs)
        if not elbo > best_elbo + least_gain:
            return best
        kept = np.flatnonzero(log_weights > _LEAST_LOG_WEIGHT)
        best, best_elbo = (fits.take(kept), log_weights[kept]), elbo
        # Half the variance of log γ − log q is about the KL that a component leaves.
        misfit = (np.exp(log_weights) * probe.gaps.var(axis=1) / 2)[kept]
        worst = np.argsort(-misfit)[: max(most - len(kept), 0)]
        if not len(worst) or not misfit.sum() > least_gain:
            return best
        worst = worst[misfit[worst] >= misfit.mean() * 0.75]
        fits, log_weights = _split(*best, worst, probe.slopes[kept[worst]])


def _group(scouts: Fits, elbos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best scout of each cluster, best first, and each cluster's size.

    Two scouts are near only if each is near in the other's units, or a wide one would swallow all.
    """
    waiting, inverse = np.argsort(-elbos), scouts.inverse()
    leaders: list[int] = []
    sizes: list[int] = []
    while len(waiting) and (not leaders or np.isfinite(elbos[waiting[0]])):
        gaps = scouts.mean[waiting] - scouts.mean[waiting[0]]
        seen = inverse.take(waiting[:1]).stretch(gaps[None])[0]
        seen_back = inverse.take(waiting).stretch(gaps[:, None])[:, 0]
        near = np.maximum(np.sum(seen**2, axis=1), np.sum(seen_back**2, axis=1)) < 4
        leaders.append(waiting[0])
        sizes.append(near.sum())
        waiting = waiting[~near]
    return np.array(leaders), np.array(sizes)


def _behind_barriers(problem: DensityProblem, run: Run, leaders: Fits) -> np.ndarray:
    """Whether log γ dips on the way from each to the nearest better one. The first counts too."""
    means = leaders.mean
    if len(means) == 1:
        return np.array([True])
    spread = means.std(axis=0) + 1e-30
    nearest = [
        np.argmin(np.sum(((means[:i] - means[i]) / spread) ** 2, axis=1))
        for i in range(1, len(means))
    ]
    segments = means[1:, None] + _SEGMENT[:, None] * (means[nearest] - means[1:])[:, None]
    heights = evaluate(problem, run, segments)[0]
    dips = heights.min(axis=1) < np.minimum(heights[:, 0], heights[:, -1]) - _BARRIER
    return np.concatenate([[True], dips])


def _refine(
    problem: DensityProblem,
    run: Run,
    rng: np.random.Generator,
    fits: Fits,
    log_weights: np.ndarray,
    pairs: int,
) -> tuple[Fits, np.ndarray, Probe, float]:
    """Joint steps for a mixture ν: each component climbs log γ − log ν, and so do the weights."""
    radius, elbos = np.full(len(log_weights), 1.0), []
    for rate in _STAGE_RATES:
        noise, points = scatter(fits, pairs, rng)
        values, slopes = evaluate(problem, run, points)
        log_q, q_slopes = _log_mixture(fits, log_weights, points)
        with np.errstate(invalid="ignore", over="ignore"):
            probe = probe_of(noise, values - log_q, fits.pull_back(slopes - q_slopes))
        elbos.append(np.exp(log_weights) @ probe.elbo)
        if not np.isfinite(elbos[-1]):
            return fits, log_weights, probe, -np.inf
        fits = step(fits, probe, rate, radius)
        log_weights = log_weights + rate * np.clip(probe.elbo - elbos[-1], -2, 2)
        log_weights -= logsumexp(log_weights)
    return fits, log_weights, probe, float(np.mean(elbos[-6:]))


def _log_mixture(
    fits: Fits, log_weights: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    dim = points.shape[-1]
    white = fits.whiten(points.reshape(-1, dim))
    heights = log_weights - fits.log_det - dim * LOG_ROOT_TAU
    each = heights[:, None] - np.einsum("cnd,cnd->cn", white, white) / 2
    slopes = -np.einsum("cn,cnd->nd", softmax(each, axis=0), fits.inverse().pull_back(white))
    return logsumexp(each, axis=0).reshape(points.shape[:-1]), slopes.reshape(points.shape)


def _split(
    fits: Fits, log_weights: np.ndarray, which: np.ndarray, slopes: np.ndarray
) -> tuple[Fits, np.ndarray]:
    """Halve components, keeping their moments, along the axis where the score fits worst."""
    parents = fits.take(which)
    centred = slopes - slopes.mean(axis=1, keepdims=True)
    if fits.full:
        axis = np.linalg.eigh(centred.mT @ centred)[1][..., -1]
    else:
        axis = np.eye(slopes.shape[2])[np.argmax(centred.var(axis=1), axis=1)]
    along = parents.stretch(axis[:, None])[:, 0]
    narrower = parents.scale - 0.3 * (along[..., None] * axis[:, None] if fits.full else along)
    offset = np.sqrt(1 - 0.7**2) * along
    others = np.setdiff1d(np.arange(len(log_weights)), which)
    halves = log_weights[which] - np.log(2)
    return Fits(
        np.concatenate([fits.mean[others], parents.mean - offset, parents.mean + offset]),
        np.concatenate([fits.scale[others], narrower, narrower]),
    ), np.concatenate([log_weights[others], halves, halves])
