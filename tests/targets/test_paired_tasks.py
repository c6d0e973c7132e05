"""The tasks that show one posterior through two forms of data, and share its reference."""

import jax
import numpy as np
import pytest
from dsbbench.targets.computed import read_data
from scipy import linalg, special, stats

from dsbbench import get_target

STIMULUS = read_data("bernoulli-glm-stimulus.csv")[1]
DESIGN = np.array([[1, *(STIMULUS[t - j] * (t >= j) for j in range(9))] for t in range(100)])
PLACES = np.argsort(read_data("slcp-distractors-order.csv")[1])
LAW = read_data("slcp-distractors-law.csv.xz")[1].reshape(20, 92, 93)
LOCATIONS, FACTORS = LAW[..., 0], LAW[..., 1:]
SLCP_POINT = np.array([0.5, -1.0, -1.2, 0.8, 0.7])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def glm_log_joint(x, spikes):
    """The prior's innovations are the filter's second differences plus a ridge."""
    weights = x[:, 1:]
    ridge = np.sqrt(np.arange(9) / 9)
    innovations = np.diff(weights, 2, prepend=np.zeros((len(x), 2))) + ridge * weights
    prior = stats.norm.logpdf(x[:, 0], 0, 2**0.5) + stats.norm.logpdf(innovations).sum(1)
    likelihood = special.log_expit(np.where(spikes, 1, -1) * (x @ DESIGN.T)).sum(1)
    return prior + np.log(1 + ridge).sum() + likelihood


def test_the_glms_summaries_are_those_of_its_spikes():
    summed, raw = get_target("bernoulli-glm"), get_target("bernoulli-glm-raw")
    np.testing.assert_allclose(summed.observations, raw.observations @ DESIGN, atol=1e-5)
    x = raw.reference().draws[:7]
    spikes = np.asarray(raw.simulate(100, x))
    assert set(spikes.ravel()) == {0, 1}
    np.testing.assert_allclose(summed.simulate(100, x), spikes @ DESIGN, atol=1e-12)


@pytest.mark.parametrize("name", ["bernoulli-glm", "bernoulli-glm-raw"])
def test_the_glms_density_is_its_definition(name):
    target, spikes = get_target(name), read_data("bernoulli-glm-raw.csv")[1][3]
    x = target.reference(4).draws[:50]
    np.testing.assert_allclose(target.log_density(x, 4), glm_log_joint(x, spikes), atol=1e-4)


def test_the_glms_log_z_and_means_agree_with_importance_sampling():
    summed, raw = get_target("bernoulli-glm"), get_target("bernoulli-glm-raw")
    for number, spikes in enumerate(raw.observations, 1):
        reference = raw.reference(number)
        assert summed.reference(number).version == reference.version
        draws, spare = reference.stored()
        proposal = stats.multivariate_t(spare.mean(0), np.cov(spare.T), df=10, seed=100 + number)
        x = proposal.rvs(20_000)
        weights = np.exp(glm_log_joint(x, spikes) - proposal.logpdf(x) - reference.log_z)
        assert abs(weights.mean() - 1) < 4 * np.hypot(stats.sem(weights), reference.log_z_se) < 0.03
        gaps = weights[:, None] * (x - draws.mean(0))
        assert np.max(np.abs(gaps.mean(0)) / np.hypot(stats.sem(gaps), stats.sem(draws))) < 4.5


def test_distractors_hide_slcps_observations_and_keep_its_draws_without_its_log_z():
    plain, hidden = get_target("slcp"), get_target("slcp-distractors")
    assert np.array_equal(hidden.observations[:, PLACES[:8]], plain.observations)
    assert hidden.tracks == ("simulator",)
    for number in plain.observation_numbers:
        reference = hidden.reference(number)
        assert np.array_equal(reference.draws, plain.reference(number).draws)
        assert reference.log_z is None
        assert len(reference.modes.weights) == 4


@pytest.fixture(scope="module")
def simulated():
    """Data at two parameters from the same random numbers, with slcp's eight values first."""
    with jax.enable_x64(True):
        simulate = jax.jit(get_target("slcp-distractors").simulate)
        batches = np.tile(SLCP_POINT, (4000, 1)), np.ones((4000, 5))
        return [np.asarray(simulate(jax.random.key(100), x))[:, PLACES] for x in batches]


def test_only_slcps_values_depend_on_the_parameters(simulated):
    here, there = simulated
    assert np.array_equal((here != there).any(axis=0), np.arange(100) < 8)
    sd, rho = SLCP_POINT[2:4] ** 2, np.tanh(SLCP_POINT[4])
    root = np.linalg.cholesky(np.outer(sd, sd) * [[1, rho], [rho, 1]])
    white = np.linalg.solve(root, (here[:, :8].reshape(-1, 2) - SLCP_POINT[:2]).T).T.reshape(-1, 8)
    radii = np.sum(white**2, axis=1)
    assert stats.kstest(radii, stats.chi2(8).cdf).pvalue > 1e-3
    assert stats.spearmanr(radii, np.abs(here[:, 8:]).sum(1)).pvalue > 1e-3


def nearest_components(distractors, count=40):
    """Each row's nearest component, and its mean square there, which has an F(count, 2) law.

    Only the first coordinates are used: whitening them all would magnify rounding errors.
    """
    squares = [
        np.mean(linalg.solve_triangular(factor[:count, :count], offsets.T, lower=True) ** 2, axis=0)
        for factor, offsets in zip(
            FACTORS, distractors[:, :count] - LOCATIONS[:, None, :count], strict=True
        )
    ]
    return np.argmin(squares, axis=0), np.min(squares, axis=0)


def test_simulated_and_observed_distractors_follow_the_mixture(simulated):
    noise = simulated[0][:, 8:]
    parts, squares = nearest_components(noise)
    assert stats.chisquare(np.bincount(parts, minlength=20)).pvalue > 1e-3
    assert stats.kstest(squares, stats.f(40, 2).cdf).pvalue > 1e-3
    line = np.random.default_rng(100).standard_normal(92)
    along = stats.t(2, LOCATIONS @ line, np.linalg.norm(line @ FACTORS, axis=1))
    assert stats.kstest(noise @ line, lambda t: along.cdf(t[:, None]).mean(1)).pvalue > 1e-3
    observed = get_target("slcp-distractors").observations[:, PLACES[8:]]
    assert stats.kstest(nearest_components(observed)[1], stats.f(40, 2).cdf).pvalue > 1e-3
    assert stats.kstest(nearest_components(observed[:, ::-1])[1], stats.f(40, 2).cdf).pvalue < 1e-6
