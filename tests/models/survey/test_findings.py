"""The survey finds a density's mass, names what is wrong there, and raises no false alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import stats

import dsbbench
from dsbbench.core.precision import computing_in
from dsbbench.harness.measuring.doubts import warnings_about
from dsbbench.models.survey.findings import findings_of, gauge_of
from dsbbench.registry import entry_points

norm = jax.scipy.stats.norm.logpdf


def surveyed(dim, log_density, support=None, precision="float32"):
    with computing_in(precision, shares_arrays=False):
        target = dsbbench.DensityTarget("model", dim, log_density, support=support)
        return findings_of(target, "density", None)


def test_the_gauge_gives_the_size_of_the_real_rounding_error():
    def log_density(xp, x):
        return 2e6 * xp.log(x) + 3e6 * xp.log1p(-x) + 3_365_058.5

    x = np.linspace(0.3995, 0.4005, 256, dtype=np.float32).astype(float)
    target = dsbbench.DensityTarget("counts", 1, lambda x: log_density(jnp, x[0]))
    readings = gauge_of(target, None)(x[:, None])
    real = np.sqrt(np.mean((readings.value - log_density(np, x)) ** 2))
    assert real < np.median(readings.error) < 10 * real


@pytest.mark.parametrize(
    "seed", [*range(100, 104), *(pytest.param(x, marks=pytest.mark.slow) for x in range(104, 112))]
)
def test_a_moved_and_rescaled_law_is_found_or_said_to_be_unresolved(seed):
    rng = np.random.default_rng(seed)
    shifts, scales = 10 ** rng.uniform(-8, 8, (2, 2))
    shifts *= rng.choice([-1, 1], 2)
    reach = scales * (6 + 10 ** rng.uniform(0, 8, (2, 2)))
    support = constraints.interval(shifts - reach[0], shifts + reach[1]) if seed % 2 else None
    # How many standard deviations there are in the largest number that the arithmetic meets.
    demand = np.max((np.abs(shifts) + (seed % 2) * reach.min(axis=0)) / scales)
    for precision in ("float32", "float64"):
        centre, width = shifts.copy(), scales.copy()
        found = surveyed(
            2, lambda x, m=centre, s=width: norm((x - m) / s).sum(), support, precision
        )
        rounding = demand * np.finfo(precision).eps
        if not (found.unresolved or found.improper):
            assert rounding < 0.2
            assert found.least_log_z == pytest.approx(np.log(scales).sum(), abs=0.1)
            return
        assert rounding > 1e-3


@pytest.mark.parametrize(
    ("log_density", "how"),
    [
        (lambda x: 1e8 - x[0] ** 2 / 2, "moves the log density"),
        (lambda x: -((jnp.sum(x + jnp.array([1e8])) - 1e8) ** 2) / 2, "into steps"),
        (lambda x: norm(jnp.array([1.7e9]) - 1.7e9, x, 30).sum(), "moves the log density"),
        (lambda x: norm(x[0], 1e8), "too small for its distance"),
    ],
)
def test_each_way_to_lose_digits_is_noticed(log_density, how):
    assert how in surveyed(1, log_density).unresolved


def hierarchy(x):
    """A scale with the prior 1 / τ, which the data cannot keep away from zero."""
    return norm(jnp.array([1.0, -2.0]), 0, jnp.hypot(1, x[0])).sum() - jnp.log(x[0])


@pytest.mark.parametrize(
    ("dim", "log_density", "support", "how"),
    [
        (2, lambda x: -(x[0] ** 2), None, "as x2"),
        (2, lambda x: -((0.37 * x[0] + 1.3 * x[1] - 0.3) ** 2), None, "run off"),
        (2, lambda x: -jnp.log1p(jnp.sum(x**2)), None, "far from its centre"),
        (1, lambda x: -jnp.log(x[0]) - x[0], None, "as x1 nears 0"),
        (1, lambda x: 4 * jnp.log(x[0]) - jnp.log1p(-x[0]), constraints.unit_interval, "rises"),
        (1, hierarchy, constraints.positive, "as x1 falls"),
    ],
)
def test_each_way_to_be_improper_is_named(dim, log_density, support, how):
    assert how in surveyed(dim, log_density, support, "float64").improper


@pytest.mark.parametrize(
    ("dim", "log_density", "support"),
    [
        (2, lambda x: -jnp.sum(jnp.log1p(x**2)), None),
        (2, lambda x: jnp.where(jnp.sum(x**2) < 1, 0.0, -jnp.inf), None),
        (1, lambda x: 9.5 * jnp.log(x[0]) - 0.5 * jnp.log1p(-x[0]), constraints.unit_interval),
        (
            9,
            lambda x: norm(x[0], 0, 3) + norm(x[2:], x[1], jnp.exp(x[0] / 2)).sum() + norm(x[1]),
            None,
        ),
    ],
)
def test_an_awkward_but_sound_density_raises_no_alarm(dim, log_density, support):
    found = surveyed(dim, log_density, support)
    assert (found.unresolved, found.improper, found.floor) == ("", "", "")


def test_a_prior_that_calls_scipy_does_not_stop_the_survey():
    target = dsbbench.SimulatorTarget(
        "t",
        stats.triang(0.5),
        lambda key, x: jax.random.normal(key),
        [0.0],
        lambda x, y: 1e8 - x[0],
    )
    assert findings_of(target, "density", 1).unresolved


def test_a_floor_under_a_density_is_mentioned_and_leaves_it_scored():
    found = surveyed(1, lambda x: jnp.log(jnp.exp(-(x[0] ** 2)) + 1e-30))
    assert found.floor
    assert not found.improper


@pytest.mark.parametrize(
    ("mean", "scale", "log_z", "doubt"),
    [(50, 2, 0, None), (50, 2, -1, "too low"), (0, 2, None, "miss"), (50, 1e-3, None, "miss")],
)
def test_an_answer_that_the_survey_refutes_says_so(mean, scale, log_z, doubt, far_normal):
    class Fixed(dsbbench.Method):
        def sample(self, problem, run, state):
            run.charge(1)
            points = stats.norm(mean, scale).rvs((run.samples, 1), random_state=100)
            return dsbbench.Result(points, log_z=log_z)

    notes = dsbbench.sample(far_normal, Fixed, samples=200).notes
    assert [doubt in note for note in notes] == ([True] if doubt else [])


@pytest.fixture(scope="module")
def far_normal():
    return dsbbench.DensityTarget("far", 1, lambda x: norm(x[0], 50, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(entry_points("target")) - {"logistic"}))
def test_no_built_in_target_would_get_a_warning(name):
    target = dsbbench.get_target(name)
    observation = target.check_observation(None)
    for track in target.tracks:
        found = findings_of(target, track, observation)
        assert warnings_about(target, found) == []
        assert target.log_z is None or found.least_log_z < target.log_z + 0.25
