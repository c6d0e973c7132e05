"""A user's models, as they were when the release ran them."""

import jax.numpy as jnp

import dsbbench

free = dsbbench.DensityTarget("free", 2, lambda x: -0.5 * jnp.sum((x - jnp.array([0.3, 1.1])) ** 2))


class Broken(dsbbench.Method):
    def sample(self, problem, run, state):
        raise ZeroDivisionError("=on purpose")
