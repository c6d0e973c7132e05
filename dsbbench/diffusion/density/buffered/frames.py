"""Coordinates in which a network finds the target easy: one set for each component of the fit.

The target is extended to γ(x) r(c | x), where r is component c's share of the fit's density at x.
Summing over c gives γ back, so weights on the pairs (c, x) are weights for γ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.diffusion.density.buffered.axes import independent_axes
from dsbbench.diffusion.networks import as_float
from dsbbench.variational.gaussians import Gaussian, Mixture

_LARGEST_DENSE_DIM = 256
_MOST_ROWS = 4096
_FEWEST_ROWS = 12
_DEFENSIVE_SHARE = 0.02
# A buffer repeats its ancestors, so about this many rows are worth one independent draw.
_ROWS_A_DRAW = 16
_INFORMATION_OF_A_WALL = 25
_GENTLE = 0.6
_BENDS = np.array([1e-3, 0.2, 0.35, 0.6, 1.0, 1.5])


class Framed(NamedTuple):
    """Points in their components' coordinates, with the extended target's log density and slope."""

    component: Any
    z: Any
    height: Any
    slope: Any

    def take(self, rows: Any) -> "Framed":
        return Framed(*(field[rows] for field in self))

    def is_smooth(self) -> np.ndarray:
        """Whether each coordinate meets Stein's identities, E g = 0 and E z g = −1.

        A density that drops to zero at a wall does not, and its slopes then mislead.
        """
        terms = np.stack([self.slope, self.z * self.slope + 1], dtype=float)
        error = terms.std(axis=1) * np.sqrt(_ROWS_A_DRAW / len(self.z))
        return np.all(np.abs(terms.mean(axis=1)) < 0.1 + 4 * error, axis=0)

    def local_variances(self) -> np.ndarray:
        """One over each coordinate's Fisher information: 1 for a normal law, less in a thin one."""
        least = np.where(self.is_smooth(), 1, _INFORMATION_OF_A_WALL)
        return 1 / np.maximum(np.mean(np.square(self.slope, dtype=float), axis=0), least)


class Frames(NamedTuple):
    """In component c, x = mean + scale (sinh(bend z) / bend), coordinate by coordinate.

    Attributes:
        partition: the fit, whose components share out the space.
        axes: each component's mean and scale, and how often a draw takes it.
        bend: near 0 it does nothing, and near 1 it turns a tail like a power's into a light one.
    """

    partition: Mixture
    axes: Mixture
    bend: Any

    @classmethod
    def of(cls, fit: Mixture) -> "Frames":
        return cls(fit, fit, as_float(np.full(fit.parts.mean.shape, _BENDS[0])))

    @classmethod
    def stored(cls, tree: Any) -> "Frames":
        """From the plain tuples that a saved sampler holds."""
        partition, axes = map(Mixture.restored, tree[:2])
        return cls(partition, axes, tree[2])

    def plain(self) -> tuple[Any, ...]:
        return self.partition.stored(), self.axes.stored(), self.bend

    def log_shares(self, x: Array) -> Array:
        """log r(c | x), with a column for each component."""
        weights, parts = jax.tree.map(jnp.asarray, self.partition)
        return jax.nn.log_softmax(weights + jax.vmap(Gaussian.log_prob, (0, None), 1)(parts, x))

    def leave(self, component: Array, z: Array) -> tuple[Array, Array]:
        """The point x of each row, and what to add to log γ(x) for the extended log density."""
        chosen = jax.nn.one_hot(component, len(self.bend))
        bend = jnp.asarray(self.bend)[component]
        x = self.axes.carrier(chosen)(jnp.sinh(bend * z) / bend)
        stretch = jnp.sum(jnp.logaddexp(bend * z, -bend * z) - np.log(2), axis=1)
        share = self.log_shares(x).at[jnp.arange(len(x)), component].get(unique_indices=True)
        return x, share + stretch + jnp.asarray(self.axes.parts.log_det)[component]

    def log_choice(self, component: np.ndarray) -> np.ndarray:
        return np.asarray(self.axes.log_weights)[component]

    def weighed(self, component: np.ndarray) -> "Frames":
        """Taking each component as often as these rows do, and none very seldom."""
        live = np.isfinite(self.partition.log_weights)
        shares = np.bincount(component, minlength=len(live)) / len(component)
        shares = (1 - _DEFENSIVE_SHARE) * shares + _DEFENSIVE_SHARE / live.sum()
        log_weights = as_float(np.where(live, np.log(shares), -np.inf))
        return self._replace(axes=self.axes._replace(log_weights=log_weights))

    def adapted(self, rows: Framed) -> "Frames":
        """Fitted to rows of the target, given in the present coordinates, which have no bend."""
        parts, bends = [], []
        for index in range(len(self.bend)):
            own = np.flatnonzero(rows.component == index)[:_MOST_ROWS]
            part, bend = _adapted(self.axes.part(index), rows.z[own], rows.slope[own])
            parts.append(part)
            bends.append(bend)
        stacked = Gaussian(*(as_float(np.stack(field)) for field in zip(*parts, strict=True)))
        return Frames(self.partition, self.axes._replace(parts=stacked), as_float(bends))


@compiled
def enter(frames: Frames, x: Array, log_density: Array, slope: Array, key: Array) -> Framed:
    """Give each point a component by r(c | x), and carry it and its slope into that frame."""
    component = jax.random.categorical(key, frames.log_shares(x))
    parts = jax.tree.map(jnp.asarray, frames.axes.parts)
    white = jax.vmap(Gaussian.to_whitened, (0, None))(parts, x)[component, jnp.arange(len(x))]
    bend = jnp.asarray(frames.bend)[component]
    z = jnp.arcsinh(bend * white) / bend
    (_, extra), pull_back = jax.vjp(lambda z: frames.leave(component, z), z)
    return Framed(component, z, log_density + extra, *pull_back((slope, jnp.ones_like(extra))))


def _adapted(part: Gaussian, z: np.ndarray, g: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """One component's new axes and bends."""
    mean, scale, inverse, log_det = (np.asarray(field, float) for field in part)
    z, g, dim = z.astype(float), g.astype(float), len(mean)
    if dim <= _LARGEST_DENSE_DIM:
        if scale.ndim == 1:
            scale, inverse = np.diag(scale), np.diag(inverse)
        axes = independent_axes(z, g)
        back = np.linalg.inv(axes)
        z, g, scale, inverse = z @ axes.T, g @ back, scale @ back, axes @ inverse
        log_det = log_det - np.linalg.slogdet(axes)[1]
    if len(z) < _FEWEST_ROWS or not (z.std(axis=0) > 0).all():
        return Gaussian(mean, scale, inverse, log_det), np.full(dim, _BENDS[0])
    centre, spread, bend = _bent_where_heavy(z, g, *_moments(z, g))
    mean = mean + (scale * centre if scale.ndim == 1 else scale @ centre)
    inverse = (inverse.T / spread).T
    return Gaussian(mean, scale * spread, inverse, log_det + np.log(spread).sum()), bend


def _moments(z: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and sd, with Stein's identities as control variates.

    Those make both exact for a normal law, from any rows. They are trusted as far as g is a linear
    function of z, and only within limits, since they are wrong beside a wall.
    """
    sd, gaps = z.std(axis=0), z - z.mean(axis=0)
    pull = np.maximum(-np.mean(gaps * g, axis=0), 1e-6)
    trust = (pull / np.maximum(sd * g.std(axis=0), 1e-3)) ** 2
    shift = np.clip(trust * sd * g.mean(axis=0) / pull, -1, 1)
    return z.mean(axis=0) + sd * shift, sd / np.clip(pull, 0.4, 2.5) ** (trust / 2)


def _bent_where_heavy(
    z: np.ndarray, g: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's centre, spread and bend.

    A column is bent only if the slopes in its tails are too gentle for a normal law, so that a
    second mode is not taken for a tail. The bend is then the one that makes it most nearly normal.
    """
    middle = np.median(z, axis=0)
    gaps = z - middle
    outer = np.abs(gaps) >= np.quantile(np.abs(gaps), 0.95, axis=0)
    pulls = outer * gaps * g
    most_pull = np.abs(pulls.sum(axis=0)) + np.sqrt(np.sum(pulls**2, axis=0))
    stiffness = most_pull / np.sum(outer * gaps**2, axis=0)
    unit = 1.48 * np.median(np.abs(gaps), axis=0) + 1e-3 * spread
    scaled = _BENDS[:, None, None] * (gaps / unit)[:1000]
    sds = np.sqrt(np.mean(np.arcsinh(scaled) ** 2, axis=1)) / _BENDS[:, None] + 1e-12
    best = np.argmin(np.log(sds) + np.log1p(scaled**2).mean(axis=1) / 2, axis=0)
    sd = sds[best, np.arange(len(best))]
    is_heavy = (stiffness * np.mean(gaps**2, axis=0) < _GENTLE) & (best > 0)
    return (
        np.where(is_heavy, middle, centre),
        np.where(is_heavy, unit * sd, spread),
        np.where(is_heavy, _BENDS[best] * sd, _BENDS[0]),
    )
