"""Coordinates in which neither units nor heavy tails decide a score."""

from dataclasses import dataclass

import numpy as np

# Squares of standardised values must keep their small differences in float64.
_FARTHEST = 1e6


@dataclass(frozen=True)
class Scaling:
    """A centre and a width for each coordinate."""

    centre: np.ndarray
    width: np.ndarray | float

    @classmethod
    def robust(cls, rows: np.ndarray) -> "Scaling":
        """The median, and half the central 68% range: a normal's sd, and finite for any law.

        Where that range is empty the width is the mean deviation, and 1 for a constant.
        """
        low, centre, high = np.quantile(rows, [0.158655, 0.5, 0.841345], axis=0)
        width = np.where(high > low, (high - low) / 2, np.abs(rows - centre).mean(axis=0))
        return cls(centre, np.where(width > 0, width, 1.0))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.clip((rows - self.centre) / self.width, -_FARTHEST, _FARTHEST)
