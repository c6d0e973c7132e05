"""Gaussians on the host while they are being fitted, and the target's values at their draws.

The linear algebra runs in float64, and only the target is compiled.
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
_DRAWN_AT_ONCE = 256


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


def log_mixture(
    fits: Fits, log_weights: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of the fits' mixture, and its gradient, at points of any batch shape."""
    dim = points.shape[-1]
    white = fits.whiten(points.reshape(-1, dim))
    heights = log_weights - fits.log_det - dim * LOG_ROOT_TAU
    each = heights[:, None] - np.einsum("cnd,cnd->cn", white, white) / 2
    # SciPy's logsumexp and softmax would take as long as all the rest.
    top = each.max(axis=0)
    total = (shares := np.exp(each - top)).sum(axis=0)
    slopes = -np.einsum("cn,cnd->nd", shares / total, fits.inverse().pull_back(white))
    return (top + np.log(total)).reshape(points.shape[:-1]), slopes.reshape(points.shape)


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
