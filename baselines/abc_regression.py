"""Ridge regression for ABC's learned summaries and its adjustment of accepted points."""

from dataclasses import dataclass

import numpy as np

# Per unit of variance. The last leaves the mean alone, where the features explain nothing.
_PENALTIES = (*np.geomspace(1e-7, 10, 9), 1e12)


@dataclass(frozen=True)
class Ridge:
    """A weighted linear fit, with each output's penalty chosen by leave-one-out error.

    Attributes:
        residuals: each row's error when it is left out, which overfitting cannot shrink.
    """

    centre: np.ndarray
    intercept: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> "Ridge":
        """``weights`` sum to one."""
        centre, intercept = weights @ features, weights @ outputs
        spread = np.sqrt(weights @ (features - centre) ** 2)
        spread = np.where((np.ptp(features, axis=0) > 0) & (spread > 0), spread, np.inf)
        inputs, gaps = (features - centre) / spread, outputs - intercept
        variances, axes = np.linalg.eigh(inputs.T @ (weights[:, None] * inputs))
        rotated = inputs @ axes
        moments = rotated.T @ (weights[:, None] * gaps)
        least = np.full(outputs.shape[1], np.inf)
        slopes, residuals = np.zeros_like(moments), gaps
        for penalty in _PENALTIES:
            inverse = 1 / (variances.clip(min=0) + penalty)
            tried = inverse[:, None] * moments
            leverage = weights * (1 + rotated**2 @ inverse)
            errors = (gaps - rotated @ tried) / (1 - leverage).clip(min=1e-9)[:, None]
            loss = weights @ errors**2
            better, least = loss < least, np.minimum(loss, least)
            slopes, residuals = np.where(better, tried, slopes), np.where(better, errors, residuals)
        return cls(centre, intercept, axes @ slopes / spread[:, None], residuals)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self.intercept + (features - self.centre) @ self.slopes


def adjusted(points: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Move each point to where it would lie had its summaries matched (Beaumont et al. 2002).

    ``offsets`` are the summaries less the observation's. The result is None if the observation is
    further from their centre than they are, since the line would be extrapolated.
    """
    centre, spread = offsets.mean(axis=0), offsets.std(axis=0)
    spread = np.where(spread > 0, spread, np.inf)
    reach = np.linalg.norm((offsets - centre) / spread, axis=1).max()
    if np.linalg.norm(centre / spread) > reach:
        return None
    line = Ridge.fit(offsets, points, weights)
    return line(np.zeros_like(centre)) + line.residuals
