"""The declaration that a target is a system of particles, and the check that it is one."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np

from dsbbench.core.errors import InputError
from dsbbench.core.problem import Particles

_TRIED = 32


def checked_particles(
    target: Any, declared: Any, examples: Callable[[int], np.ndarray]
) -> Particles:
    """What ``(count, space)`` declares, unless a user's density or support contradicts it."""
    is_pair = isinstance(declared, tuple | list) and len(declared) == 2
    if not is_pair or not all(isinstance(each, Integral) and int(each) >= 1 for each in declared):
        raise InputError(
            f"{target.name}: particles must be (count, space), such as (13, 3), not {declared!r}"
        )
    count, space = map(int, declared)
    if target.dim not in (count * space, (count - 1) * space):
        raise InputError(
            f"{target.name}: {count} particles in {space} dimensions have {count * space} "
            f"coordinates, or {(count - 1) * space} once centred, but dim is {target.dim}"
        )
    particles = Particles(count, space, centred=target.dim < count * space)
    if target.family == "user":
        _check_symmetry(target, particles, examples(_TRIED))
    return particles


def _check_symmetry(target: Any, particles: Particles, x: np.ndarray) -> None:
    support = target.support
    if support.free_dim != target.dim or not np.allclose(jax.vmap(support.constrain)(x), x):
        raise InputError(f"{target.name}: particles must be free to move, so give no support")
    keys = jax.random.split(jax.random.key(0), len(x))
    moved = jax.vmap(particles.shuffled)(keys, jax.device_put(x))
    before, after = (np.asarray(target.log_density(rows), float) for rows in (x, moved))
    # Steep walls magnify the rounding of a turn, so a few points may differ.
    if np.mean(np.isclose(before, after, rtol=1e-3, atol=1e-3)) < 0.9:
        raise InputError(
            f"{target.name}: the density changes when its particles are turned and relabelled; "
            "list each particle's coordinates together, or leave particles out"
        )
