"""Refining a variational mixture, and growing it by splitting its components."""

import numpy as np
from scipy.special import logsumexp

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.variational.fits import Fits, evaluate, log_mixture, scatter
from dsbbench.variational.natural_gradient import Probe, fewest_pairs, probe_of, step

_MOST_COMPONENTS = 64
LEAST_LOG_WEIGHT = np.log(1e-4)
_LARGEST_SHIFT = 2.0
_STAGE_RATES = [0.5] * 16 + [1.5 / (k + 4) for k in range(8)]


def most_components(dim: int) -> int:
    """Where splitting stops: each component costs a d × d product wherever ν is computed."""
    return 2 ** int(np.log2(np.clip(min(2**14 // dim**2, 2**9 // dim), 1, _MOST_COMPONENTS)))


def least_growth(dim: int, full: bool) -> int:
    """The fewest evaluations with which ``grow`` can refine each component."""
    return 2 * _least_pairs(dim, full) * len(_STAGE_RATES)


def grow(
    problem: DensityProblem, run: Run, fits: Fits, log_masses: np.ndarray, evaluations: int
) -> tuple[Fits, np.ndarray]:
    """Refine a mixture, and split its worst components for as long as that raises the ELBO."""
    rng, stop = numpy_rng(run.next_key()), run.remaining - evaluations
    dim = problem.dim
    # Components cost more in more dimensions, so they must gain more.
    most, least_gain = most_components(dim), 0.01 + 0.002 * dim
    # The noise of an ELBO grows with the dimension, and a full step has many points already.
    ample = 256 if fits.full else max(256, 24 * dim)
    best, best_elbo = (fits, log_masses - logsumexp(log_masses)), -np.inf
    (fits, log_weights), needed = best, 0.0
    while True:
        affordable = (run.remaining - stop) // (2 * len(log_weights) * len(_STAGE_RATES))
        least = _least_pairs(dim, fits.full)
        if affordable < least:
            return best
        pairs = int(np.clip(affordable // 4, least, max(2 * least, ample // len(log_weights))))
        fits, log_weights, probe, elbo = _refine(problem, run, rng, fits, log_weights, pairs)
        if not elbo > best_elbo + needed:
            return best
        kept = np.flatnonzero(log_weights > LEAST_LOG_WEIGHT)
        best, best_elbo = (fits.take(kept), log_weights[kept]), elbo
        # Half the variance of log γ − log q is about the KL that a component leaves.
        misfit = (np.exp(log_weights) * probe.gaps.var(axis=1) / 2)[kept]
        room = min(most, (run.remaining - stop) // least_growth(dim, fits.full)) - len(kept)
        worst = np.argsort(-misfit)[: max(room, 0)]
        worst = worst[misfit[worst] >= misfit.mean() * 0.75]
        # A light mode can add little to the ELBO, so a split need only gain its share.
        needed = least_gain * np.exp(best[1][worst]).sum()
        if not misfit[worst].sum() > needed:
            return best
        fits, log_weights = _split(*best, worst, probe.slopes[kept[worst]])


def _least_pairs(dim: int, full: bool) -> int:
    return max(fewest_pairs(dim, full), 8)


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
        log_q, q_slopes = log_mixture(fits, log_weights, points)
        with np.errstate(invalid="ignore", over="ignore"):
            probe = probe_of(noise, values - log_q, fits.pull_back(slopes - q_slopes))
        inside = np.isfinite(probe.elbo)
        if not inside.any():
            return fits, log_weights, probe, -np.inf
        # A component that missed the support altogether loses weight, and the others go on.
        probe.gaps[~inside] = probe.elbo[inside].min() - _LARGEST_SHIFT
        elbos.append(np.exp(log_weights) @ probe.elbo)
        fits = step(fits, probe, rate, radius)
        log_weights = log_weights + rate * (probe.elbo - elbos[-1]).clip(
            -_LARGEST_SHIFT, _LARGEST_SHIFT
        )
        log_weights -= np.logaddexp.reduce(log_weights)
    return fits, log_weights, probe, float(np.mean(elbos[-6:]))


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
