"""Variational fits that any method may start from or whiten with. Each charges the run.

``fit_gaussian`` fits one Gaussian by reverse KL, which sits on one mode of a multimodal target.
``fit_mixture`` is the automatic rule: it looks for modes first, and uses as many Gaussians as raise
the ELBO. Neither spends more than its ``evaluations``.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.variational.ascent import ascend_elbo
from dsbbench.variational.fits import Fits, evaluate, log_mixture, log_ratios
from dsbbench.variational.gaussians import Gaussian, Mixture
from dsbbench.variational.growth import grow, least_growth, most_components
from dsbbench.variational.mode_search import Survey, central_start, survey
from dsbbench.variational.natural_gradient import climb, fewest_pairs, make_plan

Kind = Literal["diagonal", "full"]

LARGEST_FULL_DIM = 2048
_LARGEST_DIRECT_DIM = 64
_PROBING_PAIRS = 16
_FEWEST_STEPS = 12
# In nats of log Z, for the mass that a list of modes misses.
_LEAST_LOSS, _NOTABLE_LOSS = 0.01, 0.1
# Tempering across a gap of G nats misses log Z by about √(this × G / the fit's evaluations).
_EVALUATIONS_PER_NAT = 100


class AutomaticFit(NamedTuple):
    """A fit, and what the search learned of the target.

    Attributes:
        covers: a list of modes would miss too much mass, so one wide Gaussian spans them.
        unimodal: the search found only one summit.
    """

    mixture: Mixture
    covers: bool = False
    unimodal: bool = False


def least_evaluations(dim: int, kind: Kind) -> int:
    """The fewest with which ``fit_gaussian`` can fit this kind."""
    return 2 * fewest_pairs(dim, kind == "full") * _FEWEST_STEPS


def ample_evaluations(dim: int) -> int:
    """Past these, one Gaussian's fit gains next to nothing."""
    return min(5_000 + 500 * dim, 200_000)


def initial_gaussian(problem: DensityProblem) -> Gaussian:
    """The diagonal Gaussian with the initial law's centre and width. It is free."""
    return Gaussian.of(problem.initial.location, problem.initial.scale)


def fit_gaussian(problem: DensityProblem, run: Run, kind: Kind, evaluations: int) -> Gaussian:
    """The Gaussian that maximises the ELBO, from the initial law's centre.

    Given fewer than ``least_evaluations``, it says so and falls back: from ``full`` to
    ``diagonal``, and from that to the initial law's Gaussian.
    """
    if evaluations < least_evaluations(problem.dim, kind):
        run.note(f"{evaluations:,} evaluations are too few to fit a {kind} Gaussian")
        if kind == "full":
            return fit_gaussian(problem, run, "diagonal", evaluations)
        return initial_gaussian(problem)
    return _fit_from_centre(problem, run, kind == "full", evaluations).gaussians()[0]


def fit_mixture(problem: DensityProblem, run: Run, evaluations: int) -> AutomaticFit:
    """A Gaussian on each mode, split further wherever that raises the ELBO.

    Where such a list would miss too much of the mass, the answer is one wide Gaussian over all
    that was found. Covariances are full if that is affordable.
    """
    dim, stop = problem.dim, run.remaining - evaluations
    full = dim <= LARGEST_FULL_DIM and evaluations >= least_evaluations(dim, "full")
    if evaluations < least_evaluations(dim, "diagonal"):
        return AutomaticFit(Mixture.of([initial_gaussian(problem)]))
    least = least_evaluations(dim, "full" if full else "diagonal")
    found = survey(problem, run, evaluations - 2 * _PROBING_PAIRS, least)
    if found is not None and (wide := _wide_law(problem, run, found, evaluations)):
        return wide

    can_grow, left = most_components(dim) > 1, run.remaining - stop
    unimodal = found is not None and len(found.log_masses) == 1
    if found is not None and (not unimodal or left < least):
        fits, log_masses = found.modes, found.log_masses
    else:
        share = max(left // 4, least)
        if not can_grow or left - share < least_growth(dim, full):
            share = left
        share, log_masses = min(share, ample_evaluations(dim)), np.zeros(1)
        if found is None:
            fits = _fit_from_centre(problem, run, full, share)
        else:
            fits = _fit_one(problem, run, found.modes, full, share)
    if can_grow or len(log_masses) > 1:
        fits, log_masses = grow(problem, run, fits, log_masses, run.remaining - stop)
    return AutomaticFit(Mixture.of(fits.gaussians(), log_masses), unimodal=unimodal)


def log_ratios_at_draws(problem: DensityProblem, run: Run, fit: Mixture, count: int) -> np.ndarray:
    """log γ/ν at an even number of draws of ν. On the host, it needs no program of its own."""
    rng, log_weights = numpy_rng(run.next_key()), np.asarray(fit.log_weights, float)
    fits = Fits(np.asarray(fit.parts.mean, float), np.asarray(fit.parts.scale, float))
    chosen = rng.choice(len(log_weights), count, p=softmax(log_weights))
    offsets = fits.stretch(rng.standard_normal((1, count, problem.dim)))
    points = fits.mean[chosen] + offsets[chosen, np.arange(count)]
    return evaluate(problem, run, points)[0] - log_mixture(fits, log_weights, points)[0]


def _fit_from_centre(problem: DensityProblem, run: Run, full: bool, evaluations: int) -> Fits:
    """From a start that is too wide, noise swamps the regression of a large Hessian.

    So a large full fit starts from a diagonal one, which is cheap, and too narrow if anything. But
    a diagonal step has few points, and it collapses if they often miss the support.
    """
    start, stop = central_start(problem), run.remaining - evaluations
    is_large = full and problem.dim > _LARGEST_DIRECT_DIM
    if is_large and _median_log_ratio(problem, run, start) > -np.inf:
        start = _fit_one(problem, run, start, False, evaluations // 10)
    return _fit_one(problem, run, start, full, run.remaining - stop)


def _fit_one(problem: DensityProblem, run: Run, start: Fits, full: bool, evaluations: int) -> Fits:
    """L-BFGS brings a diagonal start to the mass, and natural-gradient steps settle it there."""
    if not start.full:
        stop = run.remaining - evaluations
        start = ascend_elbo(problem, run, start, evaluations // 8)
        start, evaluations = start.dense() if full else start, run.remaining - stop
    pairs = fewest_pairs(problem.dim, full)
    # A full step factorises a d × d matrix, so large problems take few steps of many points.
    most = max(_FEWEST_STEPS, min(60, 20_000 // problem.dim)) if full else 400
    steps = min(evaluations // (2 * pairs), most)
    plan = make_plan(steps - steps // 2, steps // 2, pairs, evaluations)
    fits, elbo = climb(problem, run, numpy_rng(run.next_key()), start, plan)
    if not np.isfinite(elbo[0]):
        raise nowhere_finite(2 * sum(pairs for _, pairs in plan))
    return fits


def _wide_law(
    problem: DensityProblem, run: Run, found: Survey, evaluations: int
) -> AutomaticFit | None:
    """One Gaussian over all the scouts, if it promises a smaller error in log Z than their list.

    The list loses the mass that it misses. The wide law misses nothing, but it leaves a gap, which
    is measured at its median draw, and is infinite if γ is zero over most of it.
    """
    loss = np.inf if found.ridge or found.listed <= 0 else -np.log(found.listed)
    if loss < _LEAST_LOSS:
        return None
    cover, log_z = _cover(problem, found.scouts), logsumexp(found.log_masses)
    gap = log_z - _median_log_ratio(problem, run, cover)
    if loss**2 <= _EVALUATIONS_PER_NAT * max(gap, 1) / evaluations:
        if loss > _NOTABLE_LOSS:
            run.note("the search for modes was too short to be sure of them all")
        return None
    cause = "a long curved ridge" if found.ridge else "more modes than the search could list"
    run.note(f"the target has {cause}; the fit is one wide law")
    return AutomaticFit(Mixture.of(cover.gaussians()), True, found.ridge)


def _median_log_ratio(problem: DensityProblem, run: Run, fit: Fits) -> float:
    ratios = log_ratios(problem, run, numpy_rng(run.next_key()), fit, _PROBING_PAIRS)
    return float(np.sort(ratios[0])[_PROBING_PAIRS])


def _cover(problem: DensityProblem, scouts: Fits) -> Fits:
    """The scouts' joint moments, with the initial law counted as two more of them."""
    variances = np.sum(scouts.scale**2, axis=2) if scouts.full else scouts.scale**2
    means = np.vstack([scouts.mean, *[problem.initial.location] * 2])
    variances = np.vstack([variances, *[problem.initial.scale**2] * 2])
    return Fits(means.mean(axis=0)[None], np.sqrt(means.var(axis=0) + variances.mean(axis=0))[None])
