"""The samplers that learn from particles, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsbbench
from dsbbench.core.problem import Particles
from dsbbench.diffusion.density.buffered import ddgs_buffer, flow_is, pair_network
from dsbbench.diffusion.density.buffered.buffer import BLOCK
from dsbbench.diffusion.density.buffered.frames import Framed
from dsbbench.diffusion.density.buffered.marginals import Marginals
from dsbbench.diffusion.training import Schedule

# The rows here are not whitened, as a fit's would be, and so the diffusion takes more steps.
SAMPLERS = {"ddgs-buffer": ddgs_buffer.DDGSBuffer(steps=48), "flow-is": flow_is.FlowIS()}
both = pytest.mark.parametrize("name", SAMPLERS)
CORRELATION = 0.8
NORMAL = stats.multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]])
ONE_COMPONENT = np.zeros(BLOCK, np.int32)
KEY = jax.random.key(0)


def normal_rows(count=4096, seed=0):
    z = NORMAL.rvs(count, random_state=seed)
    fields = z, NORMAL.logpdf(z), -z @ np.linalg.inv(NORMAL.cov)
    return Framed(np.zeros(count, np.int32), *(each.astype(np.float32) for each in fields))


def law_after(name, updates):
    sampler, rows = SAMPLERS[name], normal_rows()
    schedule = Schedule(updates, sampler.learning_rate)
    return sampler.trained(sampler.untrained(rows, 1, None, KEY), rows, KEY, schedule)


def random_law(name):
    """An untrained network that does something, over marginals that are not the target's."""
    law, rng = law_after(name, 0), np.random.default_rng(1)
    network = jax.tree.map(
        lambda x: x + rng.normal(0, 0.01, x.shape).astype(x.dtype), law["network"]
    )
    skewed = rng.gamma(4, 0.6, (4000, 2)) * rng.choice([-0.5, 0.7], (4000, 2))
    return law | {"network": network, "marginals": tuple(Marginals.of(skewed))}


def draws_of(propose, law, blocks):
    parts = [propose(law, ONE_COMPONENT, key) for key in jax.random.split(KEY, blocks)]
    z, log_density = (np.concatenate(each, dtype=float) for each in zip(*parts, strict=True))
    return z, np.exp(NORMAL.logpdf(z) - log_density)


def errors_from_one(weights):
    return abs(weights.mean() - 1) / stats.sem(weights)


def errors_from_the_normal(z):
    """The worst of its means, variances and correlation, in standard errors."""
    white = z @ np.linalg.inv(np.linalg.cholesky(NORMAL.cov)).T
    terms = np.column_stack([white, white**2 - 1, white.prod(axis=1)])
    return np.max(np.abs(terms.mean(axis=0)) / stats.sem(terms))


@both
def test_z_is_unbiased_with_an_untrained_network(name):
    z, weights = draws_of(SAMPLERS[name].propose, random_law(name), 200)
    assert errors_from_the_normal(z) > 20
    assert errors_from_one(weights) < 4
    assert stats.sem(weights) < 0.02


@both
def test_training_recovers_a_correlated_normal_and_weighs_its_exact_draws(name):
    sampler, law, rows = SAMPLERS[name], law_after(name, 600), normal_rows(BLOCK, seed=5)
    z, weights = draws_of(sampler.propose, law, 8)
    assert errors_from_the_normal(z) < 4
    assert errors_from_one(weights) < 4
    log_weights = rows.height - np.asarray(sampler.recall(law, rows.component, rows.z, KEY))
    assert errors_from_one(np.exp(-log_weights)) < 4
    # The coordinates' own laws alone are 0.51 nats from the target.
    assert log_weights.mean() < 0.15


def test_a_training_that_held_out_rows_refute_is_dropped():
    sampler, rows = SAMPLERS["ddgs-buffer"], normal_rows()
    mirror = np.where(np.arange(len(rows.z))[:, None] < 3584, [1, -1], 1).astype(np.float32)
    misled = rows._replace(z=mirror * rows.z, slope=mirror * rows.slope)
    law = sampler.trained(sampler.untrained(rows, 1, None, KEY), misled, KEY, Schedule(600, 6e-3))
    assert not np.any(law["network"]["output"])


@pytest.mark.parametrize("system", [Particles(4, 2, centred=True), Particles(3, 3, centred=False)])
def test_the_pair_networks_score_turns_and_relabels_with_the_particles(system):
    rng = np.random.default_rng(0)
    network = jax.tree.map(
        lambda x: x + rng.normal(0, 0.3, x.shape).astype(x.dtype),
        pair_network.init_pair_network(KEY, 8),
    )

    def score(z):
        return pair_network.pair_network(network, system, z[None, None], jnp.ones(1) / 3)[0][0, 0]

    @jax.jit
    def both_orders(z):
        return score(system.shuffled(KEY, z)), system.shuffled(KEY, score(z)), score(z)

    after, before, plain = both_orders(rng.standard_normal(len(system.basis) * system.space))
    np.testing.assert_allclose(after, before, atol=1e-3)
    assert np.abs(after - plain).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "budget", "least"), [("dw4", 1e5, 1000), ("rosenbrock:variant=3", 1e6, 200)]
)
def test_thin_sets_are_learned(target, budget, least):
    target = dsbbench.get_target(target)
    draws = dsbbench.sample(target, "ddgs-buffer", budget, seed=200)
    assert dsbbench.score(draws, target, metrics=["worth"])["worth"] > least
    assert abs(draws.info["log_z"] - target.log_z) < 4 * draws.info["log_z_se"]


@pytest.mark.slow
def test_a_flow_falls_back_on_its_likelihood_when_the_slopes_mislead():
    sampler, rows = SAMPLERS["flow-is"], normal_rows()
    law = sampler.untrained(rows, 1, None, KEY)
    law = sampler.trained(law, rows._replace(slope=30 * rows.slope), KEY, Schedule(600, 3e-3))
    z, _ = draws_of(sampler.propose, law, 2)
    assert errors_from_the_normal(z) < 4


def test_a_flipped_score_loses_the_normal(monkeypatch):
    law, network = law_after("ddgs-buffer", 600), ddgs_buffer.score_network

    def flipped(*arguments):
        score, curve = network(*arguments)
        return -score, curve

    monkeypatch.setattr(ddgs_buffer, "score_network", flipped)
    z, _ = draws_of(jax.jit(ddgs_buffer._denoise.__wrapped__), law, 8)
    assert errors_from_the_normal(z) > 20


def test_a_flipped_determinant_biases_the_flow(monkeypatch):
    law, forward = law_after("flow-is", 600), flow_is.bijections.Scan.transform_and_log_det

    def flipped(*arguments):
        z, log_det = forward(*arguments)
        return z, -log_det

    monkeypatch.setattr(flow_is.bijections.Scan, "transform_and_log_det", flipped)
    propose = jax.jit(lambda *arguments: flow_is._draw.__wrapped__(law, *arguments))
    _, weights = draws_of(lambda _, *arguments: propose(*arguments), law, 8)
    assert errors_from_one(weights) > 20


@pytest.mark.parametrize("name", ["ddgs-buffer", pytest.param("flow-is", marks=pytest.mark.slow)])
def test_raw_draws_recover_a_normal_and_a_saved_sampler_repeats_them(name, tmp_path):
    def log_density(x):
        return 3 + jax.scipy.stats.multivariate_normal.logpdf(
            (x - 2) / 0.5, NORMAL.mean, NORMAL.cov
        )

    target = dsbbench.DensityTarget("normal", 2, log_density)
    fitted = dsbbench.fit(target, f"{name}:precondition=none,weighted=false", 40_000)
    fitted.save(tmp_path / "sampler.npz")
    draws = dsbbench.load(tmp_path / "sampler.npz", target).sample(samples=4000)
    np.testing.assert_array_equal(draws.values, fitted.sample(samples=4000).values)
    assert errors_from_the_normal((draws.values - 2) / 0.5) < 4
    assert draws.info["ess"] > 3600
    assert abs(draws.info["log_z"] - 3 - np.log(0.25)) < 4 * np.sqrt(1 / 3600 - 1 / 4000)


def test_particles_back_an_untrained_law():
    def log_density(x):
        return 3 + jax.scipy.stats.multivariate_normal.logpdf(x, NORMAL.mean, NORMAL.cov)

    target = dsbbench.DensityTarget("normal", 2, log_density)
    draws = dsbbench.sample(target, "ddgs-buffer:precondition=none,rounds=1,updates=0", 44_000)
    assert any("share_of_own_draws" in row for row in draws.diagnostics)
    assert errors_from_the_normal(draws.values) < 4
    assert abs(draws.info["log_z"] - 3) < 4 * draws.info["log_z_se"] < 0.1


@pytest.mark.slow
@both
def test_wells_keep_their_weights_when_the_target_is_rotated(name):
    wells = dsbbench.get_target("many-well:dim=12,variant=2")
    rotation = stats.special_ortho_group.rvs(12, random_state=3)
    rotated = dsbbench.DensityTarget(
        "rotated", 12, lambda x: wells.log_density(jnp.asarray(rotation, x.dtype) @ x)
    )
    draws = dsbbench.sample(rotated, name, 500_000, seed=100)
    exact = np.mean(np.asarray(wells.reference().fresh(KEY, 100_000))[:, ::2] > 0, axis=0)
    shares = np.mean((draws.raw @ rotation.T)[:, ::2] > 0, axis=0)
    assert np.max(np.abs(shares - exact) / np.sqrt(exact * (1 - exact) / 2000)) < 5
    assert abs(draws.info["log_z"] - wells.log_z) < 0.04
