"""A network's weights as one vector, on which an optimiser is a few loops for all the leaves."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from dsbbench.diffusion.networks import Params, as_float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, vector: Any) -> Params:
        """Of a NumPy vector, for which nothing is compiled, or of a JAX one."""
        ends = accumulate(map(math.prod, self.shapes))
        leaves = [
            vector[end - math.prod(shape) : end].reshape(shape)
            for shape, end in zip(self.shapes, ends, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def flatten(params: Params) -> tuple[np.ndarray, Layout]:
    """On the host, since XLA would compile a loop for each leaf."""
    leaves, structure = jax.tree.flatten(jax.device_get(params))
    vector = as_float(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    return vector, Layout(structure, tuple(map(np.shape, leaves)))
