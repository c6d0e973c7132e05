import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import dsbbench
from dsbbench.core.errors import MethodFailure
from dsbbench.harness.measuring.audit import audit
from dsbbench.metrics.scoring import score_draws
from dsbbench.models.target_kinds import JointTarget, SimulatorTarget

both = pytest.mark.parametrize("method", ["rejection-abc", "smc-abc"])
UNITS = np.array([1e-3, 1e3])


def noisy(key, x):
    return x + jax.random.normal(key, x.shape)


def failing(key, x):
    noise, luck = jax.random.split(key)
    return jnp.where(jax.random.normal(luck) < x[0], noisy(noise, x), jnp.nan)


def buried(key, x):
    """Only the first of 30 columns says anything, once the noise that all share is removed."""
    noise = jax.random.normal(key, (31,))
    return (noise[:30] + 0.3 * noise[30]).at[0].add(3 * x[0])


def joint(key):
    y, noise = jax.random.normal(key, (2, 1))
    return y + 0.5 * noise, y


def normal_prior(dim):
    return dist.Normal(np.zeros(dim), 1.0)


GAUSSIAN = SimulatorTarget("gaussian", normal_prior(1), noisy, [[2.0]])
FAILING = SimulatorTarget("failing", normal_prior(1), failing, [[0.0]])
BOX = SimulatorTarget(
    "box",
    dist.Uniform(-np.ones(2), 1.0),
    lambda key, x: x + 0.1 * jax.random.normal(key, (2,)),
    [[40.0, 40.0], [1.0, 0.0]],
)


def sample(target, method, budget=10_000, samples=5000, **more):
    return dsbbench.sample(target, method, budget=budget, samples=samples, **more)


def assert_moments(draws, mean, sd, column=0):
    values, error = draws.values[:, column], sd / np.sqrt(draws.info["ess"])
    found = draws.weights @ values
    assert draws.info["ess"] >= 90
    assert found == pytest.approx(mean, abs=3.5 * error)
    assert np.sqrt(draws.weights @ (values - found) ** 2) == pytest.approx(sd, abs=3 * error)


@pytest.mark.parametrize(
    "method",
    [
        "rejection-abc",
        "rejection-abc:keep=200,distance=euclidean,adjust=false,smoothing=isotropic",
        "smc-abc",
        "smc-abc:smoothing=none,adjust=false",
        "smc-abc:kernel=global,quantile=0.2,summaries=learned",
    ],
)
def test_a_gaussian_posterior(method):
    draws = sample(GAUSSIAN, method, 30_000)
    assert draws.log_weights is not None
    assert draws.notes == ()
    assert_moments(draws, 1.0, np.sqrt(0.5))


def test_adjustment_removes_the_bias_of_a_wide_tolerance():
    assert_moments(sample(GAUSSIAN, "rejection-abc:keep=2000", 4000), 1.0, np.sqrt(0.5))
    assert sample(GAUSSIAN, "rejection-abc:keep=2000,adjust=false", 4000).values.mean() < 0.7


@both
def test_a_posterior_against_the_edge_of_the_prior(method):
    draws = sample(BOX, method, 20_000, observation=2)
    assert_moments(draws, 1 - 0.1 * np.sqrt(2 / np.pi), 0.1 * np.sqrt(1 - 2 / np.pi))
    assert np.abs(draws.values).max() < 1


@both
def test_failed_simulations_are_paid_for_and_conditioned_on(method):
    grid = np.linspace(-6, 6, 2001)
    density = norm.pdf(grid) ** 2 * norm.cdf(grid)
    mean = np.average(grid, weights=density)
    draws = sample(FAILING, method, 30_000)
    assert_moments(draws, mean, np.sqrt(np.average((grid - mean) ** 2, weights=density)))
    assert draws.info["simulations"] == 30_000
    assert "of 30,000 simulations failed" in draws.notes[0]


@both
def test_a_simulator_that_always_fails(method):
    broken = SimulatorTarget("broken", normal_prior(1), lambda key, x: x * jnp.nan, [[0.0]])
    with pytest.raises(MethodFailure, match="200 of 200 simulations failed"):
        sample(broken, method, 200)


@both
def test_an_observation_far_outside_ends_and_says_so(method):
    draws = sample(BOX, method, observation=1)
    assert "far outside" in draws.notes[0]
    assert 0.5 < np.median(draws.values) <= draws.values.max() <= 1


def test_a_tolerance_near_zero_ends_with_a_whole_population():
    draws = sample(GAUSSIAN, "smc-abc:population=300,quantile=1e-9,smoothing=none", 1000)
    assert draws.info["simulations"] == 1000
    assert len(np.unique(draws.values)) == 300


def test_a_spike_does_not_starve_the_tails_of_particles():
    def spiked(key, x):
        noise = jax.random.normal(key, (2,))
        return x + noise[0] * jnp.where(noise[1] < 0, 1, 0.02)

    target = SimulatorTarget("spike", dist.Uniform(-10 * np.ones(1), 10.0), spiked, [[0.0]])
    draws = sample(target, "smc-abc:smoothing=none,adjust=false", 20_000)
    assert (ess := draws.info["ess"]) > 900
    exact = norm.sf(1)
    assert abs(draws.weights @ (np.abs(draws.values[:, 0]) > 1) - exact) < 4 * (exact / ess) ** 0.5


def test_smoothing_follows_the_accepted_points():
    narrow = SimulatorTarget(
        "narrow",
        dist.Uniform(-np.ones(1), 1.0),
        lambda key, x: x + 0.01 * jax.random.normal(key, (1,)),
        [[0.0]],
    )
    draws = sample(narrow, "rejection-abc:keep=30", 20_000)
    assert draws.values.std() == pytest.approx(0.01, abs=3 * 0.01 / np.sqrt(60))
    assert len(np.unique(draws.values)) > 4000
    assert draws.info["ess"] == pytest.approx(30)


@both
def test_units_do_not_matter(method):
    target = SimulatorTarget(
        "units",
        dist.Normal(np.zeros(2), UNITS),
        lambda key, x: x + UNITS * jax.random.normal(key, (2,)),
        [UNITS],
    )
    draws = sample(target, f"{method}:adjust=false", 20_000)
    for column, unit in enumerate(UNITS):
        assert_moments(draws, 0.5 * unit, np.sqrt(0.5) * unit, column)


@both
def test_learned_summaries_find_the_column_that_matters(method):
    target = SimulatorTarget("buried", normal_prior(1), buried, [np.eye(30)[0] * 3])
    assert_moments(sample(target, f"{method}:adjust=false"), 0.9, np.sqrt(0.1))
    assert sample(target, f"{method}:adjust=false,summaries=data").values.std() > 0.45


@both
def test_discrete_data_with_tied_distances(method):
    def successes(key, x):
        return jnp.sum(jax.random.uniform(key, (5,)) < x[0])

    target = SimulatorTarget("coins", dist.Uniform(np.zeros(1), 1.0), successes, [[4.0]])
    assert_moments(sample(target, method), 5 / 7, np.sqrt(10 / 49 / 8))


def test_rejection_needs_only_joint_draws():
    assert_moments(sample(JointTarget("joint", joint, [[1.0]]), "rejection-abc"), 1.0, 0.5)


@both
def test_the_ledger_is_exact(method):
    result = audit(FAILING, method, budget=1237)
    assert result.stated == result.counted == 1230


@both
def test_memory_is_flat_in_the_budget(method):
    def peak(budget):
        tracemalloc.start()
        sample(GAUSSIAN, f"{method}:{size}=100", budget, samples=100)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    size = "keep" if method == "rejection-abc" else "population"
    sample(GAUSSIAN, method, 1200)
    assert peak(300_000) < 1.5 * peak(30_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "budget", "published"),
    [
        ("two-moons", 10_000, 0.707),
        ("two-moons", 100_000, 0.663),
        ("gaussian-mixture", 10_000, 0.722),
        ("gaussian-mixture", 100_000, 0.673),
        ("gaussian-linear", 10_000, 0.829),
        ("gaussian-linear", 100_000, 0.726),
    ],
)
def test_smc_abc_is_as_good_as_published(target, budget, published):
    task, scores = dsbbench.get_target(target), []
    for number in task.observation_numbers:
        draws = sample(task, "smc-abc", budget, 10_000, observation=number)
        reference = task.reference(number)
        scores.append(score_draws(draws.values, draws.log_weights, reference, ["c2st"])["c2st"])
    print(f"{target} at {budget}: {np.mean(scores):.3f} ± {np.std(scores, ddof=1) / 10**0.5:.3f}")
    assert np.mean(scores) <= published + 0.02
