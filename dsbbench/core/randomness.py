"""Keys that follow from a description, and NumPy generators that follow from a key."""

import hashlib
import json
import math
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import unfused
from dsbbench.core.errors import InputError


def key_for(*description: object) -> Array:
    """The same key for the same description, on any machine and in any order of work."""
    digest = hashlib.sha256(json.dumps(description).encode()).digest()
    words = jax.device_put(np.frombuffer(digest[:8], "<u4"))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def numpy_rng(key: Array) -> np.random.Generator:
    """A generator seeded by ``key``, whose draws do not depend on JAX's precision."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def fast_key(key: Array) -> Array:
    """The same seed for Philox, which a CPU compiles and runs much faster than Threefry."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="philox4x32")


def step_key(key: Array, step: Array) -> Array:
    """``fold_in``, for use in a compiled loop.

    XLA would move each of Philox's eighteen round keys out of the loop, and compile it on its own.
    """
    return jax.random.fold_in(*jax.lax.optimization_barrier((key, step)))


@partial(jax.jit, static_argnums=1)
def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """The numbers of ``jax.random.normal``, quicker to compile and to draw.

    XLA is slow to compile a draw of several axes, and it would compute each one's bits twice.
    """
    least = np.nextafter(*np.array([-1, 0], jax.dtypes.canonicalize_dtype(float)))
    flat = partial(jax.random.uniform, shape=(math.prod(shape),), minval=least, maxval=1.0)
    return (math.sqrt(2) * jax.lax.erf_inv(unfused(flat, key))).reshape(shape)


def as_key(seed: Any) -> Array:
    """A JAX key as it is, or the one for an integer."""
    if isinstance(seed, Integral) and 0 <= int(seed) < 2**64:
        words: Any = np.array(divmod(int(seed), 2**32), np.uint32)
        return jax.random.wrap_key_data(words)
    if isinstance(seed, jax.Array | np.ndarray):
        return jnp.asarray(seed)
    raise InputError(f"a seed must be a whole number from 0 or a JAX key, not {seed!r}")
