"""Natural-gradient steps that fit many Gaussians at once, within a trust region.

The step is that of Arenz, Dahlinger, Ye, Volpp and Neumann (2023). In a Gaussian q's whitened
coordinates, let log γ − log q have the mean slope g and the mean Hessian −C. At a rate r,

    the precision becomes  P = I + r C,    and the mean moves by  r P⁻¹ g.

C comes from a regression on antithetic pairs, which is exact for a Gaussian target.
"""

from typing import NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.variational.fits import Fits, evaluate, initial_draws, scatter

# A step tries these shares of its rate, and takes the first that stays in the trust region.
_SHARES = np.concatenate([2.0 ** -np.arange(8), 4.0 ** -np.arange(4, 30)])
_LEAST_PRECISION = 1 / 16
_SEARCHING_STEPS = 3

# The rate and the pairs of points of each step.
Steps = list[tuple[float, int]]


class Probe(NamedTuple):
    """log γ − log q and its whitened gradient at pairs of points ±noise of each Gaussian."""

    noise: np.ndarray
    gaps: np.ndarray
    slopes: np.ndarray

    @property
    def elbo(self) -> np.ndarray:
        return self.gaps.mean(axis=1)


def fewest_pairs(dim: int, full: bool) -> int:
    """The pairs of points from which one step can be taken."""
    return 3 * dim // 2 + 2 if full else 3


def probe_of(noise: np.ndarray, gaps: np.ndarray, slopes: np.ndarray) -> Probe:
    """A point off the support counts as worse than the worst other, and pushes the fit away.

    The other points speak only for the part of the Gaussian that is inside, so its ELBO also loses
    the log of their share.
    """
    sound = np.isfinite(gaps) & np.isfinite(slopes).all(axis=2)
    if sound.all():
        return Probe(noise, gaps, slopes)
    worst = np.min(gaps, axis=1, where=sound, initial=np.inf, keepdims=True)
    filler = np.where(np.isfinite(worst), worst - 1, -np.inf)
    log_share = np.log(sound.sum(axis=1, keepdims=True).clip(min=1) / sound.shape[1])
    gaps = np.where(sound, gaps, filler) + log_share
    return Probe(noise, gaps, np.where(sound[..., None], slopes, -noise))


def step(fits: Fits, probe: Probe, rate: float, radius: np.ndarray) -> Fits:
    """The longest natural-gradient step, up to ``rate``, whose KL is within ``radius``."""
    # The slopes' mean is g. Their odd part is −C times the noise, up to third derivatives.
    slope, (ahead, behind) = probe.slopes.mean(axis=1), np.split(probe.slopes, 2, axis=1)
    noise, odd = probe.noise[:, : ahead.shape[1]], (ahead - behind) / 2
    if fits.full:
        hessian = np.linalg.solve(noise.mT @ noise, noise.mT @ odd)
        curvature, axes = np.linalg.eigh(-(hessian + hessian.mT) / 2)
        precision, move = _longest((slope[:, None] @ axes)[:, 0], curvature, rate, radius)
        scale = fits.scale @ axes
        mean = fits.mean + (scale @ move[..., None])[..., 0]
        return Fits(mean, scale / np.sqrt(precision)[:, None])

    # A diagonal fit cannot see correlations. The more of the odd part they leave unexplained, the
    # more its mean's steps are damped.
    curvature = -np.sum(noise * odd, axis=1) / np.sum(noise**2, axis=1)
    unexplained = (odd + curvature[:, None] * noise) / np.maximum(1 + curvature, 1)[:, None]
    coupling = np.sqrt(np.sum(unexplained**2, axis=(1, 2)) / noise.shape[1])[:, None]
    precision, move = _longest(slope / (1 + coupling), curvature, rate, radius)
    return Fits(fits.mean + fits.scale * move, fits.scale / np.sqrt(precision))


def _longest(
    slope: np.ndarray, curvature: np.ndarray, rate: float, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each Gaussian's new precision and its mean's move, along the axes of C."""
    rates = rate * _SHARES[:, None, None]
    precision = np.maximum(1 + rates * curvature, _LEAST_PRECISION)
    move = rates * slope / np.maximum(precision, 1 / 2)
    kl = np.sum(1 / precision - 1 + np.log(precision) + move**2, axis=2) / 2
    trusted = kl <= radius
    trusted[-1] = True
    first = np.argmax(trusted, axis=0), np.arange(len(slope))
    return precision[first], move[first]


def climb(
    problem: DensityProblem,
    run: Run,
    rng: np.random.Generator,
    fits: Fits,
    plan: Steps,
) -> tuple[Fits, np.ndarray]:
    """Fit each Gaussian on its own, by one step per (rate, pairs) of the plan; and each one's ELBO.

    A step that clearly lowers the ELBO is taken back, and the trust region shrinks. A Gaussian
    that starts mostly where γ is zero would only shrink, so it starts again inside.
    """
    count, dim = fits.mean.shape
    radius, bar, elbo = np.full(count, 2.0 * dim), np.full(count, -np.inf), np.full(count, -np.inf)
    accepted = fits = fits.resolved()
    probe = None
    for rate, pairs in plan:
        noise, points = scatter(fits, pairs, rng)
        values, slopes = evaluate(problem, run, points)
        if probe is None and _is_stranded(values).any():
            fits, plan = _restarted(problem, run, fits, points, values, plan[1:])
            return climb(problem, run, rng, fits, plan)
        log_q = fits.log_prob_of(noise)
        with np.errstate(invalid="ignore", over="ignore"):
            fresh = probe_of(noise, values - log_q, fits.pull_back(slopes) + noise)
            slack = np.nan_to_num(1 + 4 * fresh.gaps.std(axis=1) / np.sqrt(pairs))
        good = fresh.elbo >= bar
        accepted = Fits(*(_where(good, *both) for both in zip(fits, accepted, strict=True)))
        # A rejected Gaussian steps again from its last probe, or stays if that had another size.
        if probe is None or probe.noise.shape != noise.shape:
            probe = Probe(noise, fresh.gaps, np.zeros_like(noise))
        probe = Probe(*(_where(good, *both) for both in zip(fresh, probe, strict=True)))
        # Short steps average the ELBO's noise, as they do the fit's.
        elbo = np.where(good, fresh.elbo + (1 - min(2 * rate, 1)) * _gap(elbo, fresh.elbo), elbo)
        bar = np.where(good, fresh.elbo - slack, bar - 1)
        radius = np.where(good, 4 * radius, radius / 8)
        fits = step(accepted, probe, rate, radius).resolved()
        # The region may not grow far beyond the steps that are really taken.
        moved = accepted.inverse().stretch((fits.mean - accepted.mean)[:, None])
        radius = np.minimum(radius, 4 * (dim + np.sum(moved**2, axis=(1, 2))))
    return fits, elbo


def make_plan(climbing: int, settling: int, pairs: int, evaluations: int) -> Steps:
    """Long steps, then shrinking ones that average the noise away with most of the points."""
    early = max(pairs, evaluations // (8 * climbing))
    late = max(pairs, (evaluations // 2 - climbing * early) // settling)
    return [(0.7, early)] * climbing + [(1.5 / (k + 3), late) for k in range(settling)]


def _restarted(
    problem: DensityProblem,
    run: Run,
    fits: Fits,
    points: np.ndarray,
    values: np.ndarray,
    plan: Steps,
) -> tuple[Fits, Steps]:
    """Stranded Gaussians, narrower and inside the support, and the steps left after paying.

    Each moves to the best of its ``points``. If none was inside, it takes a draw of ``initial``.
    """
    stranded, inside = _is_stranded(values), np.isfinite(values)
    best = points[np.arange(len(points)), np.where(inside, values, -np.inf).argmax(axis=1)]
    lost = ~inside.any(axis=1)
    found, spent = np.empty((0, problem.dim)), 0
    # Shared starts would hide modes, but the search must leave steps to climb with.
    while len(found) < (lost.sum() if spent < _SEARCHING_STEPS else lost.any()):
        if spent == len(plan):
            return fits, []
        count, spent = 2 * plan[spent][1] * len(lost), spent + 1
        draws = initial_draws(problem, run, count)
        found = np.vstack([found, draws[np.isfinite(evaluate(problem, run, draws)[0])]])
    best[lost], plan = np.resize(found, (lost.sum(), problem.dim)), plan[spent:]
    return Fits(
        _where(stranded, best, fits.mean), _where(stranded, fits.scale / 4, fits.scale)
    ), plan


def _is_stranded(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).mean(axis=1) < 0.5


def _gap(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    both = np.isfinite(old) & np.isfinite(new)
    return np.subtract(old, new, out=np.zeros_like(old), where=both)


def _where(condition: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    if condition.all():
        return new
    return np.where(condition.reshape(-1, *[1] * (new.ndim - 1)), new, old)
