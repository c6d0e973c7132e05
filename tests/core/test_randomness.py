"""The quicker forms of JAX's draws give JAX's own numbers."""

import jax
import numpy as np
import pytest

from dsbbench.core.precision import computing_in
from dsbbench.core.randomness import fast_key, normal, step_key
from dsbbench.variational.gaussians import Gaussian, Mixture


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("key", [lambda: jax.random.key(0), lambda: fast_key(jax.random.key(0))])
def test_normal(key, precision):
    with computing_in(precision, shares_arrays=False):
        ours, theirs = normal(key(), (50, 3)), jax.random.normal(key(), (50, 3))
    assert ours.dtype == theirs.dtype == precision
    np.testing.assert_array_equal(ours, theirs)


def test_step_key():
    key = fast_key(jax.random.key(1))
    assert jax.jit(step_key)(key, 7) == jax.random.fold_in(key, 7)


def test_choice_of_components():
    mixture = Mixture.of([Gaussian.of([0.0], [1.0])] * 3, np.log([0.2, 0.7, 0.1]))
    key = jax.random.key(2)
    theirs = jax.random.choice(key, 4, (1000,), p=np.exp(mixture.log_weights))
    np.testing.assert_array_equal(mixture.choose(key, 1000), np.eye(4)[theirs])
