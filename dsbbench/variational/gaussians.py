"""Gaussians and their mixtures, as fitted laws and as changes of coordinates.

Both are named tuples of arrays, so they pass through ``jit``. A ``scale`` is a vector of standard
deviations or a lower triangular factor of the covariance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from dsbbench.core.randomness import normal

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
# Past this, a d × d factor for each row takes too much memory.
_LARGEST_GATHERED_DIM = 64


class Gaussian(NamedTuple):
    """The law of x = mean + scale z, for standard normal z. Methods take one point or rows.

    Attributes:
        inverse: the inverse of ``scale``.
        log_det: the log determinant of ``scale``.
    """

    mean: Any
    scale: Any
    inverse: Any
    log_det: Any

    @classmethod
    def of(cls, mean: Any, scale: Any) -> "Gaussian":
        """From host arrays, where ``scale`` is a vector or any square root of the covariance."""
        mean, scale = np.asarray(mean, float), np.asarray(scale, float)
        if scale.ndim == 1:
            return cls(*_in_precision(mean, scale, 1 / scale, np.log(scale).sum()))
        upper = np.asarray(np.linalg.qr(scale.T, mode="r"))
        lower = upper.T * np.sign(np.diag(upper))
        inverse = solve_triangular(lower, np.eye(len(mean)), lower=True)
        return cls(*_in_precision(mean, lower, inverse, np.log(np.diag(lower)).sum()))

    def to_whitened(self, x: Array) -> Array:
        return _times(x - self.mean, self.inverse)

    def from_whitened(self, z: Array) -> Array:
        return self.mean + _times(z, self.scale)

    def sample(self, key: Array, n: int) -> Array:
        return self.from_whitened(normal(key, (n, len(self.mean))))

    def log_prob(self, x: Array) -> Array:
        squares = jnp.sum(self.to_whitened(x) ** 2, axis=-1)
        return -squares / 2 - self.log_det - len(self.mean) * LOG_ROOT_TAU


class Mixture(NamedTuple):
    """Weighted Gaussians. Each array of ``parts`` has a leading axis over the components.

    The number of components is a power of two, made up with ones of zero weight, so that few
    programs are compiled.
    """

    log_weights: Any
    parts: Gaussian

    @classmethod
    def of(cls, gaussians: list[Gaussian], log_weights: Any = (0.0,)) -> "Mixture":
        spare = 2 ** math.ceil(math.log2(len(gaussians))) - len(gaussians)
        padded = np.concatenate([log_weights - logsumexp(log_weights), np.full(spare, -np.inf)])
        fields = zip(*gaussians, *gaussians[:1] * spare, strict=True)
        return cls(_in_precision(padded)[0], Gaussian(*map(np.stack, fields)))

    @classmethod
    def restored(cls, stored: tuple[Any, Any]) -> "Mixture":
        return cls(stored[0], Gaussian(*stored[1]))

    def stored(self) -> tuple[Any, Any]:
        """As plain tuples, which can be saved without pickle."""
        return self.log_weights, tuple(self.parts)

    @property
    def size(self) -> int:
        """The number of components that have weight. Not for use under ``jit``."""
        return int(np.isfinite(self.log_weights).sum())

    def part(self, index: Any) -> Gaussian:
        return Gaussian(*(field[index] for field in self.parts))

    def widened(self, factor: float) -> "Mixture":
        """The same, with every standard deviation multiplied by ``factor``."""
        mean, scale, inverse, log_det = self.parts
        log_det = log_det + mean.shape[1] * math.log(factor)
        return Mixture(self.log_weights, Gaussian(mean, scale * factor, inverse / factor, log_det))

    def moments(self) -> Gaussian:
        """The Gaussian with the same mean and covariance, or variances. Not under ``jit``."""
        if self.size == 1:
            return self.part(0)
        weights = np.exp(np.asarray(self.log_weights, float))
        means, scales = np.asarray(self.parts.mean, float), np.asarray(self.parts.scale, float)
        mean = weights @ means
        if scales.ndim == 2:
            return Gaussian.of(mean, np.sqrt(weights @ (scales**2 + (means - mean) ** 2)))
        roots = np.concatenate([scales, (means - mean)[..., None]], axis=2)
        return Gaussian.of(mean, np.hstack(list(np.sqrt(weights)[:, None, None] * roots)))

    def choose(self, key: Array, n: int) -> Array:
        """``n`` components, drawn by weight, as one-hot rows."""
        count = len(self.log_weights)
        if count == 1:
            return jnp.ones((n, 1))
        # The draws of jax.random.choice, whose binary search is slow to compile.
        edges = jnp.cumsum(jnp.exp(self.log_weights))
        levels = edges[-1] * (1 - jax.random.uniform(key, (n, 1), edges.dtype))
        return jax.nn.one_hot(jnp.sum(edges < levels, axis=1), count)

    def carrier(self, chosen: Array) -> Callable[[Array], Array]:
        """The map that carries each row out of the whitened coordinates of its chosen component."""
        if len(self.log_weights) == 1:
            return self.part(0).from_whitened
        index = jnp.argmax(chosen, axis=1)
        mean, scales = jnp.asarray(self.parts.mean)[index], jnp.asarray(self.parts.scale)
        if scales.ndim == 3 and mean.shape[1] > _LARGEST_GATHERED_DIM:
            stacked, shape = scales.reshape(-1, mean.shape[1]), (-1, *scales.shape[:2])
            mask = chosen[..., None]
            return lambda z: mean + jnp.sum(mask * _times(z, stacked).reshape(shape), axis=1)
        scale = scales[index]
        if scale.ndim == 2:
            return lambda z: mean + scale * z
        return lambda z: mean + jnp.sum(scale * z[:, None], axis=2)

    def whitened(self, x: Array, key: Array) -> tuple[Array, Array]:
        """A component for each row, by its share of the density, and the row in its coordinates."""
        z = jax.vmap(lambda part: part.to_whitened(x), out_axes=1)(self.parts)
        shares = self.log_weights - self.parts.log_det - jnp.sum(z**2, axis=2) / 2
        index = jax.random.categorical(key, shares)
        return jax.nn.one_hot(index, z.shape[1]), z[jnp.arange(len(x)), index]

    def sample(self, key: Array, n: int) -> Array:
        choice_key, noise_key = jax.random.split(key)
        z = normal(noise_key, (n, self.parts.mean.shape[1]))
        return self.carrier(self.choose(choice_key, n))(z)

    def log_prob(self, x: Array) -> Array:
        """Of one point or of each row."""
        if len(self.parts.mean) == 1:
            return self.part(0).log_prob(x)
        heights = self.log_weights - self.parts.log_det - x.shape[-1] * LOG_ROOT_TAU
        return jax.nn.logsumexp(heights - self.squares(x) / 2, axis=-1)

    def squares(self, x: Array) -> Array:
        """The squared whitened distance from each component, on a last axis."""
        mean, _, inverse, _ = self.parts
        count, dim = mean.shape
        # For speed, components lie on the last axis, and one product whitens for them all.
        if inverse.ndim == 2:
            white = (x[..., None] - mean.T) * inverse.T
        else:
            stacked = jnp.swapaxes(inverse, 0, 1).reshape(dim * count, dim)
            offsets = jnp.sum(inverse * (mean - mean[0])[:, None], axis=2).T
            white = _times(x - mean[0], stacked).reshape(*x.shape, count) - offsets
        return jnp.sum(white**2, axis=-2)


def _times(rows: Array, factor: Array) -> Array:
    if factor.ndim == 1:
        return rows * factor
    # GPUs otherwise round the factors, and draws would not match their density.
    return jnp.matmul(rows, factor.T, precision="highest")


def _in_precision(*arrays: Any) -> list[np.ndarray]:
    return [np.asarray(each, jax.dtypes.canonicalize_dtype(float)) for each in arrays]
