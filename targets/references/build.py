"""Build and store the reference of any target, built in or not."""

import math
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from dsbbench.core.errors import InputError, MethodFailure
from dsbbench.core.precision import computing_in
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import key_for
from dsbbench.core.reference import (
    EXACT_DRAWS,
    Reference,
    load_reference,
    save_reference,
    unless_lost,
)
from dsbbench.models.survey.findings import gauge_of, survey
from dsbbench.models.target import Target

from .agreement import check_agreement, draws_per_chain, pooled_log_z, store_if_agreed
from .ladders import run_parallel_tempering, with_fit
from .missed_mass import highest_points, missed_mass, search_size
from .particles import run_smc

LARGEST_DIM = 500
LARGEST_EFFORT = 100
CAVEAT = (
    "No reference can rule out a narrow mode that the initial law hardly reaches, and the error "
    "above does not allow for one. A cell whose log Z is well above this says so."
)

_MOST_ATTEMPTS = 3


def build_reference(
    target: Target, observation: int | None, path: Path, *, effort: float = 1.0
) -> Reference:
    """Compute a reference, write it to ``path`` and return it.

    A target's own ``recipe`` comes first, then its exact sampler. Any other target on the density
    track gets parallel tempering, checked by SMC. Both start from its initial law, and start
    again if a search of that law finds mass that they missed. A user's model is called in its own
    precision, so that this is the model that runs use, unless that cannot resolve it.

    Args:
        effort: below 1, fewer draws; above 1, more work before giving up.

    Raises:
        InputError: the target cannot have a reference built.
        MethodFailure: the density is improper or beyond float64, or the methods disagree or do not
            converge. Nothing is written.
    """
    if not 0 < effort <= LARGEST_EFFORT:
        raise InputError(f"effort must be above 0 and at most {LARGEST_EFFORT}, not {effort}")
    observation, path = target.check_observation(observation), Path(path)
    recipe = getattr(target, "recipe", None)
    if recipe is not None:
        with computing_in("float64"):
            recipe(observation, path, effort)
        return load_reference(path)
    known = _known(target, observation)
    if known.sample is not None and (known.log_z is not None or "density" not in target.tracks):
        with computing_in("float64" if target.vetted else target.precision):
            _write_exact(known, path)
    else:
        _check_size(target)
        target, surveyed = _resolved(target, observation)
        with target.computing():
            _write_general(target, observation, known, surveyed, path, effort)
    return load_reference(path, known.modes)


def _known(target: Target, observation: int | None) -> Reference:
    """What the target itself states. A file from an earlier build is no evidence."""
    reference = unless_lost(target.reference, observation)
    return reference if reference.stored is None else Reference(modes=reference.modes)


def _write_exact(known: Reference, path: Path) -> None:
    save_reference(
        path,
        draws=known.draws,
        spare=known.fresh(key_for("spare draws"), EXACT_DRAWS),
        method=known.method,
        log_z=known.log_z,
        log_z_se=known.log_z_se,
        diagnostics=dict(known.diagnostics),
        compact=False,
    )


def _check_size(target: Target) -> None:
    if "density" not in target.tracks:
        raise InputError(
            f"{target.name} has no likelihood, so no reference can be computed for it; "
            "`dsbbench run advise` needs none to tell which methods can be trusted on it"
        )
    if target.support.free_dim > LARGEST_DIM:
        raise InputError(
            f"{target.name} has {target.support.free_dim:,} parameters, and references are built "
            f"for up to {LARGEST_DIM}; give it a reference of its own"
        )


def _resolved(target: Target, observation: int | None) -> tuple[Target, list[np.ndarray]]:
    """The target in a precision that resolves it, and where its survey found mass."""
    own = () if target.vetted or target.counted else (target.precision,)
    for precision in dict.fromkeys([*own, "float64"]):
        target = target.in_precision(precision)
        with target.computing():
            found, walk = survey(target, gauge_of(target, observation))
        if not (found.improper or found.unresolved):
            return target, [] if walk is None else [walk.points]
    if found.improper:
        raise MethodFailure(
            f"{target.name} is improper, with no finite integral that float64 can reach: "
            f"{found.improper}; give every parameter a proper prior"
        )
    raise MethodFailure(
        f"{target.name} can have no reference, since even float64 precision cannot resolve it: "
        f"{found.unresolved}; reparametrise it"
    )


def _write_general(
    target: Target,
    observation: int | None,
    known: Reference,
    surveyed: list[np.ndarray],
    path: Path,
    effort: float,
) -> None:
    problem, gauge = target.problem("density", observation), gauge_of(target, observation)
    assert isinstance(problem, DensityProblem)
    gradient = "gradient" in target.offers("density")
    key = key_for("reference", target.name, observation)
    smc_key, ladder_key = jax.random.split(key)
    length, places = draws_per_chain(EXACT_DRAWS, effort), None
    for _ in range(_MOST_ATTEMPTS):
        particles = run_smc(problem, gradient, smc_key, effort)
        chains = run_parallel_tempering(problem, gradient, ladder_key, length, effort)
        places = places or [highest_points(problem, jax.random.fold_in(key, 2), effort), *surveyed]
        missed = missed_mass(gauge, chains, places)
        if missed is None:
            break
        problem = replace(problem, initial=with_fit(problem.initial, missed, 0.5))
    else:
        assert missed is not None
        centre = np.asarray(target.support.constrain(jnp.asarray(missed.mean(axis=0), float)))
        raise MethodFailure(
            f"both methods miss mass near {np.array2string(centre, precision=3, threshold=8)}; "
            "give an initial law that covers every mode"
        )
    # Both methods share the density's rounding, which no spread between their runs can show.
    rounding = float(np.median(gauge(chains.points[0]).error))
    chains, particles = (
        replace(each, log_z_se=math.hypot(each.log_z_se, 2 * rounding))
        for each in (chains, particles)
    )
    if known.log_z is not None:
        check_agreement(chains, particles)
        log_z, error = pooled_log_z(chains, particles)
        if abs(log_z - known.log_z) > 0.01 + 5 * math.hypot(error, known.log_z_se):
            raise InputError(
                f"{target.name} states log Z = {known.log_z:.3f}, but two methods agree on "
                f"{log_z:.3f} ± {error:.3f}; check the density's constants, and that the initial "
                "law covers every mode"
            )
    chains.diagnostics.update(precision=target.precision, searched=search_size(problem, effort))
    store_if_agreed(path, target.support, chains, particles, EXACT_DRAWS, compact=False)
