import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import density, model, moments
from scipy.integrate import trapezoid

import dsbbench
from dsbbench.files import saved_samplers


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fitted = dsbbench.fit(model().target, "ddps:updates=400", 20_000)
    path = tmp_path_factory.mktemp("samplers") / "linear.npz"
    fitted.save(path)
    return fitted, path


def test_a_loaded_sampler_draws_the_same_and_takes_new_data(saved):
    fitted, path = saved
    loaded, exact = dsbbench.load(path), model().posterior(2.2)
    np.testing.assert_array_equal(loaded.sample(2).values, fitted.sample(2).values)
    error = exact.std() * np.sqrt(1 / 2000 + 1 / 5000)
    found = moments(loaded.sample(y=[2.2]))
    np.testing.assert_allclose(found, [exact.mean(), exact.std()], atol=4 * error)


def test_a_sampler_that_calls_a_users_target_asks_for_it(tmp_path):
    target, path = density(3.0, 0.5, log_z=7.0), tmp_path / "normal.npz"
    fitted = dsbbench.fit(target, "ddgs", 40_000)
    fitted.save(path)
    with pytest.raises(dsbbench.InputError, match="needs its target"):
        dsbbench.load(path)
    np.testing.assert_array_equal(dsbbench.load(path, target).sample(), fitted.sample())


def test_a_newer_format_is_refused_by_name(saved, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saved_samplers, "FORMAT_VERSION", 99)
        saved[0].save(tmp_path / "newer.npz")
    with pytest.raises(dsbbench.InputError, match="sampler format 99"):
        dsbbench.load(tmp_path / "newer.npz")


def test_damage_and_pickles_are_refused(saved, tmp_path):
    (tmp_path / "cut.npz").write_bytes(saved[1].read_bytes()[:-500])
    np.savez(tmp_path / "pickled.npz", about=np.array([{}], object))
    for name in ("cut.npz", "pickled.npz"):
        with pytest.raises(dsbbench.InputError, match="damaged, or is not a saved sampler"):
            dsbbench.load(tmp_path / name)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"y": [1.0, 2.0]}, "1 numbers, not 2"),
        ({"y": [np.nan]}, "NaN"),
        ({"observation": 9}, "no ob"),
    ],
)
def test_wrong_data_name_their_fault(saved, arguments, cause):
    with pytest.raises(dsbbench.InputError, match=cause):
        saved[0].sample(**arguments)


def test_any_number_of_draws_can_follow_a_fit():
    fitted = dsbbench.fit(density(3.0, 0.5, log_z=7.0), "ddgs:z_share=0", 40_000)
    assert [len(fitted.sample(samples=n)) for n in (1, 2001, 4001)] == [1, 2001, 4001]


def _mass_on_the_unit_square(fitted, **at):
    """By the trapezoid rule, whose points on the bounds would show any spike there."""
    side = np.linspace(0, 1, 64)
    values = np.exp(fitted.log_density(np.stack(np.meshgrid(side, side), axis=-1), **at))
    return trapezoid(trapezoid(values, side), side)


def _fitted_in_a_corner(method):
    target = dsbbench.SimulatorTarget(
        "corner",
        dist.Uniform(np.zeros(2), 1.0),
        lambda key, x: x + 0.1 * jax.random.normal(key, (2,)),
        np.zeros(2),
    )
    return dsbbench.fit(target, f"{method}:updates=200,steps=24", 2000)


@pytest.mark.parametrize(
    "method",
    [
        "ddps",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("dsb-ps", "flow-matching", "ddps-sequential")
        ),
    ],
)
def test_a_density_on_a_bounded_prior_integrates_to_one(method):
    fitted = _fitted_in_a_corner(method)
    # The share that is kept has a relative error of 0.005 at most, and the grid adds its own.
    assert _mass_on_the_unit_square(fitted) == pytest.approx(1, abs=0.02)
    if fitted.training.method.amortised:
        assert _mass_on_the_unit_square(fitted, y=[0.5, 0.5]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_flow_that_ends_outside_the_support_has_no_density():
    with pytest.raises(dsbbench.InputError, match="ends outside the support"):
        _fitted_in_a_corner("ddps").log_density([0.5, 0.5], y=[-5.0, -5.0])


def test_a_density_leaves_out_the_draws_that_are_rejected():
    target = dsbbench.DensityTarget("half", 1, lambda x: jnp.where(x > 0, -x, -jnp.inf).sum())
    fitted = dsbbench.fit(target, "ddgs:score=false,precondition=none,width=16", 5000)
    values = np.exp(fitted.log_density(np.arange(-0.995, 12, 0.01)[:, None]))
    assert not values[:100].any()
    assert values.sum() * 0.01 == pytest.approx(1, abs=0.02)
