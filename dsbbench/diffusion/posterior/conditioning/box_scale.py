"""A scale on which a parameter with a uniform prior is, all but at its bounds, itself again.

Methods see such a parameter as its logit z. If the data depend on it linearly, a regression on that
scale must learn the logit to within the posterior's width. The map here,

    u = tanh(z / 2) + ε z,

undoes the logit. The small linear term keeps it onto the whole line, so every u has its z.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, kolmogorov, log_expit

_LEAK = 1e-4
_LEAST_P_VALUE = 1e-4
_MOST_NEWTON_STEPS = 50
# The prior has under a millionth of its mass past this logit, so no simulation speaks for it.
_FURTHEST_LOGIT = 14.0


class BoxScale(NamedTuple):
    """u in the ``boxed`` coordinates, and z in the others."""

    boxed: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray) -> "BoxScale | None":
        """The scale for any columns of these prior draws that are the logits of uniform ones."""
        levels = (np.arange(len(z))[:, None] + 0.5) / len(z)
        distances = np.abs(expit(np.sort(z, axis=0)) - levels).max(axis=0)
        boxed = kolmogorov(np.sqrt(len(z)) * distances) > _LEAST_P_VALUE
        return cls(boxed) if boxed.any() else None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.boxed, _squashed(z), z)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        # The map is concave above zero, so Newton's steps climb to the root and never pass it.
        size, z = np.abs(u), np.zeros(np.shape(u))
        for _ in range(_MOST_NEWTON_STEPS):
            step = (size - _squashed(z)) / _slope(z)
            z += step
            if np.all(step <= 1e-12 * (1 + z)):
                break
        return np.where(self.boxed, np.sign(u) * z, u)

    def is_outside(self, u: np.ndarray) -> np.ndarray:
        """For each row, whether it lies beyond a bound in all but name."""
        return np.any(self.boxed & (np.abs(u) > 1 + _LEAK * _FURTHEST_LOGIT), axis=-1)

    def log_jacobians(self, z: np.ndarray) -> np.ndarray:
        """Without the linear term, which would pile a density up on the bounds."""
        return (np.log(2) + log_expit(z) + log_expit(-z)) @ self.boxed

    def shares_inside(self, u: np.ndarray) -> np.ndarray:
        """How much each row counts under those Jacobians: about 1 inside, and 0 outside."""
        z = self.inverse(u)
        return np.exp(self.log_jacobians(z) - np.log(_slope(z)) @ self.boxed)


def _squashed(z: np.ndarray) -> np.ndarray:
    return np.tanh(np.asarray(z, float) / 2) + _LEAK * z


def _slope(z: np.ndarray) -> np.ndarray:
    return (1 - np.tanh(np.asarray(z, float) / 2) ** 2) / 2 + _LEAK
