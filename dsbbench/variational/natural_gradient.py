"""Natural-gradient steps that fit many Gaussians at once, within a trust region.

The step is that of Arenz, Dahlinger, Ye, Volpp and Neumann (2023), with the expected Hessian taken
by regression on antithetic pairs, which is exact for a Gaussian target. The linear algebra runs on
the host in float64; only the target is compiled.
"""

from typing import NamedTuple

import jax
import numpy as np

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.variational.gaussians import LOG_ROOT_TAU, Gaussian

# Any batch of an even size is cut into chunks of these sizes, so that the target compiles for three
# shapes at most. A call costs more than a small chunk does, so one call loops over several.
_CHUNKS_IN_A_CALL = {512: 1, 32: 15, 2: 15}
_RATES = np.concatenate([2.0 ** -np.arange(8), 4.0 ** -np.arange(4, 30)])
_LEAST_PRECISION = 1 / 16
_SEARCHING_STEPS = 3
_DRAWN_AT_ONCE = 256

# The rate and the pairs of points of each step.
Steps = list[tuple[float, int]]


class Fits(NamedTuple):
    """Gaussians on the host: means (M, d), and sds (M, d) or roots of covariances (M, d, d)."""

    mean: np.ndarray
    scale: np.ndarray

    @property
    def full(self) -> bool:
        return self.scale.ndim == 3

    @property
    def log_det(self) -> np.ndarray:
        return np.linalg.slogdet(self.scale)[1] if self.full else np.log(self.scale).sum(axis=1)

    def joined(self, other: "Fits") -> "Fits":
        return Fits(*map(np.concatenate, zip(self, other, strict=True)))

    def take(self, index: np.ndarray | list[int]) -> "Fits":
        return Fits(self.mean[index], self.scale[index])

    def dense(self) -> "Fits":
        """The same diagonal Gaussians, with their scales as matrices."""
        return Fits(self.mean, self.scale[:, None] * np.eye(self.mean.shape[1]))

    def diagonal(self) -> "Fits":
        """The nearest diagonal Gaussians by reverse KL. Each sd is a conditional one."""
        if not self.full:
            return self
        return Fits(self.mean, 1 / np.linalg.norm(self.inverse().scale, axis=1))

    def diagonal_if_within(self, nats: float) -> "Fits":
        """Those, if each is that near, or else these."""
        diagonal = self.diagonal()
        return diagonal if (self.log_det - diagonal.log_det < nats).all() else self

    def resolved(self) -> "Fits":
        """The same, widened wherever floating point could not tell their draws apart.

        Such draws round onto a funnel's axis, and give an ELBO hundreds of nats above log Z.
        """
        grain = 2 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(self.mean)
        if not self.full:
            return Fits(self.mean, np.maximum(self.scale, grain))
        blurred = self.diagonal().scale < grain
        if not blurred.any():
            return self
        roots = np.concatenate([self.scale, Fits(self.mean, grain * blurred).dense().scale], axis=2)
        return Fits(self.mean, np.asarray(np.linalg.qr(roots.mT, mode="r")).mT)

    def log_prob_of(self, noise: np.ndarray) -> np.ndarray:
        """Each Gaussian's log density at its own whitened offsets (M, n, d)."""
        constants = self.log_det[:, None] + self.mean.shape[1] * LOG_ROOT_TAU
        return -np.sum(noise**2, axis=2) / 2 - constants

    def stretch(self, rows: np.ndarray) -> np.ndarray:
        """Whitened offsets (M, n, d), as offsets in x."""
        return rows @ self.scale.mT if self.full else rows * self.scale[:, None]

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Gradients in x (M, n, d), as gradients in whitened coordinates."""
        return slopes @ self.scale if self.full else slopes * self.scale[:, None]

    def inverse(self) -> "Fits":
        return Fits(self.mean, np.linalg.inv(self.scale) if self.full else 1 / self.scale)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """Rows (n, d) in each Gaussian's whitened coordinates, (M, n, d)."""
        return self.inverse().stretch(points - self.mean[:, None])

    def gaussians(self) -> list[Gaussian]:
        return [Gaussian.of(*each) for each in zip(self.mean, self.scale, strict=True)]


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


def evaluate(
    problem: DensityProblem, run: Run, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log γ and its gradient at an even number of points of any batch shape, charged to the run."""
    rows = points.reshape(-1, problem.dim).astype(jax.dtypes.canonicalize_dtype(float))
    run.charge(len(rows))
    answers, done = [], 0
    for size, most in _CHUNKS_IN_A_CALL.items():
        while count := min((len(rows) - done) // size, most):
            chunks = np.zeros((most, size, problem.dim), rows.dtype)
            chunks[:count] = rows[done : done + count * size].reshape(count, size, -1)
            values, slopes = map(np.asarray, _values_and_slopes(problem, chunks, np.asarray(count)))
            answers.append((values[:count].ravel(), slopes[:count].reshape(-1, problem.dim)))
            done += count * size
    values, slopes = (np.concatenate(each, dtype=float) for each in zip(*answers, strict=True))
    return values.reshape(points.shape[:-1]), slopes.reshape(points.shape)


def initial_draws(problem: DensityProblem, run: Run, count: int) -> np.ndarray:
    """Drawn in blocks of one size, so that the initial law is compiled once."""
    draws = [_initial_block(problem, run.next_key()) for _ in range(0, count, _DRAWN_AT_ONCE)]
    return np.vstack([np.empty((0, problem.dim)), *draws])[:count]


def scatter(fits: Fits, pairs: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Antithetic noise, and the points that it gives for each Gaussian."""
    noise = rng.standard_normal((len(fits.mean), pairs, fits.mean.shape[1]))
    return _both_signs(noise), fits.mean[:, None] + _both_signs(fits.stretch(noise))


def log_ratios(
    problem: DensityProblem, run: Run, rng: np.random.Generator, fits: Fits, pairs: int
) -> np.ndarray:
    """log γ − log q at pairs of draws of each Gaussian q. It is −∞ off the support."""
    noise, points = scatter(fits, pairs, rng)
    values = evaluate(problem, run, points)[0]
    return np.where(np.isfinite(values), values - fits.log_prob_of(noise), -np.inf)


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


def step(
    fits: Fits, probe: Probe, rate: float, radius: np.ndarray, drift: np.ndarray | float = 0.0
) -> Fits:
    """The longest natural-gradient step, up to ``rate``, whose KL is within ``radius``.

    A diagonal fit cannot see correlations, so its mean takes damped steps and keeps part of its
    last move, ``drift``.
    """
    pairs = probe.noise.shape[1] // 2
    noise, odd = probe.noise[:, :pairs], (probe.slopes[:, :pairs] - probe.slopes[:, pairs:]) / 2
    slope = probe.slopes.mean(axis=1)
    if fits.full:
        hessian = np.linalg.solve(noise.mT @ noise, noise.mT @ odd)
        curvature, axes = np.linalg.eigh(-(hessian + hessian.mT) / 2)
        slope = (slope[:, None] @ axes)[:, 0]
    else:
        curvature = -np.sum(noise * odd, axis=1) / np.sum(noise**2, axis=1)
        unseen = (odd + curvature[:, None] * noise) / np.maximum(1 + curvature, 1)[:, None]
        coupling = np.sqrt(np.sum(unseen**2, axis=(1, 2)) / pairs)[:, None]
        slope = slope / (1 + coupling)

    rates = rate * _RATES[:, None, None]
    precision = np.maximum(1 + rates * curvature, _LEAST_PRECISION)
    move = rates * slope / np.maximum(precision, 1 / 2)
    kl = np.sum(1 / precision - 1 + np.log(precision) + move**2, axis=2) / 2
    longest = np.argmax(np.vstack([kl[:-1] <= radius, np.ones_like(radius, bool)]), axis=0)
    precision, move = (each[longest, np.arange(len(longest))] for each in (precision, move))
    if not fits.full:
        mean = fits.mean + fits.scale * move + drift * coupling / (coupling + 3)
        return Fits(mean, fits.scale / np.sqrt(precision))
    turned = fits.scale @ axes
    return Fits(
        fits.mean + (turned @ move[..., None])[..., 0], turned / np.sqrt(precision)[:, None]
    )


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
        drift = np.where(good[:, None], fits.mean - accepted.mean, 0.0)
        accepted = Fits(*(_where(good, *both) for both in zip(fits, accepted, strict=True)))
        # A rejected Gaussian steps again from its last probe, or stays if that had another size.
        if probe is None or probe.noise.shape != noise.shape:
            probe = Probe(noise, fresh.gaps, np.zeros_like(noise))
        probe = Probe(*(_where(good, *both) for both in zip(fresh, probe, strict=True)))
        elbo = np.where(good, fresh.elbo + (1 - min(2 * rate, 1)) * _gap(elbo, fresh.elbo), elbo)
        bar = np.where(good, fresh.elbo - slack, bar - 1)
        radius = np.where(good, 4 * radius, radius / 8)
        fits = step(accepted, probe, rate, radius, drift).resolved()
        moved = np.sum(
            accepted.inverse().stretch((fits.mean - accepted.mean)[:, None]) ** 2, (1, 2)
        )
        radius = np.minimum(radius, 4 * (dim + moved))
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


def _both_signs(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, -rows], axis=1)


@compiled
def _initial_block(problem: DensityProblem, key: jax.Array) -> jax.Array:
    return problem.initial.sample(key, _DRAWN_AT_ONCE)


@compiled
def _values_and_slopes(
    problem: DensityProblem, chunks: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Of the first ``count`` chunks. The others are not evaluated."""

    def fill(index: jax.Array, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, slopes = jax.vmap(jax.value_and_grad(problem.log_density))(chunks[index])
        return both[0].at[index].set(values), both[1].at[index].set(slopes)

    return jax.lax.fori_loop(0, count, fill, (chunks[..., 0], chunks))
