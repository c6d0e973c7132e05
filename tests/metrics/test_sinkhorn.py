import numpy as np
import pytest
from ott.geometry.pointcloud import PointCloud
from ott.tools.sinkhorn_divergence import sinkhorn_divergence
from scipy.spatial.distance import cdist

from dsbbench.core.reference import Reference
from dsbbench.metrics.scoring import score_draws
from dsbbench.metrics.sinkhorn import Sinkhorn

SIGNS, EVEN = np.array([[-1.0], [1.0]]), np.array([0.5, 0.5])


@pytest.mark.parametrize(("a", "shift", "unit"), [(0.05, 0, 1), (0.1, 1, 1e-20), (2, 0.5, 1e30)])
def test_two_points_against_two(a, shift, unit):
    """Transport from ±a to ±b costs a² + b² − ε log cosh(2ab/ε). A shift adds its square."""
    epsilon = 0.05 * (a**2 + 1 + shift**2)
    across, own, theirs = epsilon * np.log(np.cosh(2 * np.array([a, a**2, 1]) / epsilon))
    exact = (shift**2 + (own + theirs) / 2 - across) * unit**2
    found = Sinkhorn(unit * (SIGNS + 1e4))(unit * (a * SIGNS + shift + 1e4), EVEN)
    assert found == pytest.approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize("freedom", [1, 30])
def test_it_agrees_with_ott_even_where_outliers_underflow_the_kernel(freedom):
    rng = np.random.default_rng(0)
    x, y = rng.standard_t(freedom, (200, 3)) + 0.3, rng.standard_t(freedom, (300, 3))
    epsilon = 0.05 * cdist(x, y, "sqeuclidean").mean()
    theirs, runs = sinkhorn_divergence(PointCloud, x, y, epsilon=epsilon)
    assert all(runs.converged)
    assert Sinkhorn(y)(x, np.full(200, 1 / 200)) == pytest.approx(float(theirs), rel=2e-3)


def test_it_is_scored_only_by_name_and_heeds_weights():
    reference, rows = Reference(stored=lambda: (SIGNS, SIGNS)), [[2.0], [4.0], [4.0], [1e9]]
    assert "sinkhorn" not in score_draws(rows, None, reference)
    scores = score_draws(rows, [np.log(2), 0, 0, -99], reference, "sinkhorn")
    assert scores == pytest.approx({"sinkhorn": 3**2}, rel=1e-3)
    assert score_draws([[1e300]], None, reference, "sinkhorn") == {}
