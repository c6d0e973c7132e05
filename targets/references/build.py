"""Build and store the reference of any target, built in or not."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from dsbbench.errors import InputError
from dsbbench.problem import DensityProblem
from dsbbench.randomness import key_for
from dsbbench.reference import EXACT_DRAWS, Reference, load_reference, save_reference, unless_lost
from dsbbench.target import Target

from .agreement import check_agreement, draws_per_chain, pooled_log_z, store_if_agreed
from .ladders import run_parallel_tempering
from .particles import run_smc

LARGEST_DIM = 500
LARGEST_EFFORT = 100


def build_reference(
    target: Target, observation: int | None, path: Path, *, effort: float = 1.0
) -> Reference:
    """Compute a reference in float64, write it to ``path`` and return it.

    A target's own ``recipe`` comes first, then its exact sampler. Any other target on the density
    track gets parallel tempering, checked by SMC. Both start from its initial law, so both can
    miss a narrow mode far outside that law.

    Args:
        effort: below 1, fewer draws; above 1, more work before giving up.

    Raises:
        InputError: the target cannot have a reference built.
        MethodFailure: the methods disagree or do not converge. Nothing is written.
    """
    if not 0 < effort <= LARGEST_EFFORT:
        raise InputError(f"effort must be above 0 and at most {LARGEST_EFFORT}, not {effort}")
    observation, path = target.check_observation(observation), Path(path)
    with _float64():
        recipe = getattr(target, "recipe", None)
        if recipe is not None:
            recipe(observation, path, effort)
            return load_reference(path)
        known = _known(target, observation)
        if known.sample is not None and (known.log_z is not None or "density" not in target.tracks):
            _write_exact(known, path)
        else:
            _write_general(target, observation, known, path, effort)
    return load_reference(path, known.modes)


@contextmanager
def _float64() -> Iterator[None]:
    # JAX's own context is per thread, and a NumPy or torch density may be called from another.
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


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


def _write_general(
    target: Target, observation: int | None, known: Reference, path: Path, effort: float
) -> None:
    if "density" not in target.tracks:
        raise InputError(
            f"{target.name} has no likelihood, so no reference can be computed for it; give it "
            "log_likelihood, or a reference of its own"
        )
    problem = target.problem("density", observation)
    assert isinstance(problem, DensityProblem)
    if problem.dim > LARGEST_DIM:
        raise InputError(
            f"{target.name} has {problem.dim:,} parameters, and references are built for up to "
            f"{LARGEST_DIM}; give it a reference of its own"
        )
    gradient = "gradient" in target.offers("density")
    smc_key, ladder_key = jax.random.split(key_for("reference", target.name, observation))
    particles = run_smc(problem, gradient, smc_key, effort)
    length = draws_per_chain(EXACT_DRAWS, effort)
    chains = run_parallel_tempering(problem, gradient, ladder_key, length, effort)
    if known.log_z is not None:
        check_agreement(chains, particles)
        log_z, error = pooled_log_z(chains, particles)
        if abs(log_z - known.log_z) > 0.01 + 5 * math.hypot(error, known.log_z_se):
            raise InputError(
                f"{target.name} states log Z = {known.log_z:.3f}, but two methods agree on "
                f"{log_z:.3f} ± {error:.3f}; check the density's constants, and that the initial "
                "law covers every mode"
            )
    store_if_agreed(path, target.support, chains, particles, EXACT_DRAWS, compact=False)
