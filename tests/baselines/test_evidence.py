"""Bridge sampling: its proposal's density, and whether its standard error is honest."""

import numpy as np
import pytest
from dsbbench.baselines.mcmc.evidence import Copula, bridge
from scipy import signal, stats

import dsbbench

LOG_Z = 3.0


def log_ratio(x):
    """Of e³ N(0, 1) to the proposal N(1, 0.5²), which is too narrow for importance sampling."""
    return LOG_Z + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 0.5)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_standard_error_is_honest_for_correlated_states(memory):
    rng, scores = np.random.default_rng(100), []
    for _ in range(100):
        noise = rng.normal(0, (1 - memory**2) ** 0.5, (4, 600))
        states = signal.lfilter([1], [1, -memory], noise)[:, 100:]
        log_z, error = bridge(log_ratio(states), log_ratio(rng.normal(1, 0.5, 2000)))
        scores.append((log_z - LOG_Z) / error)
    assert abs(np.mean(scores)) < 4 / 100**0.5
    assert abs(np.std(scores) - 1) < 4 / 200**0.5


def test_the_proposal_follows_skew_and_modes_and_knows_its_own_density():
    rng = np.random.default_rng(100)
    skewed = rng.gamma(2, size=8000)
    points = np.column_stack([skewed, rng.choice([-9, 9], 8000) + rng.normal(size=8000)])
    law, log_densities = Copula.fit(points[:4000], points[4000:])

    def exact(x):
        return stats.gamma.logpdf(x[:, 0], 2) + stats.norm.logpdf(abs(x[:, 1]), 9) - np.log(2)

    assert 0 < np.mean(exact(points[4000:]) - log_densities) < 0.2
    draws, log_densities = law.draw(40_000, rng)
    weights = np.exp(exact(draws) - log_densities)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.05


def test_no_log_z_is_given_without_overlap():
    draws = dsbbench.sample("gaussian:dim=200", "mala:evidence=true,mass=diagonal", 400)
    assert "log_z" not in draws.info
    assert "there is no log Z" in " ".join(draws.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sonar", "seeds", "volatility"])
def test_nuts_finds_the_evidence_of_real_models(name):
    target = dsbbench.get_target(name)
    draws = dsbbench.sample(target, "nuts:evidence=true", 10**6, seed=100)
    assert abs(draws.info["log_z"] - target.log_z) < min(0.05, 4 * draws.info["log_z_se"] + 0.01)
