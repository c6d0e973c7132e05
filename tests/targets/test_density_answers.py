"""The built-in references: their constants, their draws and their modes."""

import jax
import numpy as np
import pytest
from dsbbench.targets.mixtures import scattered
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

from dsbbench import get_target

# Computed apart from this project, by importance sampling, annealing or quadrature.
OUTSIDE_LOG_Z = {
    "many-well": (164.6957, 1e-4),
    "brownian": (1.18775, 1e-5),
    "sonar": (-108.383, 0.02),
    "ionosphere": (-111.610, 0.02),
    "breast-cancer": (-55.223, 0.02),
    "seeds": (-73.405, 0.02),
    "lgcp": (501.78, 0.2),
}
MULTIMODAL = [
    "gmm9",
    "gmm40",
    "gmm40:dim=50",
    "bimodal",
    "bimodal:dim=64,separation=1.5",
    "student-mixture",
    "student-mixture:dim=50",
    "many-well",
    "many-well:dim=2",
]


@pytest.mark.parametrize("name", OUTSIDE_LOG_Z)
def test_log_z_agrees_with_an_outside_computation(name):
    value, tolerance = OUTSIDE_LOG_Z[name]
    reference = get_target(name).reference()
    assert reference.log_z == pytest.approx(value, abs=tolerance)
    assert reference.log_z_se < tolerance / 4


@pytest.mark.parametrize("name", ["sonar", "ionosphere", "breast-cancer", "seeds", "lgcp"])
def test_stored_draws_are_many_and_the_spares_are_others_of_the_same_law(name):
    target = get_target(name)
    scored, spare = target.reference().stored()
    assert scored.shape == spare.shape == (2000 if name == "lgcp" else 10_000, target.dim)
    assert len({row.tobytes() for row in (*scored, *spare)}) > 0.998 * 2 * len(scored)
    assert np.abs(stats.ttest_ind(scored, spare).statistic).max() < 5


def test_the_stored_bounds_exclude_two_published_constants():
    below = get_target("sonar").reference().diagnostics["AIS"]
    assert below["lower"] - 10 * below["lower_se"] > -108.581
    above = get_target("lgcp").reference().diagnostics["HMC"]
    assert above["upper"] + 10 * above["upper_se"] < 512.6


@pytest.mark.parametrize("name", MULTIMODAL)
def test_exact_draws_fill_the_modes_by_their_weights(name):
    reference = get_target(name).reference()
    parts, weights = reference.modes.assign(reference.draws), reference.modes.weights
    assert np.mean(parts < 0) < 0.003
    counts = np.bincount(parts[parts >= 0], minlength=len(weights))
    assert stats.chisquare(counts, weights * counts.sum()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("gmm9", 0.5),
        ("gmm40", 0.85),
        ("gmm40:dim=50", 0.999),
        ("bimodal", 0.5),
        ("student-mixture:dim=50", 0.999),
        ("many-well", 0.999),
    ],
)
def test_a_diffuse_cloud_is_mostly_far_from_every_mode(name, share):
    target = get_target(name)
    noise = np.random.default_rng(100).standard_normal((2000, target.dim))
    cloud = target.problem("density").initial.scale * noise
    assert np.mean(target.reference().modes.assign(cloud) < 0) > share


def test_the_mixtures_locations_are_fixed_for_ever():
    means = 40 * scattered("gmm40 10", 40, 2)
    np.testing.assert_allclose(means[0], [26.214868, 31.11353], atol=1e-6)
    np.testing.assert_allclose(
        10 * scattered("student-mixture 0", 10, 2)[9], [7.103013, -0.652634], atol=1e-6
    )
    assert pdist(means).min() > 2
    assert stats.kstest(scattered("gmm40 10", 40, 200).ravel(), "uniform", (-1, 2)).pvalue > 1e-3


@given(st.integers(1, 30), st.integers(1, 30))
def test_locations_keep_their_coordinates_as_the_dimension_grows(dim, more):
    assert np.array_equal(scattered("any", 5, dim), scattered("any", 5, dim + more)[:, :dim])


@pytest.mark.parametrize("name", ["funnel", "student-mixture", "many-well", "brownian"])
def test_exact_draws_do_not_depend_on_the_precision(name):
    single = get_target(name).reference().fresh(jax.random.key(100), 7)
    with jax.enable_x64(True):
        double = get_target(name).reference().fresh(jax.random.key(100), 7)
    assert len(single) == 7
    assert np.array_equal(single, double)
