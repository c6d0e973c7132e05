"""What the shared training loop does when a loss runs away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsbbench import MethodFailure
from dsbbench.diffusion import training
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.training import Schedule

START, KEY = {"w": as_float(np.zeros(1))}, jax.random.key(100)


def beside_a_cliff(params, height, key):
    """Least at 1. Past 1.2 it is ``height``, and no gradient leads back."""
    return jnp.sum(jnp.where(params["w"] < 1.2, (params["w"] - 1) ** 2, height))


@pytest.mark.parametrize("height", [60.0, 1e6, np.nan])
def test_training_that_runs_away_goes_back_and_then_arrives(height):
    params, loss = training.train(beside_a_cliff, START, as_float(height), KEY, Schedule(1000, 2.0))
    assert params["w"] == pytest.approx(1, abs=0.01)
    assert loss < 0.01


def wild(params, level, key):
    """With Cauchy noise, and no value at one update in ten."""
    noise, chance = jax.random.uniform(key, (2,))
    value = level + jnp.sum((params["w"] - 1) ** 2) + 30 * jnp.tan(jnp.pi * (noise - 0.5))
    return jnp.where(chance < 0.1, jnp.nan, value)


def test_neither_wild_batches_nor_new_data_set_a_training_back():
    progress = training.start(START)
    for level in (0.0, 5000.0):
        progress = training.advance(wild, progress, as_float(level), KEY, Schedule(6000), 3000)
    assert progress.guard.slowing == 1
    assert progress.averaged["w"] == pytest.approx(1, abs=0.01)


def bottomless(params, _, key):
    return -jnp.sum(jnp.exp(params["w"])) * (1 + jax.random.uniform(key))


def test_a_loss_that_falls_for_ever_is_a_failure():
    with pytest.raises(MethodFailure, match="fell wildly"):
        training.train(bottomless, START, None, KEY, Schedule(1000, 0.03))
