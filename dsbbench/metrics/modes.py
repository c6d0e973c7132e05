"""How the draws' mass is shared among a target's modes."""

import numpy as np

from dsbbench.reference import Modes

# A stray draw, or one of negligible weight, does not find a mode.
_FOUND_SHARE = 0.1


def mode_scores(rows: np.ndarray, weights: np.ndarray, modes: Modes) -> dict[str, float]:
    """``mode_tv`` and ``modes_found``. Mass that is far from every mode is all misplaced."""
    truth = np.asarray(modes.weights, float)
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.asarray(modes.assign(rows), int)
    mass = np.bincount(parts + 1, weights, minlength=len(truth) + 1)
    stray, held = mass[0], mass[1:]
    return {
        "mode_tv": float(min((np.abs(held - truth).sum() + stray) / 2, 1.0)),
        "modes_found": float(np.sum((held >= _FOUND_SHARE * truth) & (held > 0))),
    }
