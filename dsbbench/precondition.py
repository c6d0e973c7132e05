"""Variational fits that any method may start from or whiten with. Each charges the run.

``fit_gaussian`` fits one Gaussian by reverse KL, which sits on one mode of a multimodal target.
``fit_mixture`` is the automatic rule: it looks for modes first, and uses as many Gaussians as raise
the ELBO. Neither spends more than its ``evaluations``.
"""

from typing import Literal, NamedTuple

import numpy as np

from dsbbench.errors import MethodFailure
from dsbbench.gaussians import Gaussian, Mixture
from dsbbench.method import Run
from dsbbench.modes import Survey, grow, most_components, scout_cost, survey
from dsbbench.problem import DensityProblem
from dsbbench.randomness import numpy_rng
from dsbbench.variational import Fits, climb, evaluate, fewest_pairs, make_plan, scatter

__all__ = [
    "Gaussian",
    "Kind",
    "Mixture",
    "ample_evaluations",
    "fit_gaussian",
    "fit_mixture",
    "initial_gaussian",
    "least_evaluations",
]

Kind = Literal["diagonal", "full"]

LARGEST_FULL_DIM = 2048
_LARGEST_DIRECT_DIM = 64
_PROBING_PAIRS = 16
_FEWEST_STEPS = 12
_FEWEST_SCOUTS = 4
_MOST_UNSEEN = 0.2


class AutomaticFit(NamedTuple):
    """``covers`` says that the modes were too many to list, and one wide Gaussian spans them."""

    mixture: Mixture
    covers: bool = False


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
    start = Fits(problem.initial.location[None], 0.25 * problem.initial.scale[None])
    return _fit_one(problem, run, start, kind == "full", evaluations).gaussians()[0]


def fit_mixture(problem: DensityProblem, run: Run, evaluations: int) -> AutomaticFit:
    """A Gaussian on each mode, split further wherever that raises the ELBO.

    Where the search keeps finding new modes, any mixture would miss most of them, so the answer is
    one wide Gaussian over all that were found. Covariances are full if that is affordable.
    """
    stop = run.remaining - evaluations
    full = problem.dim <= LARGEST_FULL_DIM and evaluations >= least_evaluations(problem.dim, "full")
    if evaluations < least_evaluations(problem.dim, "diagonal"):
        return AutomaticFit(Mixture.of([initial_gaussian(problem)]))
    kind: Kind = "full" if full else "diagonal"
    can_grow = most_components(problem.dim) > 1
    found = _look_for_modes(problem, run, (evaluations - least_evaluations(problem.dim, kind)) // 2)
    if found is not None and found.unseen > _MOST_UNSEEN:
        run.note("the target has more modes than the search could list; the fit is one wide law")
        return AutomaticFit(Mixture.of([_cover(problem, found.scouts)]), covers=True)
    if found is not None and len(found.log_masses) > 1:
        fits, log_masses = found.modes, found.log_masses
    else:
        start = Fits(problem.initial.location[None], 0.25 * problem.initial.scale[None])
        share = run.remaining - stop
        if can_grow:
            share = max(share // 4, least_evaluations(problem.dim, kind))
        share = min(share, ample_evaluations(problem.dim))
        fits = _fit_one(problem, run, start if found is None else found.modes, full, share)
        log_masses = np.zeros(1)
    if can_grow or len(log_masses) > 1:
        fits, log_masses = grow(problem, run, fits, log_masses, run.remaining - stop)
    return AutomaticFit(Mixture.of(fits.gaussians(), log_masses))


def _fit_one(problem: DensityProblem, run: Run, start: Fits, full: bool, evaluations: int) -> Fits:
    if full and not start.full:
        if problem.dim > _LARGEST_DIRECT_DIM:
            start = _narrowed(problem, run, start, evaluations // 10)
            evaluations -= evaluations // 10
        start = Fits(start.mean, np.diag(start.scale[0])[None])
    pairs = fewest_pairs(problem.dim, full)
    # A full step factorises a d × d matrix, so large problems take few steps of many points.
    most = max(_FEWEST_STEPS, min(60, 20_000 // problem.dim)) if full else 400
    steps = min(evaluations // (2 * pairs), most)
    plan = make_plan(steps - steps // 2, steps // 2, pairs, evaluations)
    fits, elbo = climb(problem, run, numpy_rng(run.next_key()), start, plan)
    if not np.isfinite(elbo[0]):
        tried = 2 * sum(pairs for _, pairs in plan)
        raise MethodFailure(f"the log density was not finite at any of {tried:,} points tried")
    return fits


def _narrowed(problem: DensityProblem, run: Run, start: Fits, evaluations: int) -> Fits:
    """A diagonal fit for a full one to start from. It is cheap, and too narrow if anything.

    From a start that is too wide, noise swamps the regression of a large Hessian and full steps
    fail. But a diagonal step has few points, and it collapses if they often miss the support.
    """
    points = scatter(start, _PROBING_PAIRS, numpy_rng(run.next_key()))[1]
    if np.isfinite(evaluate(problem, run, points)[0]).mean() < 0.5:
        return start
    return _fit_one(problem, run, start, False, evaluations - 2 * _PROBING_PAIRS)


def _look_for_modes(problem: DensityProblem, run: Run, evaluations: int) -> Survey | None:
    dim = problem.dim
    full = dim <= 64 and evaluations >= 32 * scout_cost(dim, True)
    starts = min(evaluations // scout_cost(dim, full), max(4096 // dim, 32))
    if starts < _FEWEST_SCOUTS:
        run.note("the budget is too small to look for other modes")
        return None
    # Powers of two keep down the shapes for which the initial law is compiled.
    found = survey(problem, run, 2 ** int(np.log2(starts)), full)
    return found if np.isfinite(found.log_masses[0]) else None


def _cover(problem: DensityProblem, scouts: Fits) -> Gaussian:
    """The scouts' joint moments, with the initial law counted as two more of them."""
    variances = np.sum(scouts.scale**2, axis=2) if scouts.full else scouts.scale**2
    means = np.vstack([scouts.mean, *[problem.initial.location] * 2])
    variances = np.vstack([variances, *[problem.initial.scale**2] * 2])
    return Gaussian.of(means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0)))
