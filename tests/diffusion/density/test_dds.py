"""The samplers that reproduce Vargas et al., against a Gaussian's exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dsbbench.baselines.particles.fixed_smc import anneal

import dsbbench

MEAN, SD = np.array([1.0, -0.5]), 0.6
LOG_Z = np.log(2 * np.pi * SD**2)
TARGET = dsbbench.DensityTarget("normal", 2, lambda x: -jnp.sum(((x - MEAN) / SD) ** 2) / 2, LOG_Z)


@pytest.mark.parametrize("reference", ["ou", "brownian"])
def test_training_nears_the_target_and_z_is_unbiased(reference):
    method = f"dds:reference={reference},steps=16,sigma=0.8,alpha=2,learning_rate=0.003,batch=32"
    draws = dsbbench.sample(TARGET, method, 16 * (2000 + 32 * 100), samples=2000)
    assert abs(draws.info["log_z"] - LOG_Z) < 4 * draws.info["log_z_se"] < 0.1
    # Untrained, the gap is nearly 2.
    assert 0 < LOG_Z - draws.info["elbo"] < 0.2


@pytest.mark.slow
def test_training_follows_the_authors_log_on_ionosphere():
    """Their notebook prints a loss of 128.7 after 161 updates, from 344.5 after one."""
    method = "dds:steps=128,sigma=0.3,alpha=1.075"
    draws = dsbbench.sample("ionosphere", method, 128 * 300 * 162, samples=300)
    assert abs(draws.info["elbo"] + 128.7) < 4


def test_fixed_smc_is_unbiased_for_z_and_the_mean():
    # These few temperatures leave some stages resampled and some not.
    narrow = dsbbench.DensityTarget("narrow", 2, lambda x: 16 * TARGET.log_density(x))
    problem, betas = narrow.problem("density"), np.linspace(0, 1, 6)[1:]
    keys = jax.random.split(jax.random.key(0), 400)
    runs = jax.vmap(lambda key: anneal(problem, key, 64, betas, np.full(5, 0.1)))(keys)
    x, log_weights, gains, _ = jax.device_get(runs)
    z = np.exp(gains.sum(axis=1) - LOG_Z + np.log(16))
    means = np.einsum("rn,rnd->rd", np.exp(log_weights), x)
    errors = np.column_stack([z - 1, z[:, None] * (means - MEAN)])
    assert z.std() < 1
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(len(keys))).all()


@pytest.mark.parametrize("sizes", ["fast", "0.1/", "0.1/0", "nan"])
def test_fixed_smc_refuses_bad_step_sizes(sizes):
    with pytest.raises(dsbbench.InputError, match="step_sizes must be positive numbers"):
        dsbbench.sample(TARGET, f"fixed-smc:step_sizes={sizes}")
