"""What a cell on a user's model must say, so that a wrong number is never given in silence."""

import math

import numpy as np

from dsbbench.core.budget import Track
from dsbbench.core.errors import InputError
from dsbbench.core.method import Method, Result
from dsbbench.core.reference import Reference
from dsbbench.core.weights import normalised, resample
from dsbbench.harness.measuring.pairing import family_of, track_of
from dsbbench.models.survey.findings import (
    TOLERANCE,
    Findings,
    blurred,
    findings_of,
    gauge_of,
    rounded_away,
    snapped_by,
)
from dsbbench.models.target import Target

_FEWEST_DRAWS, _DRAWS_READ = 32, 256
# By Markov's inequality an unbiased estimate of Z is seldom much too high, and so is a bound.
_LOG_Z_MARGIN = 0.5

_REMEDIES = {
    "float32": "use --precision float64 on the model's file, or enable JAX's float64 before making "
    "the model",
    "float64": "reparametrise it, or subtract any large constant from its log density",
}


def warnings_about(target: Target, found: Findings) -> list[str]:
    """What holds for every method."""
    if found.improper:
        return [
            f"the density is improper, or its mass lies beyond {target.precision} precision: "
            f"{found.improper}, so there is no log Z and nothing is scored; give every parameter "
            "a proper prior"
        ]
    floor = f"the density is strictly improper: {found.floor}, but only far below the bulk"
    return [
        *([_unresolved(target, found.unresolved)] if found.unresolved else []),
        *([floor] if found.floor else []),
        *([_NOISELESS] if found.noiseless else []),
    ]


def doubts_about(
    result: Result, target: Target, method: Method, observation: int | None
) -> list[str]:
    """The warnings about the model, and those that its survey raises about this answer."""
    if target.vetted:
        return []
    track = track_of(target, method)
    found = findings_of(target, track, observation)
    doubts = warnings_about(target, found)
    if family_of(method) == "control" or found.improper or found.unresolved or found.noiseless:
        return doubts
    if result.log_z is not None:
        doubts += above_reference(result.log_z, target.reference(observation))
        if result.log_z < found.least_log_z - _LOG_Z_MARGIN:
            doubts.append(
                "this log Z is too low: a survey of the density puts it at "
                f"{found.least_log_z:.2f} or more"
            )
    points = np.asarray(result.points)
    if len(points) < _FEWEST_DRAWS:
        return doubts
    weights = normalised(
        np.zeros(len(points)) if result.log_weights is None else result.log_weights
    )
    points = points[resample(weights, _DRAWS_READ, np.random.default_rng(0))]
    if track == "density" and not (gauge := gauge_of(target, observation)).calls_host:
        readings = gauge(points)
        if _most_log_mass(points, readings.value) < found.least_log_z - 2 - math.sqrt(gauge.dim):
            return [*doubts, _MISSED]
        # The survey may have missed the part of the mass that the method found.
        trouble = rounded_away(readings.error, 2 * TOLERANCE)
    else:
        # Equal rows from a few accepted simulations say nothing of rounding.
        telling = track == "density" or np.any(points != points[0])
        trouble = blurred(target, points, snapped_by(target, points)) if telling else ""
    return [*doubts, _unresolved(target, f"at these draws, {trouble}")] if trouble else doubts


def refuse_improper(target: Target, observation: int | None) -> None:
    if not target.vetted and "density" in target.tracks:
        found = findings_of(target, "density", observation)
        if found.improper:
            raise InputError(f"{target.name}: {warnings_about(target, found)[0]}")


def refuse_unresolved(target: Target, track: Track, observation: int | None) -> None:
    """Stop where float32 would spoil every answer, and float64 could not be chosen for the user.

    An object's arrays may be rounded already, and only a file's first observations decide.
    """
    if target.vetted or target.precision_is_forced or target.precision == "float64":
        return
    if how := findings_of(target, track, observation).unresolved:
        raise InputError(
            f"{target.name}: {_unresolved(target, how)}; or ask for the precision float32 to run "
            "it as it is"
        )


def above_reference(log_z: float, reference: Reference) -> list[str]:
    """A built reference can miss a mode, and then its log Z is too low."""
    if reference.stored is None or reference.log_z is None:
        return []
    if log_z < reference.log_z + _LOG_Z_MARGIN + 4 * reference.log_z_se:
        return []
    return [
        f"this log Z is {log_z - reference.log_z:.2f} above the built reference's; if other seeds "
        "agree, the reference has missed some mass, and no score against it can be trusted"
    ]


_NOISELESS = (
    "the simulator has no noise: it gives the same data for every seed, so the posterior may be a "
    "single point; if it makes a generator or a key with a fixed seed, use the one it is given"
)
_MISSED = (
    "these draws miss most of the mass that a survey of the density found; give an initial law "
    "nearer to it, or raise the budget"
)


def _unresolved(target: Target, how: str) -> str:
    return (
        f"{target.precision} precision cannot resolve this model: {how}; "
        f"{_REMEDIES[target.precision]}"
    )


def _most_log_mass(points: np.ndarray, values: np.ndarray) -> float:
    """About log Z or more, for draws of the target: no law has more entropy than a normal one."""
    with np.errstate(divide="ignore"):
        entropy = np.sum(np.log(points.std(axis=0) * math.sqrt(2 * math.pi * math.e)))
    return float(np.median(values) + entropy)
