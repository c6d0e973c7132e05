"""Keys that follow from a description, and NumPy generators that follow from a key."""

import hashlib
import json

import jax
import numpy as np
from jax import Array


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
