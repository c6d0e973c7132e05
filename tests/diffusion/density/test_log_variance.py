"""The log-variance loss: its weights, its gradient, its ledger and what it learns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussian_models import density, moments, new_run
from jax.flatten_util import ravel_pytree

import dsbbench
from dsbbench.diffusion.density import log_variance, settings
from dsbbench.diffusion.density.methods import DDGS
from dsbbench.diffusion.density.start import fitted_start
from dsbbench.diffusion.sde import Chain
from dsbbench.harness.measuring.counting import with_counter

SMALL = {"precondition": "none", "score": True, "steps": 4, "width": 8, "batch": 64, "z_share": 0}


@pytest.fixture(scope="module")
def stored():
    """A model, a random control, and an exploring batch of its paths."""
    start = fitted_start(DDGS(**SMALL), density(0.4, 0.7).problem("density"), new_run(10_000), 1)
    model = start.model(Chain.stationary(6, 4), "silu", 64)
    untrained = model.new_control(jax.random.key(0), 8, score=True, learn_noise=True)
    rng = np.random.default_rng(0)
    backward = jax.tree.map(lambda x: x + rng.normal(0, 0.1, x.shape).astype("f"), untrained)
    collect = jax.jit(lambda key: log_variance.collect(model, backward, None, key, 0.5))
    return model, backward, collect(jax.random.key(0))


def test_an_exploring_path_is_weighed_by_the_samplers_own_density(stored):
    model, _, batch = stored
    chain = model.chain
    end = chain.decay[-1] * batch.states[-1] + np.sqrt(chain.variance[-1]) * batch.strides[-1]
    log_phi = model.log_phi(batch.chosen, end)
    np.testing.assert_allclose(batch.log_weights + batch.cost, log_phi, atol=1e-3)
    assert abs(np.std(batch.states[0]) - 1.5) < 4 * 1.5 / np.sqrt(2 * model.batch)


def test_without_outliers_the_gradient_is_the_variances(stored):
    model, backward, batch = stored
    batch = batch._replace(log_weights=jnp.linspace(-1, 1, model.batch))

    def half_variance(params):
        cost = log_variance.path_cost(model, params, batch)
        return jnp.var(batch.log_weights + batch.cost - cost) / 2

    found = jax.jit(jax.grad(lambda params: log_variance.spread(params, model, batch)))(backward)
    expected = ravel_pytree(jax.jit(jax.grad(half_variance))(backward))[0]
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(ravel_pytree(found)[0], expected, atol=1e-5)


def test_a_path_that_has_become_far_less_likely_is_pushed_no_further(stored):
    model, backward, batch = stored
    signs = np.resize([-1.0, 1.0], model.batch)
    far = batch._replace(log_weights=21 * signs, cost=batch.cost - 20 * signs)
    slope = jax.jit(jax.grad(lambda params: log_variance.spread(params, model, far)))(backward)
    assert not np.any(ravel_pytree(slope)[0])


def test_a_components_offset_is_not_variance():
    gaps, minority = np.linspace(-0.1, 0.1, 20), np.arange(20) % 4 == 0
    chosen = np.eye(4)[minority.astype(int)]
    moved = gaps + 9 * minority
    np.testing.assert_allclose(
        moved - log_variance.centres(moved, chosen),
        gaps - log_variance.centres(gaps, chosen),
        atol=1e-5,
    )


def test_the_flows_bridge_refuses_it():
    with pytest.raises(dsbbench.InputError, match="needs form=path"):
        dsbbench.sample("funnel", "dsb-gs:form=ode,loss=log-variance", 1e4)


def test_many_draws_leave_paths_to_train_on():
    run = new_run(7_100_000, samples=150_000)
    problem = density(0.4, 0.7).problem("density")
    start = fitted_start(DDGS(**SMALL), problem, run, 1)._replace(covers=True)
    plan = settings.for_ddgs(DDGS(), start, run)
    assert plan.loss == "log-variance"
    assert 0 < plan.batches * plan.batch <= run.remaining // plan.path_cost - run.samples


def test_replays_cost_no_evaluation():
    calls, run = [], new_run(3000)
    problem = with_counter(density(0.4, 0.7).problem("density"), calls.append)
    DDGS(loss="log-variance", **SMALL).fit(problem, run)
    assert sum(calls) == 3000 - run.remaining > 2000


def test_it_recovers_a_gaussian_far_from_its_reference():
    method = "ddgs:loss=log-variance,precondition=none,score=true,steps=32,width=16,horizon=10"
    draws = dsbbench.sample(density(1.5, 0.7, log_z=7.0), method, 600_000, samples=2000)
    np.testing.assert_allclose(moments(draws), [1.5, 0.7], atol=4 * 0.7 / 2000**0.5)
    assert 7 - 0.1 < draws.info["elbo"] < draws.info["log_z"] < 7.03


@pytest.mark.slow
def test_by_default_it_weighs_modes_that_are_too_many_to_list():
    """The right wells hold 84% of the mass. The reverse KL leaves them near half."""
    draws = dsbbench.sample("many-well:dim=24", "ddgs", 1e6)
    assert draws.diagnostics[0]["settings"]["loss"] == "log-variance"
    assert 0.75 < np.mean(draws.values[:, ::2] > 0) < 0.95
