"""DDGS, DSB-GS and PIS against exact Gaussian answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussian_models import density, ipf_iterates, moments, new_run, sinkhorn_correlation
from scipy import stats

import dsbbench
from dsbbench.diffusion.density import correction, ddgs, dsb_gs, probability_flow, settings
from dsbbench.diffusion.density.methods import DDGS, DSBGS
from dsbbench.diffusion.density.model import Model
from dsbbench.diffusion.density.start import fitted_start
from dsbbench.diffusion.sde import Chain
from dsbbench.metrics.scoring import score_draws

PLAIN = "precondition=none,score=false,steps=16,width=16,batch=64,z_share=0"
DRAWS = 8000


def bridge(law, form, horizon, rounds, seed=0):
    method = f"dsb-gs:form={form},horizon={horizon},rounds={rounds},{PLAIN}"
    return dsbbench.sample(density(*law), method, DRAWS + rounds * 50_000, seed, DRAWS)


@pytest.mark.parametrize("form", ["path", "ode"])
@pytest.mark.parametrize(
    ("law", "horizon"), [((3.0, 0.5), 0.5), pytest.param((-1.5, 1.2), 1.0, marks=pytest.mark.slow)]
)
def test_bridge_follows_the_gaussian_iterates(form, law, horizon):
    exact = ipf_iterates(stats.norm(*law), horizon, 3)
    assert abs(exact[0, 0] - exact[1, 0]) > 0.2
    # One round is DDGS in either form.
    for rounds in (1, 2, 3) if form == "path" else (3,):
        expected = exact[rounds - 1]
        draws = bridge(law, form, horizon, rounds)
        np.testing.assert_allclose(moments(draws), expected, atol=0.05)
        assert [row["round"] for row in draws.diagnostics[1:]] == list(range(1, rounds + 1))


def test_the_guard_bounds_the_weights_of_a_flow_that_is_far_too_low():
    start = fitted_start(DDGS(precondition="none"), density(0, 1).problem("density"), new_run(1), 1)
    model, run = start.model(Chain.stationary(1, 4), "silu", 100), new_run(1)
    zero = model.new_control(run.next_key(), 8, learn_noise=False)
    # Π₀ is N(0, 1), but this forward drift makes the flow's a third as wide.
    wrong = zero | {"linear": zero["linear"] + 2.2 * np.eye(len(zero["linear"]), 1, dtype="f")}
    last = dsb_gs.Flow(zero, wrong, probability_flow.times(1, 8), np.asarray(np.inf, "f"))
    guarded = last._replace(ceiling=dsb_gs.ceiling(model, last, run.next_key))
    free, cut = (dsb_gs.draw_by_flow(model, zero, x, jax.random.key(1))[1] for x in (last, guarded))
    assert cut.max() <= guarded.ceiling + 1e-5 < free.max() - 3
    assert np.mean(cut == free) > 0.75


@pytest.mark.slow
def test_the_printed_bridge_ends_on_a_funnel():
    draws = dsbbench.sample("funnel", "dsb-gs:precondition=none,learn_noise=false,form=ode", 1e5)
    assert abs(draws.info["log_z"]) < 2


@pytest.mark.parametrize("covers", [False, True])
@pytest.mark.parametrize("budget", [10**4, 10**5, 10**6, 10**8])
def test_the_bridge_makes_the_choices_of_ddgs_and_both_spend_their_budget(budget, covers):
    run = new_run(budget, samples=2000)
    start = fitted_start(DDGS(precondition="none"), density(0, 1).problem("density"), run, 1)
    start = start._replace(covers=covers)
    one, three = settings.for_ddgs(DDGS(), start, run), settings.for_dsb_gs(DSBGS(), start, run, 3)
    assert (one.score, one.loss, one.steps) == (three.score, three.loss, three.steps)
    for chosen, rounds in ((one, 1), (three, 3)):
        paths = rounds * chosen.batches * chosen.batch + chosen.extra_paths + 2000
        assert 0.98 * budget < paths * chosen.path_cost <= budget


@pytest.mark.slow
def test_converged_bridge_is_the_entropic_transport_plan():
    problem = density(3.0, 0.5).problem("density")
    options = {"score": False, "steps": 16, "width": 16, "batch": 128, "z_share": 0}
    method = DSBGS(horizon=0.5, rounds=5, precondition="none", **options)
    state = method.fit(problem, new_run(400_000))
    model = Model.restored(problem, state, "silu")

    @jax.jit
    def ends(key):
        paths = ddgs.simulate(model, state["backward"], key)
        return jnp.hstack([paths.states[0], paths.end])

    pairs = np.vstack([ends(key) for key in jax.random.split(jax.random.key(1), 80)])
    expected = sinkhorn_correlation(stats.norm(3.0, 0.5), 0.5)
    np.testing.assert_allclose(moments(pairs[:, 1]), [3.0, 0.5], atol=0.05)
    assert abs(np.corrcoef(pairs.T)[0, 1] - expected) < 4 * (1 - expected**2) / len(pairs) ** 0.5


@pytest.mark.parametrize(
    "method", ["ddgs", "ddgs:dynamics=ode", "pis", pytest.param("dsb-gs", marks=pytest.mark.slow)]
)
def test_defaults_recover_a_gaussian(method):
    draws = dsbbench.sample(density(3.0, 0.5, log_z=7.0), method, 40_000, samples=2000)
    np.testing.assert_allclose(moments(draws), [3.0, 0.5], atol=4 * 0.5 / 2000**0.5)
    assert abs(draws.info["log_z"] - 7) < 0.02
    assert draws.info["elbo"] <= draws.info["log_z"]
    assert draws.diagnostics[0]["settings"]["close"] is True


def test_the_initial_start_has_the_initial_laws_scale_and_costs_nothing():
    problem, run = dsbbench.get_target("gmm9").problem("density"), new_run(1000)
    start = fitted_start(DDGS(precondition="initial"), problem, run, 1.0)
    points = start.mixture.sample(jax.random.key(0), DRAWS)
    np.testing.assert_allclose(np.std(points, axis=0), 5, atol=4 * 5 / (2 * DRAWS) ** 0.5)
    assert run.remaining == 1000


def test_flow_density_of_a_trained_sampler_is_the_gaussians():
    method = f"ddgs:dynamics=ode,horizon=8,{PLAIN.replace('steps=16', 'steps=32')}"
    fitted = dsbbench.fit(density(1.0, 0.6), method, 100_000)
    x = np.linspace(0.2, 1.8, 5)
    np.testing.assert_allclose(
        fitted.log_density(x[:, None]), stats.norm(1, 0.6).logpdf(x), atol=0.15
    )


@pytest.mark.slow
def test_bridge_mends_a_short_horizon_on_a_mixture():
    target = dsbbench.get_target("bimodal:separation=6")

    def mmd(method):
        draws = dsbbench.sample(target, method, 300_000)
        return score_draws(draws, None, target.reference(), "mmd")["mmd"]

    plain = "horizon=0.5,precondition=none,score=false,steps=16,width=32,batch=128,z_share=0"
    floor = mmd("exact")
    first, last = (mmd(f"dsb-gs:rounds={rounds},{plain}") - floor for rounds in (1, 8))
    assert last < first / 2


def test_divergence_is_a_failure_that_says_so():
    with pytest.raises(dsbbench.MethodFailure, match="diverged"):
        dsbbench.sample(density(3.0, 0.5), f"ddgs:horizon=0.5,{PLAIN},learning_rate=1e6", 20_000)


def test_a_mode_that_the_fit_slights_gets_its_mass_back():
    method = DDGS(score=False, steps=4, width=8, learning_rate=1e-9, z_share=0.9)
    problem = dsbbench.get_target("bimodal").problem("density")
    state, run = method.fit(problem, new_run(30_000)), new_run(30_000, samples=4000)
    _, parts = state["reference"]
    slighted = np.log(np.where(parts[0].sum(axis=1) < 0, 0.2, 0.8), dtype=np.float32)
    state |= {"reference": (slighted, parts), "choice": slighted, "extra_paths": 20_000}
    state = correction.with_components_weighed(method, problem, run, state)
    answer = method.sample(problem, run, state)
    assert abs(np.mean(answer.points.sum(axis=1) < 0) - 2 / 3) < 4 * (2 / 9 / 4000) ** 0.5
    assert abs(answer.log_z) < 0.01
