"""The linear map under which a law's coordinates are closest to independent.

It is independent component analysis, made far less noisy by the gradients that come with the
points. Every function takes rows z and the slopes g of the log density there.
"""

from typing import NamedTuple

import numpy as np

_BINS = 12
_REFINEMENTS = 12
_ROTATIONS = 60
_FAR = 4.0
_STEEP, _LEAST_GAIN = 1.5, 0.1
_WELL_EXPLAINED, _SEARCHES = 0.7, 4
# Rows share ancestors, so their means are about this many times as noisy as independent ones.
_EXTRA_NOISE = 3
_LARGEST_STEP = 0.3
_LEAST_CURVATURE = 0.5
# With fewer rows for each coordinate, a step follows noise; a blind search needs many in all.
_ROWS_TO_REFINE, _ROWS_TO_SEARCH = 16, 1000


def independent_axes(z: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The matrix U for which the columns of z Uᵀ are closest to independent.

    The given axes are refined. Then blind searches, from random starts, try to do better among
    the columns that are far from normal. They go on while they gain, or while some column's slope
    depends much on the others. Far rows and shared ancestors can mislead both, so the new axes are
    kept only if more of the columns' slopes are then nearly free of the others.
    """
    rows, dim = z.shape
    if dim == 1 or rows < _ROWS_TO_REFINE * max(dim, _BINS):
        return np.eye(dim)
    rng = np.random.default_rng(0)
    best = _refined(z, g, np.eye(dim))
    for _ in range(_SEARCHES if rows >= _ROWS_TO_SEARCH and best.far.sum() > 1 else 0):
        start, axes = best.axes.copy(), best.axes[best.far]
        start[best.far] = _least_normal_axes(z @ axes.T, rng) @ axes
        found = _refined(z, g, start)
        if found.entropy < best.entropy - _LEAST_GAIN and found.far.sum() > 1:
            best = found
        elif best.explained.min() > _WELL_EXPLAINED:
            break
    given = _refined(z, g, np.eye(dim), steps=0)
    return max(given, best, key=lambda x: x.explained[x.explained > _WELL_EXPLAINED].sum()).axes


class _Found(NamedTuple):
    """Some axes, and how they do.

    Attributes:
        explained: the share of each column's slope that its own value explains.
        far: whether each column's slopes are too steep for a normal law of its variance.
        entropy: that of the product of the columns' laws, which independence makes least.
    """

    axes: np.ndarray
    explained: np.ndarray
    far: np.ndarray
    entropy: float


def _marginal_slopes(z: np.ndarray, g: np.ndarray) -> np.ndarray:
    """E[gᵢ | zᵢ], which is the slope of zᵢ's own log density, by a line in each of a few bins."""
    order = np.argsort(z.T, axis=1)
    x, y = (np.take_along_axis(each.T, order, 1).reshape(len(order), _BINS, -1) for each in (z, g))
    x = x - x.mean(axis=2, keepdims=True)
    gradient = np.sum(x * y, axis=2, keepdims=True) / (np.sum(x**2, axis=2, keepdims=True) + 1e-12)
    fitted = np.empty(order.shape, z.dtype)
    lines = y.mean(axis=2, keepdims=True) + gradient * x
    np.put_along_axis(fitted, order, lines.reshape(order.shape), 1)
    return fitted.T


def _refined(z: np.ndarray, g: np.ndarray, axes: np.ndarray, steps: int = _REFINEMENTS) -> _Found:
    """Newton's steps on the likelihood of a product law (Ablin, Cardoso and Gramfort 2018).

    The likelihood's slope is E[ψᵢ zⱼ], for the marginal slopes ψ. Since E[gᵢ zⱼ] = 0, a multiple of
    g can be taken from ψ, and for a product law that leaves no noise at all. The steps stop when
    the slope is within its own noise.
    """
    count, apart = len(z) - len(z) % _BINS, 1 - np.eye(len(axes))
    z, g = z[:count].astype(np.float32), g[:count].astype(np.float32)
    for left in range(steps, -1, -1):
        s, slopes = z @ axes.T.astype(z.dtype), g @ np.linalg.inv(axes).astype(z.dtype)
        own = _marginal_slopes(s, slopes)
        information = np.mean(own**2, axis=0)
        explained = information / np.maximum(np.mean(slopes**2, axis=0), 1e-12)
        residual = own - explained * slopes
        s = s - np.median(s[:256], axis=0)
        tame = np.clip(s, -_FAR, _FAR)
        spread = np.mean(tame * s, axis=0) - tame.mean(axis=0) * s.mean(axis=0)
        tame -= tame.mean(axis=0)
        slope = apart * (residual.T @ tame) / count
        noise = _EXTRA_NOISE * apart * np.outer(residual.var(axis=0), tame.var(axis=0)) / count
        step = _newton_step(slope, np.outer(information, spread))
        gain, by_chance = (
            np.sum(step * slope),
            np.sum(noise / np.maximum(np.outer(information, spread), 1)),
        )
        if not left or gain < by_chance + 1e-3:
            break
        step *= min(1 - by_chance / gain / 2, _LARGEST_STEP / np.abs(step).max())
        axes = axes + step @ axes
    # Vasicek's estimate, from the gaps between evenly spaced quantiles.
    gaps = np.diff(np.sort(s, axis=0)[:: int(count**0.5 / 2)], axis=0)
    entropy = np.log(gaps + 1e-12).mean(axis=0).sum() - np.linalg.slogdet(axes)[1]
    return _Found(axes, explained, np.mean(slopes**2, axis=0) * s.var(axis=0) > _STEEP, entropy)


def _newton_step(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Entries (i, j) and (j, i) solve a 2 × 2 system, which is singular for two normal columns."""
    a, b = curvature, curvature.T
    least = (a + b - np.sqrt((a - b) ** 2 + 4)) / 2
    lift = np.maximum(_LEAST_CURVATURE - least, 0)
    a, b = a + lift, b + lift
    return (b * slope - slope.T) / (a * b - 1)


def _least_normal_axes(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """FastICA on Hyvärinen's (1998) measure of skew and bimodality, which ignores outliers."""
    z = np.clip(z - z.mean(axis=0), -2 * _FAR, 2 * _FAR).astype(np.float32)
    values, vectors = np.linalg.eigh(np.cov(z.T))
    whitening = (vectors / np.sqrt(np.maximum(values, 1e-6))) @ vectors.T
    white = z @ whitening.astype(z.dtype)
    rotation = np.linalg.qr(rng.standard_normal(whitening.shape, z.dtype))[0]
    for _ in range(_ROTATIONS):
        s = white @ rotation.T
        square = s * s
        bell = np.exp(-square / 2)
        odd = np.float32(7.41) * np.mean(s * bell, axis=0)
        even = np.float32(33.67) * (bell.mean(axis=0) - np.float32(0.5**0.5))
        first = bell * (odd * (1 - square) - even * s)
        second = np.mean(bell * (odd * s * (square - 3) + even * (square - 1)), axis=0)
        update = first.T @ white / len(z) - second[:, None] * rotation
        left, _, right = np.linalg.svd(update)
        rotation, before = left @ right, rotation
        if np.abs(np.sum(rotation * before, axis=1)).mean() > 1 - 1e-4:
            break
    return rotation @ whitening
