"""Draws that are carried back to a bounded parameter, and the Gaussian control."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import dsbbench
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner, Frames
from dsbbench.diffusion.posterior.conditioning.placement import placed

COUNT = 4000


def drawn(*locations):
    """Normal draws of sd 0.5 about each location, for a parameter that is uniform on [−1, 1]."""

    def normal(context, key):
        return np.asarray(jax.random.normal(key, (len(context), 1)))

    conditioner = Conditioner(None, None, scale=BoxScale(np.array([True])))
    rows = np.array(locations)[:, None]
    frames = Frames(rows, np.full((len(rows), 1, 1), 0.5), rows)
    return (
        2 * expit(placed(conditioner, frames, normal, COUNT, jax.random.key(0), None)[..., 0]) - 1
    )


def test_mass_beyond_a_bound_is_drawn_again_within_each_frame():
    locations = (0.9, 0.0, -1.2, 1.6)
    for location, x in zip(locations, drawn(*locations), strict=True):
        exact = stats.truncnorm((-1 - location) / 0.5, (1 - location) / 0.5, location, 0.5)
        assert abs(x.mean() - exact.mean()) < 4 * exact.std() / np.sqrt(COUNT)
        assert np.mean(np.abs(x) > 0.9995) < 0.01


def test_a_sampler_that_is_wholly_out_of_bounds_still_answers_within_them():
    (x,) = drawn(5.0)
    assert x.shape == (COUNT,)
    assert np.all((x > 0.999) & (x <= 1))


def test_no_draw_and_no_density_falls_in_a_gap_of_the_prior():
    class TwoIntervals(dist.Distribution):
        support = dist.constraints.real

        def sample(self, key, sample_shape=()):
            x = jax.random.uniform(key, sample_shape, minval=-1)
            return x + 0.2 * jnp.sign(x)

        def log_prob(self, x):
            return jnp.where((jnp.abs(x) > 0.2) & (jnp.abs(x) < 1.2), np.log(0.5), -jnp.inf)

    target = dsbbench.SimulatorTarget(
        "gap", TwoIntervals(), lambda key, x: x + 0.5 * jax.random.normal(key, (1,)), [0.0]
    )
    fitted = dsbbench.fit(target, "ddps:updates=100,steps=32", 1000)
    size = np.abs(fitted.sample())
    assert 0.2 < size.min() < size.max() < 1.2
    values = np.exp(fitted.log_density(np.arange(-1.495, 1.5, 0.01)[:, None]))
    assert not values[130:170].any()
    assert values.sum() * 0.01 == pytest.approx(1, abs=0.02)


def test_the_control_is_exact_for_a_linear_gaussian_model():
    target = dsbbench.get_target("gaussian-linear")
    draws = dsbbench.sample(target, "ddps-gaussian:updates=100", budget=20_000, samples=COUNT)
    draws, exact = np.asarray(draws), target.reference(1).draws
    # The regression's error at a typical y is that of a mean of 20,000 / 11 draws.
    error = np.sqrt(0.05 * (1 / COUNT + 1 / len(exact) + 11 / 20_000))
    np.testing.assert_allclose(draws.mean(axis=0), exact.mean(axis=0), atol=4 * error)
    np.testing.assert_allclose(draws.var(axis=0), 0.05, rtol=4 * np.sqrt(2 / COUNT + 2 / 20_000))
