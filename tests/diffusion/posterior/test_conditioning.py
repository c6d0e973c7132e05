"""The scale for uniform parameters, the screening of columns, and the features of counts."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import new_run
from scipy import stats

import dsbbench
from dsbbench.diffusion.posterior import simulations
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.screening import dependent_columns, screened_columns
from dsbbench.diffusion.posterior.simulations import Simulator
from dsbbench.diffusion.posterior.start import Start
from dsbbench.diffusion.posterior.validation import Effort


def test_only_the_logits_of_uniform_draws_are_rescaled():
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.logistic(size=5000), rng.standard_normal(5000)])
    scale = BoxScale.of(z)
    assert scale.boxed.tolist() == [True, False]
    assert BoxScale.of(z[:, 1:]) is None
    np.testing.assert_array_equal(scale(z)[:, 1], z[:, 1])
    assert stats.kstest(scale(z)[:, 0], stats.uniform(-1, 2).cdf).pvalue > 0.001


def test_the_scale_has_an_inverse_on_the_whole_line_and_the_right_jacobian():
    scale, rng = BoxScale(np.array([True, False, True])), np.random.default_rng(0)
    z = rng.standard_normal((2000, 3)) * 10 ** rng.uniform(-6, 3, (2000, 1))
    np.testing.assert_allclose(scale.inverse(scale(z)), z, rtol=1e-8)
    slopes = (scale(z + 1e-4) - scale(z - 1e-4)) / 2e-4
    counted = slopes.prod(axis=1) * scale.shares_inside(scale(z))
    np.testing.assert_allclose(np.exp(scale.log_jacobians(z)), counted, rtol=1e-5, atol=1e-30)


def test_screening_finds_a_location_and_a_spread_among_wild_columns():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((3000, 2)), rng.standard_cauchy((3000, 40))
    y[:, 3] += x[:, 0]
    y[:, 17] *= x[:, 1] ** 2
    y[:, 20], y[:, 21] = 1.0, y[:, 21] > 0
    assert dependent_columns(x, y).tolist() == [3, 17]


@pytest.mark.parametrize(("weight", "kept"), [(0, [0]), (1, None)])
def test_a_column_that_ignores_the_parameters_is_kept_only_as_a_covariate(weight, kept):
    x, noise, covariate, *idle = np.random.default_rng(0).standard_normal((60, 1000, 1))
    y = np.hstack([x + weight * covariate + noise / 10, covariate, *idle])
    assert dependent_columns(x, y).tolist() == [0]
    columns = screened_columns(x, y, 500, True, Effort(600, stop_early=False), new_run(1))
    assert kept == (None if columns is None else columns.tolist())


@pytest.mark.parametrize(("budget", "streams"), [(4000, False), (9000, True)])
def test_columns_that_are_left_out_make_room_for_more_simulations(monkeypatch, budget, streams):
    def simulate(key, x):
        return jax.random.normal(key, (9,)).at[4].add(10 * x[0])

    monkeypatch.setattr(simulations, "_MOST_NUMBERS", 10_000)
    target = dsbbench.SimulatorTarget("one", dist.Normal(np.zeros(1), 1.0), simulate, np.zeros(9))
    run = new_run(budget)
    simulator = Simulator(target.problem("simulator"), run)
    start = Start(simulator, budget, "full", Effort(100, stop_early=True), None, run)
    assert (simulator.most_rows, len(start.x), start.streams) == (1000, min(budget, 5000), streams)
    assert start.conditioner.features.columns.tolist() == [4]
    residuals = start.joint.rows(1.0).near
    assert run.remaining == 0
    assert abs(residuals.std() - 1) < 4 / np.sqrt(2 * len(residuals))
    width = 1 / start.conditioner.view(np.zeros(9), 1).matrix.item()
    assert width == pytest.approx(101**-0.5, rel=4 / np.sqrt(2 * len(start.x)))


def test_counts_get_equal_noise_and_other_skewed_data_a_logarithm():
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 2, 4000)
    features = Features.of(np.column_stack([rng.poisson(means), means]))
    small, large = (features(rng.poisson(mean, (20_000, 2))).std(axis=0) for mean in (5, 80))
    assert large[0] / small[0] == pytest.approx(1, abs=0.06)
    assert large[1] / small[1] < 0.3


@pytest.mark.slow
def test_a_rescaled_and_screened_sampler_has_the_right_law_and_survives_saving(tmp_path):
    def simulate(key, x):
        return jax.random.normal(key, (30,)).at[0].multiply(0.1).at[0].add(x[0])

    observed = np.append(8.0, np.zeros(29))
    prior = dist.Uniform(np.array([-10.0]), np.array([10.0]))
    target = dsbbench.SimulatorTarget("shift", prior, simulate, observed)
    sampler, exact = dsbbench.fit(target, "ddps", 4000), stats.norm(8, 0.1)
    conditioner = sampler.training.state["conditioner"]
    assert conditioner["scale"] is not None
    assert conditioner["features"]["columns"].tolist() == [0]
    draws = np.asarray(sampler.sample(samples=4000))
    # The draws' own error, and that of a line fitted to as many simulations, near its end.
    error = 0.1 * np.sqrt(4 / 4000)
    np.testing.assert_allclose([draws.mean(), draws.std()], [8, 0.1], atol=4 * error)
    points = np.array([[7.9], [8.0], [8.1]])
    np.testing.assert_allclose(sampler.log_density(points), exact.logpdf(points[:, 0]), atol=0.2)
    sampler.save(tmp_path / "shift.npz")
    np.testing.assert_array_equal(dsbbench.load(tmp_path / "shift.npz").sample(samples=4000), draws)
