"""The weighted answer from all paths, the raw draws beside it, and the weights of reverse paths."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from gaussian_models import density, new_run
from scipy import stats

import dsbbench
from dsbbench.diffusion.density.correction import reweighed
from dsbbench.diffusion.density.methods import DDGS, DSBGS, PIS
from dsbbench.diffusion.density.model import Model
from dsbbench.harness.single import checked_trial

LAW, LOG_Z = stats.norm(0.4, 0.7), 7.0
SMALL = {"precondition": "none", "score": True, "steps": 4, "width": 16, "z_share": 0}


def spoiled(state, scale):
    """The state with its networks replaced by noise of this size."""
    rng = np.random.default_rng(0)

    def noise(leaf):
        return rng.normal(0, scale, leaf.shape).astype(leaf.dtype)

    return state | {x: jax.tree.map(noise, state[x]) for x in ("backward", "forward") if x in state}


@pytest.mark.parametrize(
    "method",
    [DDGS(**SMALL), PIS(**SMALL), DSBGS(rounds=2, **SMALL), DDGS(integrator="euler", **SMALL)],
    ids=["ddgs", "pis", "dsb-gs", "euler"],
)
def test_z_is_unbiased_whatever_the_network_and_reverse_paths_agree(method):
    problem = density(0.4, 0.7, log_z=LOG_Z).problem("density")
    state = spoiled(method.fit(problem, new_run(2000)), 0.1)
    if "forward" in state:
        # Forward kernels far from the noising process, so that a slip in their term shows.
        state["forward"] = spoiled(state, 0.4)["forward"]
    points = LAW.rvs((30_000, 1), random_state=0)
    reverse = method.reverse_log_weights(problem, state, points, jax.random.key(1)) - LOG_Z
    model = replace(Model.restored(problem, state, "silu"), batch=60_000)
    own = np.asarray(method.draw(model, state, jax.random.key(2))[1], float) - LOG_Z
    assert abs(np.exp(own).mean() - 1) < 4 * stats.sem(np.exp(own)) < 0.1
    assert own.mean() + 4 * stats.sem(own) < 0 < reverse.mean() - 4 * stats.sem(reverse)
    # Crooks's identity: E f(w) under reverse paths is E w f(w) under the sampler's, for any f.
    for level in (-1, 0, 1):
        left, right = 1 / (1 + np.exp(reverse - level)), np.exp(own) / (1 + np.exp(own - level))
        assert abs(left.mean() - right.mean()) < 4 * np.hypot(stats.sem(left), stats.sem(right))


@pytest.mark.parametrize("kind", [DDGS, PIS])
def test_without_control_the_upper_bound_is_the_gaussians_divergence(kind):
    problem, method = density(0.4, 0.7, log_z=LOG_Z).problem("density"), kind(**SMALL)
    state = spoiled(method.fit(problem, new_run(2000)), 0.0)
    points = LAW.rvs((4050, 1), random_state=0)
    found = method.reverse_log_weights(problem, state, points, jax.random.key(1))
    exact = LOG_Z - np.log(0.7) + (0.7**2 + 0.4**2 - 1) / 2
    assert abs(found.mean() - exact) < 4 * stats.sem(found)


def test_the_answer_is_reduced_from_every_path_and_only_the_raw_draws_are_timed():
    method = DDGS(weighted=True, learning_rate=1e-9, **SMALL | {"z_share": 0.9})
    trial = checked_trial(density(0.4, 0.7, log_z=LOG_Z), method, 150_000, 0, 200, None)
    outcome = trial.draw(trial.train())
    draws, paths = outcome.draws, 0.89 * 150_000 / 5
    # Untrained, it draws N(0, 1). Two hundred paths alone would leave an error of 0.05 in the mean.
    assert stats.kstest(draws.raw[:, 0], "norm").pvalue > 0.001
    order = np.argsort(draws.values[:, 0])
    gaps = np.cumsum(draws.weights[order]) - LAW.cdf(draws.values[order, 0])
    assert np.abs(gaps).max() < 4 / 200 + 2 / paths**0.5
    assert draws.info["ess"] > 190
    assert outcome.draw_calls == 200 * 5
    assert 0 < draws.info["draw_seconds"] < draws.info["sample_seconds"]


def test_paths_that_measured_the_components_join_the_answer_once():
    target = dsbbench.get_target("bimodal")
    method = DDGS(score=False, steps=4, width=8, learning_rate=1e-9, z_share=0.9, weighted=True)
    problem, run = target.problem("density"), new_run(100_000, seed=1, samples=1000)
    state = method.fit(problem, fit := new_run(16_000, samples=1000))
    chosen = fit.diagnostics[0]["settings"]
    x, log_weights = state["held_paths"]
    # The target is normalised, so the total weight is the number of ordinary paths they stand for.
    worth = np.exp(log_weights).sum()
    components = chosen["components"]
    assert len(x) == chosen["extra_paths"] - state["extra_paths"]
    assert worth == pytest.approx(len(x) / components / np.exp(2 * state["choice"]).sum(), rel=0.05)
    held = {row.tobytes() for row in x}
    for kept, share in (
        (state, worth / (worth + 1000 + state["extra_paths"])),
        (method.for_reuse(state), 0),
    ):
        answer = method.sample(problem, run, kept)
        assert np.mean([row.tobytes() in held for row in answer.points]) == pytest.approx(
            share, abs=0.06
        )
        assert np.mean(answer.points.sum(axis=1) < 0) == pytest.approx(2 / 3, abs=0.03)
    # The fit is all but exact, so both bounds meet log Z = 0 only if components are picked rightly.
    exact = target.reference().fresh(jax.random.key(0), 1000)
    assert abs(method.reverse_log_weights(problem, state, exact, jax.random.key(1)).mean()) < 0.02


def test_one_stray_weight_does_not_set_a_components_share():
    choice, even, stray = np.log([0.97, 0.03]), np.log(np.full(2500, 0.97)), np.full(2500, 0.03)
    assert np.exp(reweighed(choice, [even, np.log(10 * stray)]))[1] == pytest.approx(0.3 / 1.27)
    stray[0] *= 50_000
    assert np.exp(reweighed(choice, [even, np.log(stray)]))[1] < 0.04
