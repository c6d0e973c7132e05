"""Carrying draws from the working coordinates back to the parameters, and keeping them possible.

A sampler blurs the sharp edges of a prior, at its bounds and at any gap. Draws that fall beyond
them are made again. Any that outlast the attempts stay, and lie just inside the bounds.
"""

from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import InputError
from dsbbench.core.problem import Law
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames
from dsbbench.diffusion.posterior.rows import over_rows

# (context, key) ↦ a draw in working coordinates for each row of the context.
Draw = Callable[[np.ndarray, Array], np.ndarray]

_ATTEMPTS, _FEWEST_SPARE = 32, 16


def placed(
    conditioner: Conditioner, frames: Frames, law: Draw, count: int, key: Array, prior: Law | None
) -> np.ndarray:
    """``count`` draws for each frame, shaped (frames, count, dim)."""

    def draw(count: int, key: Array) -> tuple[np.ndarray, np.ndarray]:
        working = law(np.repeat(frames.context, count, axis=0), key)
        working = working.reshape(len(frames.context), count, -1)
        scaled, scale = frames.locations[:, None] + working @ frames.bases, conditioner.scale
        z = conditioner.unscaled(scaled)
        return z, in_a_gap(prior, z) | (scale is not None and scale.is_outside(scaled))

    z, impossible = draw(count, key)
    for attempt in range(_ATTEMPTS):
        if not impossible.any():
            break
        wanted = 2 * int(impossible.sum(axis=1).max()) + _FEWEST_SPARE
        spares = draw(wanted, jax.random.fold_in(key, attempt))
        for rows, wrong, spare, wrong_too in zip(z, impossible, *spares, strict=True):
            sound = spare[~wrong_too][: wrong.sum()]
            mended = np.flatnonzero(wrong)[: len(sound)]
            rows[mended], wrong[mended] = sound, False
    return z


def in_a_gap(prior: Law | None, z: np.ndarray) -> np.ndarray:
    """Where the prior's density is zero. Nowhere, if the target cannot give that density."""
    if prior is not None:
        with suppress(InputError):
            return np.isneginf(log_prior(prior, z.reshape(-1, z.shape[-1]))).reshape(z.shape[:-1])
    return np.zeros(z.shape[:-1], bool)


def log_prior(prior: Law, rows: np.ndarray) -> np.ndarray:
    return over_rows(lambda piece: _log_prob(prior, piece), rows)


@compiled
def _log_prob(law: Law, rows: Array) -> Array:
    return jax.vmap(law.log_prob)(rows)
