"""Carrying draws from the working coordinates back to the parameters, and keeping them in bounds.

A sampler blurs the sharp edge of a uniform prior, and what it puts beyond would pile up on the
bound. Such draws are made again. Any that outlast the attempts stay, just inside the bound.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames

# (context, key) ↦ a draw in working coordinates for each row of the context.
Ends = Callable[[np.ndarray, Array], np.ndarray]

_ATTEMPTS, _FEWEST_SPARE = 32, 16


def placed(
    conditioner: Conditioner, frames: Frames, ends: Ends, count: int, key: Array
) -> np.ndarray:
    """``count`` draws for each frame, shaped (frames, count, dim)."""

    def draw(count: int, key: Array) -> np.ndarray:
        working = ends(np.repeat(frames.context, count, axis=0), key)
        working = working.reshape(len(frames.context), count, -1)
        return frames.locations[:, None] + working @ frames.bases

    scaled, scale = draw(count, key), conditioner.scale
    if scale is None:
        return scaled
    for attempt in range(_ATTEMPTS):
        outside = scale.is_outside(scaled)
        if not outside.any():
            break
        wanted = 2 * int(outside.sum(axis=1).max()) + _FEWEST_SPARE
        spares = draw(wanted, jax.random.fold_in(key, attempt))
        for rows, wrong, spare in zip(scaled, outside, spares, strict=True):
            inside = spare[~scale.is_outside(spare)][: wrong.sum()]
            rows[np.flatnonzero(wrong)[: len(inside)]] = inside
    return scale.inverse(scaled)
