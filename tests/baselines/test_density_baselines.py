"""MCMC, SMC and importance sampling against exact answers, and the faults they are prone to."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dsbbench.baselines.particles import nested
from scipy import stats

import dsbbench

CHAINS = [f"{name}:evidence=true" for name in ("nuts", "mala", "mclmc", "chees", "gibbs")]
WITH_Z = ["smc", "ais", "parallel-tempering", "nested:precondition=none", "vi-is"]
BUDGET = 100_000
EDGE = dsbbench.DensityTarget(
    "edge", 2, lambda x: jnp.where(x[0] > 2.3, -2 * jnp.sum((x - 3) ** 2), -jnp.inf)
)


@cache
def gamma(constrained):
    """x e^(−x) in two coordinates, times e⁷. Unless its support is declared, it is NaN below 0."""
    wide = dist.Normal(np.zeros(2), 4.0)
    options = {"support": dist.constraints.positive} if constrained else {"initial": wide}
    return dsbbench.DensityTarget("gamma", 2, lambda x: jnp.sum(jnp.log(x) - x) + 7, 7.0, **options)


@cache
def conjugate(y, variance):
    def log_density(x):
        return jnp.sum(dist.Normal().log_prob(x) + dist.Normal(x, variance**0.5).log_prob(y))

    return dsbbench.DensityTarget("conjugate", 1, log_density, prior=dist.Normal(np.zeros(1), 1.0))


def errors(draws, statistic, mean, sd):
    """In standard errors, with the ESS that the method itself claims."""
    found = draws.weights @ statistic
    return np.abs(found - mean).max() * np.sqrt(min(draws.info["ess"], len(draws))) / sd


@pytest.mark.parametrize("method", [*CHAINS, *WITH_Z, "smc:precondition=none"])
def test_moments_and_log_z_keep_the_jacobian_and_the_constant(method):
    draws = dsbbench.sample(gamma(True), method, BUDGET)
    assert draws.info["ess"] > 200
    assert errors(draws, draws.values, 2, 2**0.5) < 4
    assert errors(draws, (draws.values - 2) ** 2, 2, 20**0.5) < 4
    assert 0.8 * BUDGET < draws.info["evaluations"] <= BUDGET
    assert abs(draws.info["log_z"] - 7) < 4 / min(draws.info["ess"], 2000) ** 0.5
    if method in CHAINS:
        assert 0.2 * BUDGET < draws.diagnostics[0]["settings"]["warm_up"] < 0.3 * BUDGET
        assert abs(draws.info["log_z"] - 7) < 4 * draws.info["log_z_se"] < 0.02


@pytest.mark.parametrize("method", ["nuts", "smc:precondition=none", "nested"])
def test_nan_outside_an_undeclared_support_does_no_harm(method):
    draws = dsbbench.sample(gamma(False), method, BUDGET)
    assert (draws.values[draws.weights > 0] > 0).all()
    assert errors(draws, draws.values, 2, 2**0.5) < 4


@pytest.mark.parametrize(("y", "variance"), [(2.0, 1.0), (3.0, 0.01)])
def test_tempering_reaches_a_far_posterior_with_its_weights(y, variance):
    draws = dsbbench.sample(conjugate(y, variance), "smc:precondition=none", BUDGET)
    exact = stats.norm(y / (1 + variance), (variance / (1 + variance)) ** 0.5)
    assert errors(draws, draws.values, exact.mean(), exact.std()) < 4
    log_z = stats.norm(0, (1 + variance) ** 0.5).logpdf(y)
    error = (
        draws.diagnostics[-1]["stages"] / draws.diagnostics[-1]["settings"]["particles"]
    ) ** 0.5
    assert abs(draws.info["log_z"] - log_z) < 4 * error


def test_no_log_z_is_given_if_the_budget_ends_first():
    draws = dsbbench.sample(conjugate(3.0, 0.01), "smc:precondition=none,particles=256", 600)
    assert "log_z" not in draws.info
    assert "the budget ended" in draws.notes[0]


def test_annealed_z_is_unbiased_at_a_small_budget():
    target = conjugate(2.0, 1.0)
    logs = [
        dsbbench.sample(target, "ais:precondition=none", 600, seed, 16).info["log_z"]
        for seed in range(60)
    ]
    ratios = np.exp(np.array(logs) + 2.26551)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@pytest.mark.parametrize(
    "method", ["smc:precondition=none", "parallel-tempering:precondition=none"]
)
def test_tempering_weighs_two_far_modes(method):
    draws = dsbbench.sample("bimodal", method, 3 * BUDGET)
    assert errors(draws, draws.values.sum(axis=1) < 0, 2 / 3, (2 / 9) ** 0.5) < 4


def test_chains_that_stay_in_their_modes_say_so():
    draws = dsbbench.sample("bimodal", "nuts:chains=8", 20_000)
    assert "have not mixed" in " ".join(draws.notes)
    assert draws.info["ess"] < 100


def test_nuts_learns_units_a_million_apart():
    scales = np.array([1e-3, 1e3])
    target = dsbbench.DensityTarget("units", 2, lambda x: -jnp.sum((x / scales) ** 2) / 2)
    draws = dsbbench.sample(target, "nuts", 30_000)
    assert draws.info["ess"] > 1000
    assert errors(draws, (draws.values / scales) ** 2, 1, 2**0.5) < 4


def test_a_density_that_is_nowhere_finite_is_a_failure_with_its_count():
    def log_density(x):
        return jnp.where(x[0] > 50, -jax.nn.relu(x[0]), -jnp.inf)

    target = dsbbench.DensityTarget("far", 1, log_density)
    with pytest.raises(dsbbench.MethodFailure, match=r"not finite at any of [\d,]+.*`support`"):
        dsbbench.sample(target, "smc:precondition=none", 1000)


@pytest.mark.parametrize("finish", ["importance", "descent"])
def test_nested_sampling_measures_a_small_support_and_its_own_error(finish, monkeypatch):
    if finish == "descent":
        monkeypatch.setattr(nested, "mixture_of", lambda *_: None)
    runs = [dsbbench.sample(EDGE, "nested:precondition=none", 20_000, 100 + n, 7) for n in range(8)]
    assert {each.diagnostics[0]["settings"]["finish"] for each in runs} == {finish}
    gaps, stated = np.transpose([(x.info["log_z"] - 0.3674, x.info["log_z_se"]) for x in runs])
    assert abs(gaps.mean()) < 4 * stats.sem(gaps) < 1
    assert 1 / 3 < np.sqrt(np.mean((gaps / stated) ** 2)) < 3


def test_nested_sampling_gives_no_log_z_from_walks_that_are_far_too_short():
    draws = dsbbench.sample("gaussian:dim=40,scale=0.1", "nested:precondition=none", 4000, 100, 7)
    assert "log_z" not in draws.info
    assert "there is no log Z" in " ".join(draws.notes)


def test_the_elbo_of_importance_sampling_is_the_fits():
    draws = dsbbench.sample(gamma(True), "vi-is", BUDGET)
    assert 6.8 < draws.info["elbo"] < 7
