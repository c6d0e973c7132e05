import numpy as np
import pytest
from dsbbench.baselines.abc.kernels import Mixture, adaptive_kde, isotropic_kde
from dsbbench.baselines.abc.regression import Ridge, adjusted
from dsbbench.baselines.abc.relevance import relevant_columns
from dsbbench.baselines.abc.simulation import Particles
from dsbbench.baselines.abc.skew import Unskew
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, skew


@given(st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_a_mixture_has_the_density_of_its_gaussians(dim, shared, seed):
    rng = np.random.default_rng(seed)
    factors = np.tril(rng.normal(size=(1 if shared else 3, dim, dim)), -1) + 0.7 * np.eye(dim)
    mixture = Mixture(rng.dirichlet(np.ones(3)), rng.normal(50, 1, (3, dim)), factors)
    points = mixture.sample(20, rng)
    parts = [
        np.log(weight) + multivariate_normal(centre, factor @ factor.T).logpdf(points)
        for weight, centre, factor in zip(
            mixture.weights, mixture.centres, np.resize(factors, (3, dim, dim)), strict=True
        )
    ]
    assert mixture.log_density(points) == pytest.approx(logsumexp(parts, axis=0))


def test_adaptive_smoothing_keeps_distant_thin_modes_thin():
    rng = np.random.default_rng(0)
    points = rng.choice([-5, 5], (400, 1)) + [0.01, 0.3] * rng.normal(size=(400, 2))
    draws = adaptive_kde(points, np.full(400, 1 / 400)).sample(5000, rng)
    offsets = np.abs(draws) - 5
    assert np.median(np.abs(offsets), axis=0) / 0.6745 == pytest.approx([0.01, 0.3], rel=0.2)
    assert np.mean(np.abs(offsets[:, 0]) > 0.05) < 0.02


@pytest.mark.parametrize("kde", [adaptive_kde, isotropic_kde])
@pytest.mark.parametrize(("n", "dim", "spread"), [(10, 20, 1.0), (50, 2, 0.0), (50, 2, 1.0)])
@pytest.mark.parametrize("collapsed", [False, True])
def test_few_equal_or_weightless_points_can_be_smoothed(kde, n, dim, spread, collapsed):
    rng = np.random.default_rng(1)
    points = 3 + spread * rng.normal(size=(n, dim))
    weights = np.eye(n)[0] if collapsed else np.full(n, 1 / n)
    assert np.abs(kde(points, weights).sample(100, rng) - 3).max() <= 10 * spread + 1e-9


def test_only_a_skewed_coordinate_is_bent():
    rng = np.random.default_rng(3)
    points = np.column_stack([rng.gumbel(size=1000), rng.normal(size=1000)])
    unskew = Unskew.fit(points, np.full(1000, 1 / 1000))
    assert unskew.power[1] == 1
    assert abs(skew(unskew.forward(points)[:, 0])) < 0.25 < skew(points[:, 0]) / 3
    assert unskew.backward(unskew.forward(points)) == pytest.approx(points)


def test_useless_features_do_not_shrink_the_residuals():
    rng = np.random.default_rng(2)
    features, outputs = rng.normal(size=(60, 50)), rng.normal(size=(60, 8))
    line = Ridge.fit(features, outputs, np.full(60, 1 / 60))
    assert line.residuals.std() == pytest.approx(outputs.std(), rel=0.05)


def test_each_mode_is_adjusted_by_its_own_line():
    rng = np.random.default_rng(4)
    side, offsets = rng.choice([-1, 1], (200, 1)), rng.uniform(-0.1, 0.1, (200, 1))
    points = side * (5 + offsets) + 0.001 * rng.normal(size=(200, 1))
    assert adjusted(points, offsets, np.full(200, 1 / 200)) == pytest.approx(5 * side, abs=0.005)


def test_adjustment_never_extrapolates():
    offsets, weights = np.linspace(-1, 1, 50)[:, None], np.full(50, 1 / 50)
    assert adjusted(2 * offsets + 1, offsets - 0.5, weights) == pytest.approx(2, abs=1e-4)
    assert adjusted(2 * offsets + 1, offsets - 1.5, weights) is None


@pytest.mark.parametrize("weak", [0.0, 0.06])
def test_idle_columns_are_dropped_but_no_covariate_and_no_crowd_of_weak_ones(weak):
    rng = np.random.default_rng(100)
    x, covariate, noise = rng.normal(size=(3, 2000, 1))
    others = weak * x + rng.standard_t(2, (2000, 60))
    data = np.hstack([x * covariate + noise / 10, covariate, others])
    kept = relevant_columns(Particles(x, data, np.zeros(2000)))
    assert kept is None if weak else np.flatnonzero(kept).tolist() == [0, 1]
