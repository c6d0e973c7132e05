"""``worth``: the number of exact draws that an answer is as good as.

Against m reference draws, the square of each distance below has a mean proportional to 1/N + 1/m
for N exact draws. So if a distance is e, and its floor is f for n draws, then
(e/f)² (1/n + 1/m) − 1/m estimates 1/N. The least favourable estimate counts.
"""

from typing import Any

import numpy as np

from dsbbench.metrics.catalogue import WORTH_METRICS

# The least of several noisy estimates runs low. So the steadiest distance is held to its floor,
# and each other one to its floor plus this many of the floor's sd.
_ALLOWANCE = 1.5
# floor_mmd² over 1/n + 1/m is one less the kernel's mean, which its widths put near this.
_SQUARED_MMD_OF_ONE_DRAW = 0.8


def worth_of(values: Any, draws: Any, reference_draws: Any = None) -> np.ndarray:
    """The worth of each answer: NaN if it lacks a distance that all targets have, or its floor.

    It is at most ``draws``, and there it is only a lower bound.

    Args:
        values: a dict or a table, with each distance under its name, and its floor under
            ``floor_<name>`` and ``floor_<name>_sd``.
        draws: the n for which the floors were found.
        reference_draws: m. Cells do not store it, so by default it is read off the floor of
            ``mmd``, which can move the worth by a fifth.
    """
    error, floor, sd = (_stacked(values, form) for form in ("{}", "floor_{}", "floor_{}_sd"))
    own = 1 / np.asarray(draws, float)
    if reference_draws is None:
        theirs = np.maximum(floor[0] ** 2 / _SQUARED_MMD_OF_ONE_DRAW - own, 0.0)
    else:
        theirs = 1 / np.asarray(reference_draws, float)
    # mode_tv is measured against the modes' true weights, and not against draws.
    theirs = np.stack([theirs * (name != "mode_tv") + 0 * error[0] for name in WORTH_METRICS])
    known = np.isfinite(error + floor + sd)
    usable = known & (floor > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = np.where(usable, sd / floor, np.inf)
        bar = floor + _ALLOWANCE * sd * (noise > noise.min(axis=0))
        inverse = np.where(usable, (error / bar) ** 2 * (own + theirs) - theirs, 0.0).max(axis=0)
        worth = np.where(inverse > own, 1 / inverse, np.asarray(draws, float))
    return np.where(known[:3].all(axis=0) & usable.any(axis=0), worth, np.nan)


def worth_score(values: dict[str, float], draws: int, reference_draws: int) -> dict[str, float]:
    """One answer's worth as a metric, which is absent where it cannot be told."""
    worth = float(worth_of(values, draws, reference_draws))
    return {} if np.isnan(worth) else {"worth": worth}


def _stacked(values: Any, form: str) -> np.ndarray:
    columns = (np.asarray(values.get(form.format(name), np.nan), float) for name in WORTH_METRICS)
    everything = np.asarray(values.get("mmd", np.nan), float)
    return np.stack(np.broadcast_arrays(everything, *columns)[1:])
