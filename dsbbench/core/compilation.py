"""The decorator for programs that the host calls with its own arrays."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

Answer = TypeVar("Answer")


def compiled(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """``equinox.filter_jit``, typed so that callers may pass NumPy arrays for traced ones."""
    return eqx.filter_jit(function)


def unfused(draw: Callable[[Array], Answer], key: Array) -> Answer:
    """``draw(key)``, computed once and stored.

    XLA takes random bits for cheap, and on a CPU it computes them again in every loop that reads
    them. It cannot fuse across a branch, so the draw stands in one that is always taken.
    """
    shapes = jax.eval_shape(draw, key)
    hidden_truth = jax.lax.optimization_barrier(True)
    return jax.lax.cond(hidden_truth, draw, lambda _: jax.tree.map(jnp.zeros_like, shapes), key)
