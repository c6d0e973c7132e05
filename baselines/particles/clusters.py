"""A Gaussian mixture on weighted points, by EM. It needs no gradient and no evaluation."""

import numpy as np
from scipy.special import logsumexp, softmax

from dsbbench.core.weights import effective_size, normalised
from dsbbench.tempering.reduction import distinct, reduce
from dsbbench.variational.gaussians import Gaussian, Mixture

_MOST_POINTS, _MOST_COMPONENTS, _LARGEST_DIM = 3000, 63, 256
_STEPS, _WIDE_SHARE = 20, 0.1


def mixture_of(
    points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
) -> Mixture | None:
    """The best of a few sizes by Akaike's criterion, widened to serve as a proposal."""
    points, log_weights = reduce(*distinct(points, log_weights), _MOST_POINTS, rng)
    dim, ess, weights = points.shape[1], effective_size(log_weights), normalised(log_weights)
    centre = weights @ points
    scale = np.sqrt(weights @ (points - centre) ** 2)
    if dim > _LARGEST_DIM or ess < 2 * dim + 2 or not scale.all():
        return None
    rows, parameters = (points - centre) / scale, (dim + 1) * (dim + 2) / 2
    most = int(np.clip(ess / parameters, 1, _MOST_COMPONENTS))
    fits = [_em(rows, weights, ess, count, rng) for count in sorted({1, -(-most // 3), most})]
    _, totals, means, roots = max(fits, key=lambda fit: fit[0] - parameters * len(fit[1]) / ess)
    if len(totals) > 1:
        # One Gaussian over everything keeps the weights tame at a mode that the points lack.
        totals = np.append((1 - _WIDE_SHARE) * totals, _WIDE_SHARE)
        means, roots = np.concatenate([means, fits[0][2]]), np.concatenate([roots, fits[0][3]])
    width = 1 + 0.4 / np.sqrt(dim)
    parts = zip(centre + scale * means, width * scale[:, None] * roots, strict=True)
    return Mixture.of([Gaussian.of(*part) for part in parts], np.log(totals))


def _em(
    rows: np.ndarray, weights: np.ndarray, ess: float, count: int, rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The mean log likelihood, and the components' weights, means and Cholesky factors."""
    dim, shares = rows.shape[1], _seeded(rows, weights, count, rng)
    for _ in range(_STEPS if count > 1 else 1):
        # A component with too few points for a covariance gives them up to the others.
        mass = shares * weights
        mass = mass[mass.sum(axis=1) >= min((dim + 2) / ess, mass.sum(axis=1).max())]
        totals = mass.sum(axis=1)
        means = mass @ rows / totals[:, None]
        gaps = rows.T - means[..., None]
        covariances = (mass[:, None] * gaps) @ gaps.mT / totals[:, None, None]
        # It fades fast as the points grow in number, so that a thin ridge stays thin.
        ridges = np.einsum("kii->ki", covariances) * (dim / ess / totals[:, None]) ** 3 + 1e-12
        roots = np.linalg.cholesky(covariances + ridges[:, None] * np.eye(dim))
        heights = np.log(totals) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
        joint = heights[:, None] - np.sum((np.linalg.inv(roots) @ gaps) ** 2, axis=1) / 2
        shares = softmax(joint, axis=0)
    return float(weights @ logsumexp(joint, axis=0)), totals, means, roots


def _seeded(
    rows: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Which rows are nearest to each of the seeds of k-means++."""
    squares, nearest = [], np.ones(len(rows))
    for _ in range(count):
        seed = rng.choice(len(rows), p=weights * nearest / (weights @ nearest))
        squares.append(np.sum((rows - rows[seed]) ** 2, axis=1))
        nearest = np.min(squares, axis=0)
    return np.equal(squares, nearest).astype(float)
