"""The trust-region loss: the size of its steps, and what it learns from values alone."""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussian_models import density, moments, new_run
from scipy import special, stats

import dsbbench
from dsbbench.diffusion.density import log_variance, trust_region
from dsbbench.diffusion.density.methods import DDGS
from dsbbench.diffusion.density.model import Model

LOG_Z, BOUND = 7.0, 0.1
SMALL = {"precondition": "none", "score": False, "steps": 16, "width": 16, "batch": 64}
METHOD = DDGS(loss="trust-region", kl_bound=BOUND, horizon=10, z_share=0, **SMALL)
NORMAL = density(1.5, 0.7, log_z=LOG_Z).problem("density")


@jax.custom_jvp
def blind(z):
    return z


blind.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))
# The right values with a gradient of zero, from which the reverse KL could learn nothing.
PROBLEM = replace(NORMAL, log_density=lambda z: NORMAL.log_density(blind(z)))


def drawn(state, batches=40):
    model = Model.restored(PROBLEM, state, "silu")
    keys = jax.random.split(jax.random.key(1), batches)
    x, log_weights = zip(*(METHOD.draw(model, state, key) for key in keys), strict=True)
    return np.ravel(x), np.ravel(log_weights).astype(float) - LOG_Z


def divergence(log_weights):
    shares = special.softmax(log_weights[np.isfinite(log_weights)].astype(float))
    return special.xlogy(shares, shares * len(shares)).sum()


@pytest.fixture(scope="module")
def training():
    """The trained state, and each step's model, sampler, tempered buffer and power."""
    steps, real = [], trust_region.tempered_buffer

    def watched(model, backward, *others):
        buffer, power, loss = real(model, backward, *others)
        steps.append((model, backward, buffer, float(power)))
        return buffer, power, loss

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trust_region, "tempered_buffer", watched)
        return METHOD.fit(PROBLEM, new_run(100 + 4 * 80 * 64)), steps


def test_it_recovers_a_gaussian_without_the_gradient(training):
    x, log_weights = drawn(training[0])
    # The noise of the draws, and as much again from the training.
    np.testing.assert_allclose(moments(x), [1.5, 0.7], atol=4 * 0.7 * np.sqrt(2 / len(x)))
    weights = np.exp(log_weights)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.1


def test_each_step_aims_as_far_as_the_bound_allows(training):
    steps = training[1]
    assert steps[0][3] < 0.5
    for _, _, buffer, power in steps:
        nats = divergence(np.asarray(buffer.log_weights))
        assert nats <= BOUND + 1e-4
        assert power == 1 or nats > BOUND - 1e-3


def test_each_sampler_stays_within_the_bound_of_the_last(training):
    steps, model = training[1], training[1][0][0]

    @jax.jit
    def log_ratios(old, buffer):
        return buffer.cost - jax.vmap(lambda b: log_variance.path_cost(model, old, b))(buffer)

    # The next step's buffer holds new paths of the sampler that this step made.
    moves = [np.ravel(log_ratios(old[1], new[2])) for old, new in pairwise(steps)]
    assert all(each.mean() < BOUND + 4 * stats.sem(each) for each in moves)
    assert max(each.mean() for each in moves) > BOUND / 4


def test_a_flipped_power_drives_it_away(monkeypatch):
    real = trust_region.tempered_buffer

    def flipped(*arguments):
        buffer, *others = real(*arguments)
        return buffer._replace(log_weights=-buffer.log_weights), *others

    monkeypatch.setattr(trust_region, "tempered_buffer", flipped)
    assert drawn(METHOD.fit(PROBLEM, new_run(100 + 260 * 64)), 5)[0].mean() < 0


def test_z_is_unbiased_with_an_untrained_network(training):
    rng, state, untrained = np.random.default_rng(0), training[0], training[1][0][1]
    spoiled = jax.tree.map(lambda x: x + rng.normal(0, 0.03, x.shape).astype(x.dtype), untrained)
    weights = np.exp(drawn(state | {"backward": spoiled}, 400)[1])
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.1


def test_the_power_for_normal_log_weights_is_known():
    """With an sd of s, the power η moves the law by (η s)² / 2 nats. Lost paths do not count."""
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    power = jax.jit(trust_region.largest_power)
    for sd in (0.1, 3.0, 1e4, 1e12):
        found = power(jnp.asarray(np.append(sd * normal, [-np.inf, np.nan])), BOUND)
        assert found == pytest.approx(min(np.sqrt(2 * BOUND) / sd, 1), rel=0.01)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("ddgs:kl_bound=0.1", "needs loss=trust-region"),
        ("dsb-gs:form=ode,loss=trust-region", "needs form=path"),
    ],
)
def test_options_that_do_not_go_with_it_are_refused(method, cause):
    with pytest.raises(dsbbench.InputError, match=cause):
        dsbbench.sample("funnel", method, 1e4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pis", "dsb-gs"])
def test_the_other_samplers_take_it(name):
    method = f"{name}:loss=trust-region,precondition=none,score=false,width=16"
    draws = dsbbench.sample(density(1.5, 0.7, log_z=LOG_Z), method, 60_000)
    np.testing.assert_allclose(moments(draws), [1.5, 0.7], atol=4 * 0.7 * np.sqrt(2 / len(draws)))
    assert abs(draws.info["log_z"] - LOG_Z) < 4 / draws.info["ess"] ** 0.5
