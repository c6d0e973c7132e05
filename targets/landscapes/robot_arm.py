"""A planar arm that must touch a goal (Arenz, Zhong and Neumann 2020)."""

import math
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from scipy import special, stats

from dsbbench.core.features import Features
from dsbbench.core.options import Option
from dsbbench.core.problem import Law
from dsbbench.models.target_kinds import DensityTarget

from ..computed import ComputedTarget
from .rings import Proposal, StoredByRejection

_LINKS, _REACH, _TIP_SD, _JOINT_SD = 10, 7.0, 0.01, 0.2
_PRIOR_SDS = np.array([1.0, *[_JOINT_SD] * (_LINKS - 1)])
_LOG_PEAK = -math.log(2 * math.pi * _TIP_SD**2)
# Angles times this are the directions of the links.
_RUNNING_SUM = np.triu(np.ones((_LINKS, _LINKS)))
# A tip that is further than this from the goals' circle has under 1e-13 of the peak's density.
_MARGIN = 8 * _TIP_SD


def robot_arm(
    *,
    goals: Annotated[Literal[1, 4], Option("(7, 0), or the nearest of (±7, 0) and (0, ±7).")] = 1,
) -> DensityTarget:
    """The angles of an arm with ten links of length 1, whose tip is within about 0.01 of a goal.

    The arm must bend one way or the other, far more than its prior likes, so the mass lies on two
    thin curved sheets for each goal. Methods start from the prior: N(0, 1) for the first angle,
    and N(0, 0.04) for each later one, taken from the link before.
    """
    energy = partial(_energy, goals)
    middle = {
        "x of joint 5": lambda rows: _joint(rows, 5)[0],
        "y of joint 5": lambda rows: _joint(rows, 5)[1],
    }
    stored = StoredByRejection(
        "robot-arm" if goals == 1 else f"robot-arm-{goals}",
        partial(_proposal, goals),
        energy,
        partial(_sheet, goals),
        Features(middle, {"energy_ks": energy}),
        draws=3000,
    )
    target = ComputedTarget(
        "robot-arm",
        _LINKS,
        lambda x: -energy(x),
        prior=Law.normal(_LINKS, 0.0, _PRIOR_SDS),
        parameters=[f"angle{i + 1}" for i in range(_LINKS)],
        family="ridge",
        answer=stored.read,
    )
    target.recipe = lambda observation, path, effort: stored.write(target, path, effort)
    return target


def _joint(x: Any, links: int = _LINKS) -> tuple[Any, Any]:
    """Where the first so many links end."""
    xp, directions = x.__array_namespace__(), x @ _RUNNING_SUM[:, :links]
    return xp.cos(directions).sum(axis=-1), xp.sin(directions).sum(axis=-1)


def _misses(goals: int, x: Any) -> Any:
    """The squared distance from the tip to each goal."""
    (across, up), places = _joint(x), _REACH * 1j ** np.arange(goals)
    return (across[..., None] - places.real) ** 2 + (up[..., None] - places.imag) ** 2


def _energy(goals: int, x: Any) -> Any:
    constant = np.log(2 * math.pi * _PRIOR_SDS**2).sum() / 2 - _LOG_PEAK
    miss = _misses(goals, x).min(axis=-1)
    return float(constant) + (((x / _PRIOR_SDS) ** 2).sum(axis=-1) + miss / _TIP_SD**2) / 2


def _sheet(goals: int, rows: np.ndarray) -> np.ndarray:
    """By the goal, and by the way that the arm bends."""
    return 2 * _misses(goals, rows).argmin(axis=1) + (rows[:, 1:].sum(axis=1) > 0)


def _proposal(goals: int) -> Proposal:
    """Bend the arm by a tilted prior; then turn it to a goal, which is a von Mises law.

    The bend B is the sum of the squared angles between the links and their mean direction. Since
    cos t ≥ 1 − t²/2, an arm that is short enough has at least a known B, and that bounds the ratio
    of the prior to the prior tilted by exp(tilt × B).
    """
    about_mean = _RUNNING_SUM[1:] - _RUNNING_SUM[1:].mean(axis=1, keepdims=True)
    sizes, axes = np.linalg.eigh(_JOINT_SD**2 * about_mean @ about_mean.T)
    least_bend = 2 * (_LINKS - _REACH - _MARGIN)
    tilt = (1 / sizes[-1] - 1 / least_bend) / 2
    sds = (1 - 2 * tilt * sizes) ** -0.5
    turns = 2 * math.pi / goals * np.arange(-2 * goals, 2 * goals + 1)
    most_prior = stats.norm.pdf(turns).sum()
    most_arc = special.i0e(_REACH * (_REACH - _MARGIN) / _TIP_SD**2)
    log_bound = math.log(2 * math.pi * most_arc * most_prior * sds.prod()) - tilt * least_bend

    def propose(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, float]:
        noise = sds * rng.standard_normal((n, _LINKS - 1))
        x = np.column_stack([np.zeros(n), _JOINT_SD * noise @ axes.T])
        excess = noise**2 @ sizes - least_bend
        near = np.flatnonzero(excess > 0)
        across, up = _joint(x[near])
        is_close = np.abs(np.hypot(across, up) - _REACH) < _MARGIN
        near, tips = near[is_close], (across + 1j * up)[is_close]

        sharpness = _REACH * np.abs(tips) / _TIP_SD**2
        first_angles = (rng.vonmises(0, sharpness) - np.angle(tips))[:, None] + turns
        log_priors = stats.norm.logpdf(first_angles)
        chosen = np.argmax(log_priors + rng.gumbel(size=log_priors.shape), axis=1)
        x[near, 0] = first_angles[np.arange(len(near)), chosen]

        log_chances = np.full(n, -np.inf)
        log_chances[near] = (
            np.log(special.i0e(sharpness) / most_arc / most_prior)
            + special.logsumexp(log_priors, axis=1)
            - ((np.abs(tips) - _REACH) / _TIP_SD) ** 2 / 2
            - tilt * excess[near]
        )
        return x, log_chances, _LOG_PEAK + log_bound

    return propose
