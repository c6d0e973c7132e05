"""A simulator whose noise never changes is refused, and one with none is named."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import dsbbench
from dsbbench.core.errors import InputError


def reseeded(x):
    np.random.seed(7)  # noqa: NPY002
    return x + np.random.randn(3)  # noqa: NPY002


@jax.jit
def fixed_key(key, x):
    key, _ = jax.random.split(key)
    return x + jax.random.normal(jax.random.key(7), (3,))


@pytest.mark.parametrize("simulate", [reseeded, fixed_key])
def test_frozen_noise_is_refused_with_its_cause(simulate):
    observed = reseeded(np.ones(1))
    with pytest.raises(InputError, match=r"same noise in every run.*seed or a key of its own"):
        dsbbench.SimulatorTarget("t", dist.Normal(), simulate, observed)


def test_a_simulator_with_no_noise_is_named_and_the_precision_is_not_blamed():
    def simulate(x):
        return np.random.default_rng(7).normal(x, 1.0)

    target = dsbbench.SimulatorTarget("t", dist.Normal(), simulate, [0.7])
    with pytest.warns(RuntimeWarning, match="no noise"):
        (note,) = dsbbench.sample(target, "rejection-abc", 1000, samples=100).notes
    assert "fixed seed" in note


def design_with_a_fixed_seed(rng, x):
    np.random.seed(7)  # noqa: NPY002
    return rng.normal(x * np.random.randn(1))  # noqa: NPY002


@pytest.mark.parametrize(
    "simulate", [design_with_a_fixed_seed, lambda rng, x: rng.poisson(1e-4 * np.exp(x))]
)
def test_a_fixed_design_or_a_rare_event_is_not_taken_for_no_noise(simulate):
    assert not dsbbench.SimulatorTarget("t", dist.Normal(), simulate, [0.0]).noiseless
