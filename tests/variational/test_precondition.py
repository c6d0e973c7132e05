"""The variational fits that every family may start from."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import new_run
from scipy.spatial.distance import cdist

import dsbbench
from dsbbench.core.problem import DensityProblem, Law
from dsbbench.variational import mode_search, precondition
from dsbbench.variational.fits import Fits
from dsbbench.variational.gaussians import Gaussian, Mixture
from dsbbench.variational.natural_gradient import climb, make_plan
from dsbbench.variational.summits import Summits


def test_a_full_fit_of_a_gaussian_is_exact_within_its_allowance():
    mean, root = np.array([30.0, -2.0, 0.0]), np.array([[2, 0, 0], [0.9, 0.1, 0], [0, 0.5, 0.01]])
    inverse = np.linalg.inv(root)
    target = dsbbench.DensityTarget("tilted", 3, lambda x: -((inverse @ (x - mean)) ** 2).sum() / 2)
    run = new_run(5000)
    fit = precondition.fit_gaussian(target.problem("density"), run, "full", 3000)
    assert run.remaining >= 2000
    np.testing.assert_allclose(inverse @ (fit.mean - mean), 0, atol=0.02)
    np.testing.assert_allclose(inverse @ fit.scale, np.eye(3), atol=0.02)


@pytest.mark.parametrize(("name", "modes"), [("bimodal", 2), ("gmm40", 40)])
def test_the_automatic_fit_holds_every_mode_at_its_weight(name, modes):
    target = dsbbench.get_target(name)
    fit = precondition.fit_mixture(target.problem("density"), new_run(10**6), 10**6).mixture
    parts = target.reference().modes
    draws = np.asarray(jax.jit(lambda key: fit.sample(key, 40_000))(jax.random.key(0)))
    found = np.bincount(parts.assign(draws) + 1, minlength=modes + 1)[1:] / len(draws)
    np.testing.assert_allclose(found, parts.weights, rtol=0.3)


def test_a_scout_that_straddles_two_modes_hides_neither(monkeypatch):
    """Its noisy ELBO lies between the modes' own, and no barrier parts it from either."""
    straddler = Fits(np.zeros((1, 2)), np.full((1, 2), 3.0)), np.array([-0.9])
    monkeypatch.setattr(mode_search, "_from_afar", lambda *_: straddler)
    problem = dsbbench.get_target("bimodal").problem("density")
    means = mode_search.survey(problem, new_run(15_000), 15_000, 100).modes.mean
    assert cdist(np.full((2, 2), 5 / 2**0.5) * [[1], [-1]], means).min(axis=1).max() < 0.1


def test_a_large_full_fit_recovers_from_a_start_that_is_too_wide():
    """For exp(5x − eˣ) in each coordinate, the best Gaussian has variance 1/5."""
    dim, initial = 100, dist.Normal(np.zeros(100), 16.0).to_event(1)
    target = dsbbench.DensityTarget(
        "counts", dim, lambda x: jnp.sum(5 * x - jnp.exp(x)), initial=initial
    )
    least = precondition.least_evaluations(dim, "full")
    fit = precondition.fit_gaussian(target.problem("density"), new_run(least), "full", least)
    np.testing.assert_allclose(fit.mean, np.log(5) - 0.1, atol=0.1)
    np.testing.assert_allclose(np.sum(fit.scale**2, axis=1), 0.2, rtol=0.25)


def test_a_large_full_fit_does_not_collapse_on_a_start_mostly_off_the_support():
    def log_density(x):
        return jnp.where((x[:8] > 0).all(), -jnp.sum(x**2) / 2, -jnp.inf)

    problem = DensityProblem(65, log_density, Law.normal(65, scale=2.0))
    fit = precondition.fit_gaussian(problem, new_run(5000), "full", 5000)
    assert fit.log_det / 65 > np.log(0.05)


def test_the_search_finds_both_phases_of_a_stiff_field_and_their_correlations():
    target, run = dsbbench.get_target("phi4:dim=70,variant=1"), new_run(150_000)
    fit = precondition.fit_mixture(target.problem("density"), run, 150_000)
    draws = np.asarray(jax.jit(lambda key: fit.mixture.sample(key, 4000))(jax.random.key(0)))
    # A diagonal fit's bonds would be stretched, and its weights would follow its noise.
    energy = target.reference().features.scored["energy_ks"]
    assert energy(draws).mean() == pytest.approx(energy(target.reference().draws).mean(), abs=1)
    upper = target.reference().modes.weights[1]
    assert np.mean(draws.mean(axis=1) > 0) == pytest.approx(upper, abs=0.05)
    assert not fit.unimodal


@pytest.mark.parametrize(("name", "ridge"), [("rosenbrock", True), ("product-mixture", False)])
def test_a_curved_ridge_is_told_from_many_modes(name, ridge):
    problem = dsbbench.get_target(f"{name}:variant=1").problem("density")
    fit = precondition.fit_mixture(problem, new_run(100_000), 100_000)
    assert (fit.covers, fit.unimodal) == (True, ridge)


@pytest.mark.parametrize(
    ("name", "modes", "evaluations"), [("gmm40", 40, 12_000), ("student-mixture", 10, 30_000)]
)
def test_every_mode_is_listed_in_fifty_dimensions(name, modes, evaluations):
    target = dsbbench.get_target(f"{name}:dim=50,variant=1")
    fit = precondition.fit_mixture(target.problem("density"), new_run(evaluations), evaluations)
    assert not fit.covers
    parts = target.reference().modes.assign(fit.mixture.parts.mean[: fit.mixture.size])
    assert sorted(parts) == list(range(modes))


@pytest.fixture(scope="module")
def turned_modes():
    """Six unequal and correlated modes, in coordinates of very different units."""
    rng, units = np.random.default_rng(100), np.geomspace(0.01, 100, 24)
    centres, weights = rng.uniform(-20, 20, (6, 24)), np.arange(1, 7) / 21
    turn, sds = np.linalg.qr(rng.normal(size=(24, 24)))[0], np.exp(rng.uniform(-1, 1, (6, 24)))

    def log_density(x):
        squares = jnp.sum(((x / units - centres) @ turn / sds) ** 2, axis=1)
        return jax.nn.logsumexp(np.log(weights) - np.log(sds).sum(axis=1) - squares / 2)

    return DensityProblem(24, log_density, Law.normal(24, 0.0, 20 * units)), centres, units, weights


def test_turned_and_rescaled_modes_get_their_weights(turned_modes):
    problem, centres, units, weights = turned_modes
    fit = precondition.fit_mixture(problem, new_run(30_000), 30_000).mixture
    distances = cdist(centres, fit.parts.mean[: fit.size] / units)
    assert fit.size == 6
    assert distances.min(axis=1).max() < 0.1
    np.testing.assert_allclose(
        np.exp(fit.log_weights[distances.argmin(axis=1)]), weights, rtol=0.05
    )


def test_the_fit_keeps_to_any_allowance(turned_modes):
    for seed, allowance in enumerate(np.geomspace(60, 6000, 14).astype(int).tolist()):
        run = new_run(2 * allowance, seed)
        fit = precondition.fit_mixture(turned_modes[0], run, allowance).mixture
        assert run.remaining >= allowance
        assert all(np.isfinite(field).all() for field in fit.parts)


def test_modes_that_are_found_again_but_do_not_fit_in_a_list_are_covered():
    problem = dsbbench.get_target("many-well:dim=16,variant=1").problem("density")
    assert precondition.fit_mixture(problem, new_run(50_000), 50_000).covers


@pytest.mark.parametrize("scale", [np.array([0.5, 2.0]), np.array([[0.5, 0.0], [1.0, 2.0]])])
def test_log_ratios_at_draws_of_a_mixture(scale):
    """The mean of γ/ν is Z, which needs both ν's draws and its density to be right."""
    parts = [Gaussian.of([x, 0.0], (1 + x / 10) * scale) for x in (-1.0, 0.0, 6.0)]
    fit = Mixture.of(parts, np.log([0.2, 0.3, 0.5]))
    law = Mixture.of(parts, np.log([0.5, 0.3, 0.2]))
    problem, run = DensityProblem(2, law.log_prob, Law.normal(2)), new_run(4096)
    ratios = np.exp(precondition.log_ratios_at_draws(problem, run, fit, 4096))
    assert run.remaining == 0
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 64 < 0.06


@cache
def _volatility():
    return dsbbench.get_target("volatility")


def _nats_short(target, evaluations, seed):
    """How far the automatic fit's ELBO is below log Z."""
    problem, run = target.problem("density"), new_run(evaluations + 200, seed)
    fit = precondition.fit_mixture(problem, run, evaluations).mixture
    return (
        target.reference().log_z - precondition.log_ratios_at_draws(problem, run, fit, 200).mean()
    )


@pytest.mark.parametrize(("evaluations", "seeds", "nats"), [(5000, 8, 6), (250_000, 1, 3)])
def test_slow_scouts_in_a_funnel_do_not_spoil_the_fit(evaluations, seeds, nats):
    """Now and then the best is in the neck. The best Gaussian of all is two nats short."""
    for seed in range(100, 100 + seeds):
        assert 0 < _nats_short(_volatility(), evaluations, seed) < nats


@pytest.mark.slow
def test_the_fit_reaches_a_funnels_mass_on_every_seed():
    assert max(_nats_short(_volatility(), 25_000, seed) for seed in range(1000, 1200)) < 4


@pytest.mark.parametrize("full", [False, True])
def test_rounding_in_a_funnels_neck_does_not_pass_for_mass(full):
    """The density is normalised, so no ELBO is above 0. But draws this near 1 round to 1."""

    def log_density(x):
        return (
            dist.Normal(0, 2).log_prob(x[0]) + dist.Normal(1, jnp.exp(x[0])).log_prob(x[1:]).sum()
        )

    neck = Fits(np.array([[-25.0, *[1.0] * 10]]), np.array([[0.1, *[1e-10] * 10]]))
    problem, plan = DensityProblem(11, log_density, Law.normal(11)), make_plan(30, 5, 20, 0)
    neck = neck.dense() if full else neck
    assert climb(problem, new_run(2000), np.random.default_rng(100), neck, plan)[1] < 0


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seed"), [("dsb-gs", 4), ("asbs", 1)])
def test_samplers_get_log_z_where_a_climb_ends_deep_in_a_neck(method, seed):
    target = dsbbench.get_target("brownian")
    draws = dsbbench.sample(target, f"{method}:weighted=true", 10**6, seed=seed)
    assert draws.info["log_z"] == pytest.approx(target.reference().log_z, abs=0.15)


def _plant_scouts(monkeypatch, means, elbos):
    """Every climb ends at the first mean, and these are the only scouts."""
    means = np.array(means, float)
    summits = Summits(means[:1], np.zeros(1), np.ones((1, 2)), np.array([32]))
    scouts = Fits(means, np.full(means.shape, 0.1)).dense(), np.array(elbos, float), 1
    monkeypatch.setattr(mode_search, "find_summits", lambda *_: summits)
    monkeypatch.setattr(mode_search, "_send_scouts", lambda *_: scouts)


def _with_bumps(log_height):
    """N(0, I), and a narrow bump of this log mass at each of (8, ±8)."""
    parts = [Gaussian.of([8.0, y], np.full(2, 0.1)) for y in (-8.0, 8.0)]
    bumps, bulk = Mixture.of(parts), Gaussian.of(np.zeros(2), np.ones(2))
    law = Mixture.of([bulk])

    def log_density(x):
        return jnp.logaddexp(law.log_prob(x), log_height + np.log(2) + bumps.log_prob(x))

    return DensityProblem(2, log_density, Law.normal(2))


def test_scouts_that_all_missed_the_mass_are_not_taken_for_modes(monkeypatch):
    _plant_scouts(monkeypatch, [[8, -8], [8, 8]], [-20, -20])
    found = mode_search.survey(_with_bumps(-20), new_run(5000), 5000, 100)
    np.testing.assert_allclose(found.modes.mean, [[0, 0]], atol=0.1)


def test_a_heavy_mode_that_no_climb_reached_is_kept(monkeypatch):
    _plant_scouts(monkeypatch, [[8, -8], [8, 8]], [20, 20])
    found = mode_search.survey(_with_bumps(20), new_run(5000), 5000, 100)
    assert sorted(found.modes.mean[:, 1]) == pytest.approx([-8, 8], abs=0.01)
