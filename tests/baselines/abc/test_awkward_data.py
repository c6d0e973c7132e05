"""ABC on long curves, coded values and priors with gaps, against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dsbbench.baselines.abc.codes import filler_for
from dsbbench.baselines.abc.simulation import Particles
from scipy import stats
from scipy.special import softmax

import dsbbench

TIMES = np.linspace(0, 3, 300)
slow = pytest.mark.slow
both = pytest.mark.parametrize("method", ["rejection-abc", pytest.param("smc-abc", marks=slow)])


def assert_near(draws, mean, sd, factor):
    """ABC conditions on summaries, so its error is in posterior sds and not in standard errors."""
    assert not draws.notes
    assert np.all(np.abs(draws.values.mean(axis=0) - mean) < (factor - 1) * sd)
    assert np.all(np.abs(np.log(draws.values.std(axis=0) / sd)) < np.log(factor))


@both
@pytest.mark.parametrize("noise", [[], pytest.param([dist.Uniform(0.02, 1.0)], marks=slow)])
def test_a_long_noisy_curve(method, noise):
    def simulate(key, x):
        sd = x[1] if noise else 0.15
        return 3 * jnp.exp(-x[0] * TIMES) + sd * jax.random.normal(key, TIMES.shape)

    rng = np.random.default_rng(100)
    y = rng.normal(3 * np.exp(-1.2 * TIMES), 0.15)
    grid = rng.uniform([1.1, 0.12], [1.3, 0.18], (5000, 2))[:, : 1 + len(noise)]
    fits = stats.norm(3 * np.exp(-grid[:, :1] * TIMES), grid[:, 1:] if noise else 0.15).logpdf(y)
    weights = softmax(fits.sum(axis=1) - 0.5 * grid[:, 0])
    mean = weights @ grid
    target = dsbbench.SimulatorTarget("curve", [dist.Exponential(0.5), *noise], simulate, [y])
    assert_near(dsbbench.sample(target, method), mean, np.sqrt(weights @ (grid - mean) ** 2), 2)


@both
@pytest.mark.parametrize(
    ("y", "code", "chance", "rows"),
    [
        ([0.9, -999, 1.2], -999, 0.3, None),
        pytest.param([0.9, 9999, 1.2], 9999, 0.6, None, marks=slow),
        pytest.param([0.9, 0, 1.2, 0.6, 0, 1.4, 1.0, 0.8], 0, 0.3, 8, marks=slow),
    ],
)
def test_a_code_for_missing_values(method, y, code, chance, rows):
    def simulate(key, x):
        noise, luck = jax.random.split(key)
        values = x[0] + 0.3 * jax.random.normal(noise, (len(y),))
        return jnp.where(jax.random.uniform(luck, (len(y),)) < chance, code, values)

    seen = [each for each in y if each != code]
    variance = 1 / (1 + len(seen) / 0.09)
    target = dsbbench.SimulatorTarget("coded", dist.Normal(), simulate, [y], exchangeable_rows=rows)
    assert_near(dsbbench.sample(target, method), variance * sum(seen) / 0.09, variance**0.5, 1.3)


def test_a_code_is_told_from_counts_and_from_rounded_or_clipped_values():
    rng = np.random.default_rng(100)
    x = rng.normal(size=(2000, 1))
    data = np.hstack([rng.poisson(np.exp(3 * x)), x.round(1), x > 0, x, 0 * x, x.clip(-1, 1)])
    assert filler_for(Particles(x, data, x[:, 0])) is None
    lost = (rng.random(data.shape) < 0.2) & [False, True, True, True, False, False]
    filler = filler_for(Particles(x, np.where(lost, -999, data), x[:, 0]))
    np.testing.assert_array_equal(filler.coded(np.where(lost, -999, data)), lost)


@pytest.mark.parametrize(
    ("prior", "y"),
    [
        pytest.param(
            dist.TransformedDistribution(
                dist.Beta(2.0, 3.0), dist.transforms.AffineTransform(2, 1.5)
            ),
            1.8,
            marks=slow,
        ),
        (stats.rv_histogram(([1, 0, 1], [0.0, 1.8, 2.0, 4.0]), density=True), 1.9),
    ],
)
def test_no_draw_lies_where_the_prior_is_zero(prior, y):
    target = dsbbench.SimulatorTarget("t", prior, lambda rng, x: rng.normal(x, 0.3), [y])
    x = dsbbench.sample(target, "rejection-abc", 2000).values
    assert not np.any((x > 1.8) & (x < 2))
