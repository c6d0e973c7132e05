"""The adjoint Schrödinger bridge sampler against exact Gaussian answers."""

import jax
import numpy as np
import pytest
from gaussian_models import density, moments, new_run, sinkhorn_correlation
from scipy import stats

import dsbbench
from dsbbench.diffusion.density import adjoint_matching, asbs
from dsbbench.diffusion.density.adjoint_matching import Ends
from dsbbench.diffusion.density.asbs import ASBS
from dsbbench.diffusion.density.model import Model
from dsbbench.diffusion.density.start import fitted_start

LAW, LOG_Z, HORIZON = stats.norm(3.0, 0.5), 7.0, 0.5
TARGET = density(3.0, 0.5, log_z=LOG_Z)
# One set of shapes, so that the tests share their compiled programs.
SMALL = {"precondition": "none", "horizon": HORIZON, "steps": 16, "width": 16, "z_share": 0}


def trained(rounds=32, updates=1600, target=TARGET, **options):
    method, problem = (
        ASBS(rounds=rounds, updates=updates, **SMALL | options),
        target.problem("density"),
    )
    state = method.fit(problem, new_run(100 + rounds * 512))
    return Model.restored(problem, state, "silu"), state


def ends_of(model, state, batches=40):
    keys = jax.random.split(jax.random.key(1), batches)
    drawn = [
        adjoint_matching.draw_ends(model, state["backward"], state["forward"], k) for k in keys
    ]
    return Ends(*map(np.concatenate, zip(*drawn, strict=True)))


@pytest.mark.parametrize(
    "options", [{}, {"control_variates": False, "damping": 0}], ids=["default", "paper"]
)
def test_its_ends_are_coupled_as_the_gaussian_bridges(options):
    ends = ends_of(*trained(**options))
    size, expected = len(ends.last), sinkhorn_correlation(LAW, HORIZON)
    # Four standard errors of these draws, and of the last round's 512 paths.
    error = 4 * np.sqrt(1 / size + 1 / 512)
    np.testing.assert_allclose(moments(ends.last), [3.0, 0.5], atol=0.5 * error)
    correlation = np.corrcoef(ends.first[:, 0], ends.last[:, 0])[0, 1]
    assert abs(correlation - expected) < (1 - expected**2) * error < expected / 4
    assert LOG_Z - 0.1 < ends.log_weights.mean() < LOG_Z + 4 * stats.sem(ends.log_weights)


def test_a_flipped_slope_drives_it_away(monkeypatch):
    assert ends_of(*trained(rounds=2, updates=200), 4).last.mean() > 1
    monkeypatch.setattr(asbs, "clipped_slopes", lambda ends: -ends.slope)
    assert ends_of(*trained(rounds=2, updates=200), 4).last.mean() < -1


def test_without_the_corrector_a_short_horizon_falls_short(monkeypatch):
    monkeypatch.setattr(asbs, "slope_at_origin", lambda *given: np.zeros_like(given[3]))
    assert ends_of(*trained(rounds=16, updates=800), 4).last.mean() < 3 - 0.3


def test_z_is_unbiased_with_untrained_networks():
    _, state = trained(rounds=1, updates=1, learning_rate=1e-9)
    rng = np.random.default_rng(0)

    def spoil(leaf):
        return leaf + rng.normal(0, 0.08, leaf.shape).astype(leaf.dtype)

    state |= {name: jax.tree.map(spoil, state[name]) for name in ("backward", "forward")}
    method, problem = ASBS(**SMALL), density(0.4, 0.7, log_z=LOG_Z).problem("density")
    model = Model.restored(problem, state, "silu")
    keys = jax.random.split(jax.random.key(2), 400)
    own = np.ravel([method.draw(model, state, key)[1] for key in keys]).astype(float) - LOG_Z
    # Networks of zero would leave the KL divergence of the two Gaussians, which is 0.33.
    assert own.mean() + 4 * stats.sem(own) < -0.33
    assert abs(np.exp(own).mean() - 1) < 4 * stats.sem(np.exp(own)) < 0.05


@pytest.mark.parametrize("temperature", [1, 30])
def test_stiffness_is_a_gaussians_curvature_however_hot_the_ends(temperature):
    precision, size = np.array([5.0, 40.0, 900.0]), 20_000
    z = np.random.default_rng(0).normal(0, np.sqrt(temperature / precision), (size, 3))
    log_phi, slope = -(z**2) @ (precision - 1) / 2, -z * (precision - 1)
    # Neither a stray path nor one that ends where the density is zero may sway it.
    log_phi[:2], slope[0], slope[1] = (-1e12, -np.inf), 1e9, 0
    found = adjoint_matching.stiffness(Ends(np.ones((size, 1)), z, z, log_phi, slope, log_phi))
    # Leaving out the longest slopes costs the stiffest coordinate about a tenth.
    np.testing.assert_allclose(found[0] + 1, precision, rtol=0.25)


def test_the_bridge_between_stationary_ends_is_stationary():
    behind, left = np.random.default_rng(0).exponential(size=(2, 50))
    first, last, sd = adjoint_matching.bridge(behind, left)
    rho = np.exp(-(behind + left) / 2)
    np.testing.assert_allclose(first**2 + last**2 + 2 * rho * first * last + sd**2, 1, atol=1e-5)
    np.testing.assert_allclose(first + rho * last, np.exp(-behind / 2), atol=1e-5)


@pytest.mark.parametrize("budget", [10**4, 10**6, 10**8])
def test_it_spends_its_budget(budget):
    run = new_run(budget, samples=2000)
    start = fitted_start(ASBS(**SMALL), TARGET.problem("density"), run, 1)
    chosen = asbs.settled(ASBS(), start, run)
    assert 0 <= budget - 2000 - chosen.rounds * chosen.paths - chosen.extra_paths < 100


def test_a_saved_sampler_repeats_its_draws(tmp_path):
    options = ",".join(f"{name}={value}" for name, value in SMALL.items())
    fitted = dsbbench.fit(TARGET, f"asbs:{options},rounds=2,updates=40", 2000 + 1024)
    fitted.save(tmp_path / "asbs.npz")
    loaded = dsbbench.load(tmp_path / "asbs.npz", TARGET)
    np.testing.assert_array_equal(loaded.sample(), fitted.sample())
