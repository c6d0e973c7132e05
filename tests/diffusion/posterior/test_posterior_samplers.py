"""DDPS, DSB-PS and their variants against linear-Gaussian answers."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import ipf_iterates, model, moments, new_run, sinkhorn_correlation

import dsbbench
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import ddps, dsb_ps, settings
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.methods import DSBPS
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    Fitting,
    HeldOut,
    Objective,
)
from dsbbench.metrics.scoring import score_draws

DRAWS = 8000
OTHER = (-1.0, 1.5, 1.0, (0.5, -2.0))


def iterates(target, budget=20_000, **options):
    method = DSBPS(precondition="none", **({"updates": 400, "steps": 32} | options))
    problem = replace(target.problem("simulator"), observation=None)
    run = new_run(budget)
    return method, list(method.iterates(method.start(problem, run), run))


@pytest.mark.parametrize(
    ("setting", "horizon", "matching"),
    [
        ((), 0.5, "averaged"),
        pytest.param(OTHER, 1.0, "averaged", marks=pytest.mark.slow),
        pytest.param((), 0.5, "increments", marks=pytest.mark.slow),
    ],
)
def test_bridge_follows_the_gaussian_iterates(setting, horizon, matching):
    linear = model(*setting)
    method, states = iterates(linear.target, horizon=horizon, rounds=4, matching=matching)
    for y in linear.observations:
        found = [moments(method.draw(x, np.array([y]), DRAWS, jax.random.key(1))) for x in states]
        np.testing.assert_allclose(found, ipf_iterates(linear.posterior(y), horizon, 4), atol=0.05)


def test_a_late_round_keeps_a_gain_too_slight_for_held_out_rows_to_show():
    rng = np.random.default_rng(0)
    rows = as_float(0.03 + rng.standard_normal(BLOCK))
    held = as_float(np.tile(rng.permutation([-1.0, 1.0] * 100), 21)[:HELD_OUT] + 0.03)
    held_out = HeldOut(held, None, np.arange(HELD_OUT) % 200)
    objective, first = Objective(squared_errors, 1024), Effort(4000, stop_early=False)

    def trained(effort):
        fitting = Fitting(objective, {"mean": as_float(0)}, held_out, effort, jax.random.key(0))
        while not fitting.converged:
            fitting.update(rows)
        return fitting.result()

    guarded, late = trained(first), trained(settings.half_round(first))
    assert guarded.params["mean"] == 0
    assert abs(late.params["mean"] - 0.03) < 3 / BLOCK**0.5


def test_paths_that_run_away_are_held_near_the_data(monkeypatch):
    x = as_float(np.random.default_rng(0).standard_normal((500, 2)) * [1, 100])
    data = Coupling.of(x, x, 50, located=False)
    monkeypatch.setattr(ddps, "simulate", lambda _, starts, *rest: starts**31)
    ends = dsb_ps.from_noise(None, data, new_run(1)).rows(0.0)
    usual = np.abs(ends.near) < 1
    np.testing.assert_array_equal(ends.far[usual], ends.near[usual] ** 31)
    np.testing.assert_allclose(np.abs(ends.far).max(axis=0), [10, 2 * np.abs(x[:, 1]).max()])


def squared_errors(params, fixed, rows, draws):
    return (rows - params["mean"]) ** 2


@pytest.mark.slow
def test_ten_rounds_without_a_preconditioner_find_the_means_of_bod():
    target = dsbbench.get_target("bod")
    method = "dsb-ps:precondition=none,horizon=0.5,rounds=10"
    draws = dsbbench.sample(target, method, 100_000, seed=101, samples=10_000, observation=2)
    np.testing.assert_allclose(
        np.mean(draws, axis=0), target.reference(2).draws.mean(axis=0), atol=0.03
    )


@pytest.mark.slow
def test_converged_bridge_is_the_entropic_transport_plan():
    method, states = iterates(model().target, horizon=0.5, rounds=6)
    _, view, law = method._at(states[-1], [3.0])
    rng = np.random.default_rng(0)
    starts = rng.standard_normal((DRAWS, 1))
    ends = ddps.simulate(law.ode.backward, starts, view.contexts(DRAWS), 32, "heun", rng)
    expected = sinkhorn_correlation(model().posterior(3.0), 0.5)
    found = np.corrcoef(starts[:, 0], ends[:, 0])[0, 1]
    assert abs(found - expected) < 4 * (1 - expected**2) / DRAWS**0.5


@pytest.mark.parametrize(
    "method",
    [
        "ddps:updates=400",
        "ddps:updates=400,dynamics=ode",
        "ddps:updates=400,precondition=none,integrator=exponential,steps=400",
        pytest.param("dsb-ps:updates=400,rounds=2", marks=pytest.mark.slow),
        pytest.param("npe:updates=400", marks=pytest.mark.slow),
        "ddps-sequential:updates=400,stages=2",
        "flow-matching:updates=400",
        "bridge-matching:updates=400",
        "guided:updates=400",
    ],
)
def test_sampler_recovers_a_gaussian(method):
    draws, exact = dsbbench.sample(model().target, method, 20_000), model().posterior(3.0)
    # The draws' own error, and that of a fit to the simulations near this observation.
    error = exact.std() * np.sqrt(1 / len(draws) + 1 / 5000)
    np.testing.assert_allclose(moments(draws), [exact.mean(), exact.std()], atol=4 * error)
    (chosen,) = (row["settings"] for row in draws.diagnostics if "settings" in row)
    assert '"updates": 400' in json.dumps(chosen)


def test_guidance_pays_for_the_likelihood_and_only_the_point_form_is_overconfident():
    exact = model().posterior(3.0)
    point, cloud = (
        dsbbench.sample(
            model().target, f"guided:updates=400,likelihood={kind}", budget, samples=500
        )
        for kind, budget in (("point", 64_000), ("monte-carlo", 2_000_000))
    )
    assert point.info["evaluations"] == 64_000
    error = exact.std() / 500**0.5
    np.testing.assert_allclose(moments(cloud), [exact.mean(), exact.std()], atol=4 * error)
    assert abs(np.mean(point) - exact.mean()) < 0.3
    assert np.std(point) < exact.std() - 3 * error / 2**0.5


def test_flow_density_is_the_gaussians():
    fitted = dsbbench.fit(model().target, "ddps:updates=400,precondition=none,horizon=12", 20_000)
    exact = model().posterior(2.5)
    x = exact.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    np.testing.assert_allclose(fitted.log_density(x[:, None], y=[2.5]), exact.logpdf(x), atol=0.06)


@pytest.mark.slow
def test_bridge_mends_a_short_horizon_on_a_posterior_with_two_modes():
    target = dsbbench.SimulatorTarget(
        "folded",
        dist.Normal(np.array([2.0]), 1.0),
        lambda key, x: jnp.abs(x - 2) + 0.2 * jax.random.normal(key, (1,)),
        [1.0],
    )
    # Given its side, x − 2 is normal, six sd from the fold.
    law = dist.Normal(1 / 1.04, (0.04 / 1.04) ** 0.5)

    def exact(key, n):
        return 2 + law.sample(key, (n, 1)) * jax.random.rademacher(
            jax.random.fold_in(key, 1), (n, 1)
        )

    reference = dsbbench.DensityTarget("answer", 1, jnp.sum, sample=exact).reference()
    method, states = iterates(target, horizon=0.5, rounds=5, updates=2000)
    first, last = (method.draw(states[i], np.ones(1), 2000, jax.random.key(0)) for i in (0, -1))
    floor, first, last = (
        score_draws(draws, None, reference, "mmd")["mmd"]
        for draws in (exact(jax.random.key(1), 2000), first, last)
    )
    assert last - floor < (first - floor) / 2


def test_failed_simulations_are_paid_for_and_conditioned_on():
    def simulate(key, x):
        return jnp.where(x < 0, jnp.nan, jax.random.normal(key, (1,)))

    target = dsbbench.SimulatorTarget("half", dist.Normal(np.zeros(1), 1.0), simulate, [0.0])
    draws = dsbbench.sample(target, "ddps:updates=400", 10_000)
    assert draws.info["simulations"] == 10_000
    assert "were not finite" in draws.notes[0]
    assert abs(np.mean(draws) - np.sqrt(2 / np.pi)) < 4 * 0.6 * np.sqrt(1 / 2000 + 1 / 5000)


def test_an_observation_far_outside_the_simulations_is_flagged():
    fitted = dsbbench.fit(model().target, "ddps:updates=400", 1000)
    assert not fitted.sample(y=[2.0], samples=7).notes
    assert "far outside" in fitted.sample(y=[40.0], samples=7).notes[0]


@pytest.mark.parametrize(("noise", "rows", "strong"), [(1.0, 1500, True), (0.02, 8000, False)])
def test_weight_decay_is_strong_only_for_data_that_are_overfitted(noise, rows, strong):
    rng, effort = np.random.default_rng(0), Effort(3000, stop_early=True)
    y = rng.standard_normal((rows, 6))
    x = 2 * np.abs(y[:, :1]) + noise * rng.standard_normal((rows, 1))
    given, run = (x, y, rows // 3, True), new_run(1)
    _, chosen = ConditionalGaussian.linear(*given).trained(*given, effort, run)
    assert (chosen.weight_decay > effort.weight_decay) == strong


@pytest.mark.slow
def test_a_batch_of_observations_has_each_ones_own_frame():
    def simulate(key, x):
        noise = jnp.exp(x[0] - 100) * jax.random.normal(key, (2,)) / 100
        return jnp.array([x[0], x[0] + 1e3 * x[1]]) + noise

    prior = dist.Normal(np.array([100.0, 0.0]), np.array([1.0, 1e-3]))
    problem = dsbbench.SimulatorTarget("far", prior, simulate, [100.0, 100.0]).problem("simulator")
    data = DSBPS(updates=750).start(problem, new_run(2000))
    conditioner, y = data.conditioner, data.simulated[1]
    views = [conditioner.view(row, 2) for row in y[:5]]
    for view, location, basis, context in zip(
        views, *conditioner.frames(y[:5], views[0]), strict=True
    ):
        np.testing.assert_allclose(view.to_working(location + basis), np.eye(2), atol=1e-3)
        np.testing.assert_allclose(context, view.context, atol=1e-4)
