import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import norm

from dsbbench.metrics.kernels import TabulatedGaussians
from dsbbench.metrics.mmd import MMD, UnbiasedMMD2
from dsbbench.metrics.pairs import median_distance
from dsbbench.metrics.sliced import SlicedW2


def equal(rows):
    return rows, np.full(len(rows), 1 / len(rows))


def two_modes(rng, n):
    return np.outer(rng.choice([-3, 3], n), [1, 0]) + 0.1 * rng.normal(size=(n, 2))


def test_mmd_conventions():
    draws, reference = equal(np.array([[0.0], [1.0]])), np.array([[0.0], [2.0]])
    assert UnbiasedMMD2(reference, width=1.0)(*draws) == pytest.approx(-0.4323, abs=1e-4)
    assert MMD(reference, widths=[1.0])(*draws) ** 2 == pytest.approx(0.1967, abs=1e-4)


def test_unbiased_mmd2_equals_a_direct_computation():
    rng = np.random.default_rng(0)
    reference, rows = 1e4 + rng.normal(size=(700, 3)), 1e4 + 1.3 * rng.normal(size=(530, 3))
    width = np.median(pdist(reference))

    def mean_kernel(distances):
        return np.mean(np.exp(-(distances**2) / (2 * width**2)))

    direct = mean_kernel(pdist(reference)) + mean_kernel(pdist(rows))
    direct -= 2 * mean_kernel(cdist(rows, reference))
    assert UnbiasedMMD2(reference)(*equal(rows)) == pytest.approx(direct, abs=1e-12)


def test_weighted_mmd_equals_a_direct_computation():
    rng = np.random.default_rng(1)
    reference, rows = rng.normal(size=(600, 2)), rng.normal(0.3, 1, size=(300, 2))
    weights, widths = rng.dirichlet(np.ones(300)), (1.0, 0.2)
    both, signed = np.vstack([rows, reference]), np.append(weights, np.full(600, -1 / 600))
    squares = cdist(both, both, "sqeuclidean")
    kernel = np.mean([np.exp(-squares / (2 * width**2)) for width in widths], axis=0)
    direct = np.sqrt(signed @ kernel @ signed)
    assert MMD(reference, widths)(rows, weights) == pytest.approx(direct, rel=1e-4)


@pytest.mark.parametrize("widths", [(1.0,), (3.0, 0.2, 3e-6), (1e9, 1e7)])
def test_the_table_of_kernels_is_close_and_unbiased_at_any_distance(widths):
    squares = np.append(np.geomspace(1e-25, 1e25, 200_001), [0.0, -0.0, -1e-30, np.inf])
    exact = np.mean([np.exp(-squares / (2 * width**2)) for width in widths], axis=0)
    errors = TabulatedGaussians(widths)(squares.copy()) - exact
    assert np.abs(errors).max() < 5e-5
    assert abs(errors.mean()) < 5e-8


@given(st.integers(2, 600), st.integers(1, 4), st.booleans())
def test_the_median_distance_is_exact(n, dim, ties):
    rows = np.random.default_rng(n).standard_t(2, size=(n, dim))
    rows = rows.round() if ties else rows
    assert median_distance(rows) == pytest.approx(np.median(pdist(rows)), abs=1e-7)


def test_mmd_sees_thin_modes_that_one_wide_kernel_misses():
    rng = np.random.default_rng(2)
    reference, exact = two_modes(rng, 2000), equal(two_modes(rng, 1000))
    matched = equal(rng.normal(size=(1000, 2)) * reference.std(axis=0))
    blurred = equal(exact[0] + [0.8, 0] * rng.normal(size=(1000, 2)))
    mmd = MMD(reference)
    assert mmd(*exact) < 2 * np.sqrt(1 / 1000 + 1 / 2000)
    assert mmd(*matched) > 4 * mmd(*exact)
    assert mmd(*blurred) > 2.5 * mmd(*exact)
    one_kernel = MMD(reference, widths=[np.median(pdist(reference))])
    assert one_kernel(*blurred) < 1.5 * one_kernel(*exact) + 0.01


@pytest.mark.parametrize("metric", [MMD, SlicedW2])
def test_laws_without_a_variance_have_a_floor_and_a_signal(metric):
    rng = np.random.default_rng(3)
    score = metric(rng.standard_t(2, size=(4000, 2)))
    floors = [score(*equal(rng.standard_t(2, size=(2000, 2)))) for _ in range(4)]
    assert score(*equal(rng.standard_t(2, size=(2000, 2)) + 1.5)) > 3 * max(floors)


@given(st.integers(1, 12), st.integers(0, 99))
def test_sliced_w2_of_a_shift_is_its_length_over_root_dim(dim, seed):
    rng = np.random.default_rng(seed)
    grid = norm.ppf((np.arange(500) + 0.5) / 500)
    reference = rng.permuted(np.tile(grid, (dim, 1)), axis=1).T
    shift = rng.normal(size=dim)
    expected = np.linalg.norm(shift) / np.sqrt(dim)
    assert SlicedW2(reference)(*equal(reference + shift)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("metric", [MMD, SlicedW2])
def test_a_weight_equals_copies(metric):
    rng = np.random.default_rng(4)
    score, rows = metric(rng.normal(size=(300, 2))), rng.normal(1, 1, size=(50, 2))
    copies = rng.integers(1, 5, 50)
    repeated = score(*equal(rows.repeat(copies, axis=0)))
    assert score(rows, copies / copies.sum()) == pytest.approx(repeated, rel=1e-4)


@pytest.mark.parametrize("metric", [MMD, UnbiasedMMD2, SlicedW2])
def test_no_matrix_of_all_pairs_is_held(metric):
    reference, rows = np.random.default_rng(5).normal(size=(2, 4000, 3))
    tracemalloc.start()
    metric(reference)(*equal(rows))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 4
