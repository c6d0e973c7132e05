"""Priors so vague that most of their draws underflow or overflow."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from awkward_models import VAGUE, standard_errors, vague_precision
from scipy import stats

import dsbbench
from dsbbench.core.problem import Law
from dsbbench.core.support import as_support

VARIANCE = vague_precision(inverse=True)


@pytest.mark.parametrize(
    ("known", "method"),
    [
        (VAGUE, "smc"),
        (VAGUE, "ais"),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [(VAGUE, "nested"), (VAGUE, "parallel-tempering"), (VARIANCE, "smc")]
        ),
    ],
)
def test_rounded_draws_do_not_inflate_z(known, method):
    runs = [
        dsbbench.sample(known.target, f"{method}:precondition=none", 100_000, seed)
        for seed in range(8)
    ]
    logs = [draws.info["log_z"] for draws in runs]
    assert abs(np.mean(logs) - known.log_z) < 4 * stats.sem(logs) < 0.25
    assert max(standard_errors(draws, known) for draws in runs) < 4.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:idle. float32 precision cannot resolve")
def test_a_vague_parameter_that_the_data_ignore_keeps_its_mass():
    prior = dist.Gamma(np.array([0.001, 2.0]), np.array([0.001, 1.0]))
    target = dsbbench.DensityTarget(
        "idle", 2, lambda x: jnp.sum(prior.log_prob(x)) - 9 * x[1], prior=prior
    )
    settings = {"budget": 50_000, "precision": "float32"}
    runs = [dsbbench.sample(target, "smc:precondition=none", seed=x, **settings) for x in range(6)]
    logs = [draws.info["log_z"] for draws in runs]
    assert abs(np.mean(logs) - np.log(0.01)) < 4 * stats.sem(logs) < 0.2
    means = [draws.weights @ draws.values[:, 1] for draws in runs]
    assert abs(np.mean(means) - 0.2) < 4 * stats.sem(means) < 0.02


def test_only_a_coordinate_that_piles_up_has_a_limit():
    prior = dist.Gamma(np.array([0.001, 2.0]), 0.001)
    law = Law.of(prior, as_support(prior.support, 2))
    least, most = law.exact_range
    assert -88 < least[0] < law.location[0] - law.scale[0] < -40
    assert np.isinf([least[1], *most]).all()
