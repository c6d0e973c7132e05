"""A product of small mixtures of normals, one for each coordinate, from which a network starts.

A dense network is slow to learn many wells side by side, and never weighs them well. It is left to
learn how the coordinates depend on each other.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.diffusion.density.buffered.frames import Framed
from dsbbench.diffusion.networks import as_float
from dsbbench.variational.gaussians import LOG_ROOT_TAU

_FIRST_MEANS = (0.03, 0.3, 0.7, 0.97)
_BINS, _SWEEPS = 256, 60
_FAR = 12.0
_JUDGES = 2048
# In nats. Below this a column stays normal, since the rows' noise would gain as much.
_LEAST_GAIN = 0.02


class Marginals(NamedTuple):
    """Each field is shaped (parts, dim)."""

    log_masses: Any
    means: Any
    variances: Any

    @classmethod
    def of(cls, z: np.ndarray, shaped: Any = True) -> "Marginals":
        """By expectation and maximisation on a histogram of each column of standardised rows.

        Columns that are not ``shaped`` stay standard normal.
        """
        rows, dim = z.shape
        if not np.any(shaped):
            return cls(*(as_float(np.full((1, dim), each)) for each in (0, 0, 1)))
        z = np.clip(z, -_FAR, _FAR).astype(float)
        low, width = z.min(axis=0), np.maximum(np.ptp(z, axis=0), 1e-3) / (_BINS - 1)
        bins = np.rint((z - low) / width).astype(int) * dim + np.arange(dim)
        counts = np.bincount(bins.ravel(), minlength=_BINS * dim).reshape(_BINS, 1, dim) / rows
        at = (low + width * np.arange(_BINS)[:, None])[:, None]
        means = np.quantile(z[:_JUDGES], _FIRST_MEANS, axis=0)
        fit = cls(np.zeros_like(means), means, np.full_like(means, 0.2))
        for _ in range(_SWEEPS):
            heights = fit.heights(at)
            shares = counts * heights / heights.sum(axis=1, keepdims=True)
            masses = shares.sum(axis=0) + 1e-12
            means = np.sum(shares * at, axis=0) / masses
            # One more row of unit variance keeps a part from closing on a few rows.
            scatter = np.sum(shares * (at - means) ** 2, axis=0) + masses * width**2 / 12
            variances = (scatter + 1 / rows) / (masses + 1 / rows)
            fit = cls(np.log(masses / masses.sum(axis=0)), means, variances)
        normal = -np.log(len(means)), 0, 1
        return cls(*(as_float(np.where(shaped, *each)) for each in zip(fit, normal, strict=True)))

    def heights(self, z: np.ndarray) -> np.ndarray:
        """√(2π) times each part's density, on the host."""
        falls = np.minimum((z - self.means) ** 2 / self.variances / 2, 300)
        return np.exp(self.log_masses - falls) / np.sqrt(self.variances)

    def noised(self, alpha: Array, sigma: Array) -> "Marginals":
        """The law of α z + σ ε, for α and σ of three axes, which each part then has too."""
        log_masses, means, variances = (field[:, None, None] for field in self)
        return Marginals(log_masses, alpha * means, alpha**2 * variances + sigma**2)

    def derivatives(self, z: Array) -> tuple[Array, Any, Any]:
        """Each coordinate's log density, and its first and second derivatives."""
        # Lists, since XLA's reductions over a short axis are slow on a CPU.
        precisions = 1 / self.variances
        peaks = self.log_masses + jnp.log(precisions) / 2
        slopes = [p * (mean - z) for mean, p in zip(self.means, precisions, strict=True)]
        heights = [
            h - s * (mean - z) / 2 for h, s, mean in zip(peaks, slopes, self.means, strict=True)
        ]
        top = jax.lax.stop_gradient(reduce(jnp.maximum, heights))
        shares = [jnp.exp(height - top) for height in heights]
        total = sum(shares)
        first = sum(r * s for r, s in zip(shares, slopes, strict=True)) / total
        second = sum(r * (s * s - p) for r, s, p in zip(shares, slopes, precisions, strict=True))
        return top + jnp.log(total) - LOG_ROOT_TAU, first, second / total - first**2

    def transform(self, chance: Array, noise: Array) -> Array:
        """Draws, from as many uniform and standard normal numbers."""
        z, below = noise, jnp.zeros_like(self.means[0])
        for log_mass, mean, variance in zip(*self, strict=True):
            z = jnp.where(chance >= below, mean + jnp.sqrt(variance) * noise, z)
            below += jnp.exp(log_mass)
        return z


def is_shaped(rows: Framed) -> np.ndarray:
    """Whether a mixture suits each coordinate better than a normal law does.

    It must raise the likelihood, and also come closer to the slopes. A few ancestors' descendants
    form clusters that pass the first test, but their slopes show that the law has none.
    """
    fit, (_, z, _, slope) = Marginals.of(rows.z), rows.take(slice(_JUDGES))
    heights = fit.heights(z[:, None].astype(float))
    own = np.sum(heights * (fit.means - z[:, None]) / fit.variances, axis=1) / heights.sum(axis=1)
    is_likelier = np.mean(np.log(heights.sum(axis=1)) + z**2 / 2, axis=0) > _LEAST_GAIN
    is_closer = np.mean((slope - own) ** 2 - (slope + z) ** 2, axis=0) < 0
    return is_likelier & (is_closer | ~rows.is_smooth())
