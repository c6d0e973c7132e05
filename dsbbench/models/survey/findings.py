"""What the survey of a model finds: whether its precision resolves it, and whether it is proper."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dsbbench.core.budget import Track
from dsbbench.core.precision import current_precision
from dsbbench.core.problem import DensityProblem
from dsbbench.models.survey.gauge import BATCH, Gauge
from dsbbench.models.survey.tails import Tail, tails_of
from dsbbench.models.survey.walkers import Walk, least_log_mass, spread_of, walk
from dsbbench.models.target import Target

# An error of this size in log γ, or in a share of the mass, is one that the scores could show.
TOLERANCE = 0.01
# A tail that levels off further below the bulk is a floor, as in log(p + 1e-30). No chain finds it.
_DEEPEST_TAIL = -20.0
_STARTS = 8 * BATCH


@dataclass(frozen=True)
class Findings:
    """Each text is empty, or is a clause about the model.

    Attributes:
        unresolved: how rounding spoils it.
        improper: how its integral has no limit.
        floor: how it has none strictly speaking, though only through a tail that nothing reaches.
        least_log_z: log Z is at least about this.
        noiseless: whether its simulator gives the same data for every key.
    """

    unresolved: str = ""
    improper: str = ""
    floor: str = ""
    least_log_z: float = -math.inf
    noiseless: bool = False


def findings_of(target: Target, track: Track, observation: int | None) -> Findings:
    """The target's findings, made once. Call it in the target's own precision."""
    place = (track, observation if track == "density" else None)
    if place not in target.findings:
        if track == "simulator":
            found = Findings(
                _unresolved_simulations(target), noiseless=getattr(target, "noiseless", False)
            )
        else:
            gauge = gauge_of(target, observation)
            # The host's calls are the user's to count, so the harness makes none of its own.
            found = Findings() if gauge.calls_host else survey(target, gauge)[0]
        target.findings[place] = found
    return target.findings[place]


@lru_cache(maxsize=8)
def gauge_of(target: Target, observation: int | None) -> Gauge:
    problem = target.problem("density", observation)
    assert isinstance(problem, DensityProblem)
    return Gauge(problem, target.support, "gradient" in target.offers("density"))


def survey(target: Target, gauge: Gauge) -> tuple[Findings, Walk | None]:
    """Find the density's mass, and examine it there."""
    starts = gauge.starts(_STARTS)
    values = gauge(starts).value
    if not np.isfinite(values).any():
        rows = np.random.default_rng(0).standard_normal((BATCH, gauge.dim))
        return Findings(blurred(target, rows, gauge(rows).snapped)), None
    found = walk(gauge, starts[np.isfinite(values)])
    tails = sorted(tails_of(gauge, found), key=lambda tail: -np.nan_to_num(tail.log_share))
    unresolved = _unresolved(target, gauge, found, tails) if found.settled else ""
    endless = next((tail for tail in tails if tail.endless), None)
    if endless is not None and endless.log_share > _DEEPEST_TAIL:
        return Findings(improper=f"its integral has no limit {_towards(target, endless)}"), found
    if escape := _escape(target, gauge, found, bool(unresolved)):
        return Findings(improper=escape), found
    floor = "" if endless is None else f"its integral has no limit {_towards(target, endless)}"
    return Findings(unresolved, "", floor, least_log_mass(gauge, found.points)), found


def rounded_away(errors: np.ndarray, tolerance: float = TOLERANCE) -> str:
    """How rounding moves log γ at points that follow the mass."""
    if np.mean(np.minimum(np.nan_to_num(errors), 1)) < tolerance:
        return ""
    typical = np.median(errors)
    if typical < tolerance:
        return "rounding spoils the log density over part of the mass"
    return f"rounding moves the log density by about {float(f'{typical:.1g}'):g}"


def blurred(target: Target, points: np.ndarray, snapped: np.ndarray) -> str:
    """How the points lie too close together, or to a bound, for the numbers that hold them."""
    eps, spread = np.finfo(jnp.result_type(float)).eps, points.std(axis=0)
    with np.errstate(all="ignore"):
        coarse = np.median(np.abs(points), axis=0) * eps / spread
        # Maps that mix the coordinates return with the rounding of the largest.
        slack = 8 * eps * np.abs(points).max(axis=1, keepdims=True)
        moved = np.maximum(np.abs(snapped - points) - slack, 0) / np.minimum(spread, 1)
        lost = np.mean(np.where(np.isfinite(snapped), np.minimum(np.nan_to_num(moved), 1), 1), 0)
    if np.any(coarse > 4 * TOLERANCE):
        return _too_narrow(target, int(np.nanargmax(coarse)))
    if np.any(lost > TOLERANCE):
        return f"{_name(target, int(np.argmax(lost)))} is rounded by much of its spread or range"
    return ""


def snapped_by(target: Target, points: np.ndarray) -> np.ndarray:
    support = target.support
    there_and_back = jax.vmap(lambda z: support.unconstrain(support.constrain(z)))
    return np.asarray(jax.jit(there_and_back)(jnp.asarray(points, float)), float)


def _unresolved(target: Target, gauge: Gauge, found: Walk, tails: list[Tail]) -> str:
    hidden = next((tail for tail in tails if not tail.endless), None)
    if hidden is not None and hidden.log_share > math.log(TOLERANCE / 2):
        share = 1 / (1 + math.exp(-hidden.log_share))
        return (
            f"about {float(f'{100 * share:.1g}'):g}% of the mass lies beyond the last number "
            f"{_towards(target, hidden)}"
        )
    # Along a ridge, or across modes, the spread is far more than the room at any one point.
    coarse = np.median(np.abs(found.points), axis=0) * gauge.limits.eps / found.widths
    if coarse.max() > 10 * TOLERANCE:
        return _too_narrow(target, int(coarse.argmax()))
    return (
        blurred(target, found.points, found.readings.snapped)
        or rounded_away(found.readings.error)
        or ("rounding turns the log density into steps" if found.blind_share > 0.25 else "")
    )


def _escape(target: Target, gauge: Gauge, found: Walk, unresolved: bool) -> str:
    """Chains that only the range of the numbers, or their rounding, has stopped."""
    reach = np.median(np.abs(found.points), axis=0)
    if reach.max() > gauge.far / 1e3:
        return f"Markov chains run off to infinity in {_name(target, int(reach.argmax()))}"
    if np.median(found.readings.size) > float(gauge.limits.max) / 1e6:
        return "Markov chains run off to infinity"
    on_ridge = np.flatnonzero(spread_of(found.points) / found.widths > 1e-3 / gauge.limits.eps)
    if unresolved and len(on_ridge) > 1:
        names = " and ".join(_name(target, int(axis)) for axis in on_ridge[:2])
        return f"Markov chains run off along a ridge in {names}"
    return ""


def _unresolved_simulations(target: Any) -> str:
    """A simulator's posterior is not known, so this judges the prior and the data under it."""
    problem, key = target.problem("simulator"), jax.random.key(0)
    if problem.counted:
        z, y = jax.jit(lambda: problem.initial.sample(key, _STARTS))(), target.observations
    else:
        z, y = jax.jit(jax.vmap(problem.simulate_joint))(jax.random.split(key, _STARTS))
    # The middle of the prior: a heavy tail that rounds onto a bound simulates as it should.
    z, y = np.nan_to_num(np.asarray(z, float)), np.asarray(y, float)
    coarse = np.abs(np.median(z, axis=0)) * np.finfo(current_precision()).eps
    if np.any(coarse > TOLERANCE * z.std(axis=0)) and np.any(z != z[0]):
        axis = int(np.argmax(coarse - TOLERANCE * z.std(axis=0)))
        return f"under the prior, {_too_narrow(target, axis)}"
    if np.all(z == z[0]):
        return "all draws of the prior are rounded to one point"
    y = y[np.isfinite(y).all(axis=1)]
    if len(y) == 0:
        return ""
    observed = target.observations
    with np.errstate(over="ignore"):
        lost = np.abs(observed.astype(current_precision()) - observed).max(axis=0)
    if problem.counted:
        # With no simulations, the only scales at hand are 1 and the range of the data.
        spoilt = lost > TOLERANCE * min(np.ptp(y) or 1, 1)
    else:
        # A number that never varies is a constant of the model, unless no other varies either.
        varies = np.ptp(y, axis=0) > 0
        spoilt = lost > TOLERANCE * np.abs(y - observed[0]).mean(axis=0)
        spoilt &= varies | ~varies.any() | (lost > TOLERANCE)
    if spoilt.any():
        return f"the spread of number {spoilt.argmax() + 1} of the data is too small for its size"
    return ""


def _too_narrow(target: Target, axis: int) -> str:
    return f"the spread of {_name(target, axis)} is too small for its distance from 0"


def _towards(target: Target, tail: Tail) -> str:
    if tail.axis is None:
        return "far from its centre"
    return f"as {_name(target, tail.axis)} {tail.heading}"


def _name(target: Target, axis: int) -> str:
    one_to_one = target.support.free_dim == target.dim
    return target.parameters[axis] if one_to_one else f"free coordinate {axis + 1}"
