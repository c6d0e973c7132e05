"""NumPy and torch models under JAX methods: the same answers, and counts that are real."""

import pickle
import random

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import dsbbench
from dsbbench.core.errors import InputError, OverBudget, one_line
from dsbbench.models.checks import check_target

POINTS = np.array([[0.5, -1.0], [2.0, 0.25], [-1.5, 3.0]])
PRIOR = dist.Normal(0.0, 1.0).expand([2])
OWN_GENERATOR = np.random.default_rng(0)


class Ascent(dsbbench.Method):
    """Gradient ascent that keeps no count, and goes on for as long as it is told."""

    needs = ("gradient",)
    steps: int = 5

    def sample(self, problem, run, state):
        return ascend(problem, jnp.zeros((run.samples, problem.dim)), jnp.asarray(self.steps))


@eqx.filter_jit
def ascend(problem, z, steps):
    def step(_, z):
        value, gradient = jax.vmap(jax.value_and_grad(problem.log_density))(z)
        return z + jnp.where(jnp.isfinite(value)[:, None], gradient, 0)

    return jax.lax.fori_loop(0, steps, step, z)


def counting_target(library, seen):
    def log_density(x):
        seen.append(len(x) if x.ndim == 2 else 1)
        return -((x - 3) ** 2).sum(-1) / 2

    if library == "torch":
        pytest.importorskip("torch")
        return dsbbench.from_torch(log_density, dim=2)
    if library == "together":
        return dsbbench.from_numpy(lambda x: (log_density(x), 3 - x), dim=2, gradient=True)
    batched = library == "batched"
    return dsbbench.from_numpy(log_density, dim=2, gradient=lambda x: 3 - x, batched=batched)


@pytest.mark.parametrize("library", ["numpy", "together", "batched", "torch"])
def test_the_count_is_the_calls_made_and_they_stop_at_the_budget(library, caplog):
    seen = []
    target = counting_target(library, seen)
    seen.clear()
    draws = dsbbench.sample(target, Ascent(), budget=100, samples=7)
    np.testing.assert_allclose(draws.values, 3)
    assert draws.info["evaluations"] == sum(seen) == 35
    assert max(seen) == (7 if library in ("batched", "torch") else 1)
    seen.clear()
    with pytest.raises(OverBudget):
        dsbbench.sample(target, Ascent(steps=1000), budget=100, samples=7)
    assert sum(seen) == 98
    assert "Traceback" not in caplog.text


def test_without_a_gradient_methods_that_need_one_are_refused():
    target = dsbbench.DensityTarget("scipy", 2, stats.multivariate_normal(np.zeros(2)).logpdf)
    assert target.counted
    np.testing.assert_allclose(target.log_density(POINTS), stats.norm.logpdf(POINTS).sum(1), 1e-6)
    with pytest.raises(InputError, match="needs a gradient"):
        dsbbench.sample(target, Ascent())


def test_a_jax_function_stays_in_jax_even_without_a_gradient():
    def looping(x):
        return -jax.lax.while_loop(lambda s: s > 1, lambda s: s / 2, jnp.sum(x**2))

    for function, offers in [(lambda x: -jnp.sum(x**2), {"gradient"}), (looping, set())]:
        target = dsbbench.DensityTarget("jax", 2, function)
        assert (target.counted, target.offers("density")) == (False, offers)


def test_torch_models_get_their_own_precision_and_only_points_of_their_support():
    torch = pytest.importorskip("torch")
    matrix = torch.eye(1, dtype=torch.float64)

    def log_density(x):
        return torch.distributions.Normal(0.0, x @ matrix).log_prob(torch.tensor(1.0)).sum()

    target = dsbbench.DensityTarget("scale", 1, log_density, support=constraints.positive)
    z = jnp.array([[0.5], [-500.0], [500.0], [jnp.nan]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(target.problem("density").log_density)))(z)
    np.testing.assert_allclose(values[0], stats.norm.logpdf(1, 0, np.exp(0.5)) + 0.5, 1e-5)
    np.testing.assert_allclose(slopes[0], np.exp(-1), 1e-5)
    assert np.all(np.asarray(values[1:]) == -np.inf)


def test_a_torch_density_that_leaves_autograd_has_no_gradient():
    torch = pytest.importorskip("torch")
    for function in (lambda x: x.detach().sum(1), lambda x: torch.tensor(x.numpy().sum(1))):
        assert dsbbench.from_torch(function, dim=2).offers("density") == set()
    with pytest.raises(InputError, match=r"must have shape \(3,\), not shape \(\)"):
        dsbbench.from_torch(lambda x: x.sum(), dim=2)


def seeded_from_key_data(key, x):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(x)


def seeded_from_a_draw(key, x):
    return np.random.default_rng(int(jax.random.randint(key, (), 0, 2**31 - 1))).normal(x)


SIMULATORS = {
    "generator": lambda rng, x: rng.normal(x),
    "scipy": lambda rng, x: stats.norm.rvs(x, random_state=rng),
    "key data": seeded_from_key_data,
    "seed from the key": seeded_from_a_draw,
    "integer": lambda seed, x: np.random.RandomState(int(seed)).normal(x),
    "numpy's global": lambda _, x: x + np.random.randn(2),  # noqa: NPY002
    "python's global": lambda _, x: [each + random.gauss(0, 1) for each in x],
}


def check_simulator(simulate):
    target = dsbbench.SimulatorTarget("noise", PRIOR, simulate, [0.0, 0.0])
    x, before = np.ones((256, 2)), random.getstate()
    y = target.numpy.simulate(1, x)
    assert target.counted
    assert abs(y.mean() - 1) < 4 / np.sqrt(y.size)
    assert np.all(abs(y.std(axis=0) - 1) < 4 / np.sqrt(2 * len(y)))
    np.testing.assert_array_equal(target.numpy.simulate(1, x), y)
    assert not np.any(target.numpy.simulate(2, x) == y)
    assert random.getstate() == before


@pytest.mark.parametrize("kind", SIMULATORS)
def test_a_numpy_simulator_has_fresh_noise_that_follows_the_key(kind):
    check_simulator(SIMULATORS[kind])


def test_a_torch_simulator_has_fresh_noise_that_follows_the_key():
    torch = pytest.importorskip("torch")
    check_simulator(lambda _, x: x + torch.randn_like(x))
    check_simulator(lambda generator, x: x + torch.randn(2, generator=generator))


def test_noise_from_a_generator_of_its_own_is_not_frozen():
    target = dsbbench.SimulatorTarget(
        "coin", PRIOR, lambda _, x: x + OWN_GENERATOR.integers(2), [0, 0]
    )
    assert set(target.numpy.simulate(0, np.zeros((64, 2))).ravel()) == {0, 1}


def test_failed_simulations_are_paid_for_and_the_likelihood_is_counted_apart():
    seen = []

    def simulate(rng, x):
        seen.append(x[0])
        return rng.normal(x) if x[0] > 0 else None

    class Once(dsbbench.Method):
        track = "simulator"

        def sample(self, problem, run, state):
            z, y = problem.numpy.simulate_joint(0, 64)
            np.testing.assert_array_equal(np.isnan(y).all(axis=1), z[:, 0] <= 0)
            return z

    target = dsbbench.SimulatorTarget("half", PRIOR, simulate, [0, 0], lambda x, y: -jnp.sum(x * y))
    seen.clear()
    assert dsbbench.sample(target, Once(), 64, samples=64).info["simulations"] == len(seen) == 64
    assert not target.problem("density").counted


def test_a_numpy_likelihood_sees_each_observation_and_survives_pickling():
    def log_likelihood(x, y):
        return stats.norm.logpdf(y, x).sum()

    target = dsbbench.SimulatorTarget("n", PRIOR, SIMULATORS["generator"], POINTS, log_likelihood)
    target = pickle.loads(cloudpickle.dumps(target))
    exact = stats.norm.logpdf(POINTS).sum(1) + stats.norm.logpdf(POINTS[2], POINTS).sum(1)
    np.testing.assert_allclose(target.numpy.log_density(POINTS, 3), exact, 1e-6)
    assert target.offers("density") == {"prior"}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: jnp.ones(3) @ x, r"fails at line \d+: TypeError.*\(3,\) and \(2,\)"),
        (lambda x: np.exp(x) @ np.ones(3), r"fails at line \d+: ValueError"),
        (lambda x: jnp.sum(x) if x[0] > 0 else -jnp.inf, "cannot be traced.*jnp.where"),
        (lambda x: -(x**2), "one number per point"),
        (lambda x: None, "return"),
        ("x ** 2", "must be a function"),
    ],
    ids=range(6),
)
def test_a_bug_in_a_density_is_one_clear_error(function, message):
    with pytest.raises(InputError, match=message):
        dsbbench.DensityTarget("broken", 2, function)


def test_jax_with_noise_from_elsewhere_is_refused():
    with pytest.raises(InputError, match="freeze"):
        dsbbench.SimulatorTarget("mixed", PRIOR, lambda _, x: jnp.sin(x) + random.random(), [0, 0])


def test_an_error_on_the_host_reaches_the_cell_by_name():
    def log_density(x):
        if x[0] == 0:
            raise ZeroDivisionError("no mass at 0.0")
        return 0.0

    with pytest.raises(Exception, match="no mass") as caught:
        dsbbench.sample(dsbbench.from_numpy(log_density, 2, gradient=np.zeros_like), Ascent())
    assert one_line(caught.value) == "ZeroDivisionError: no mass at 0.0"


@pytest.mark.parametrize(
    ("details", "message"),
    [
        ({"sample": lambda key, n: np.ones((2, n))}, r"must return shape \(3, 2\), not \(2, 3\)"),
        ({"sample": lambda key, n: np.full((n, 2), np.nan)}, "NaN"),
        ({"sample": lambda key: 0}, "sample fails"),
        ({"sample": lambda _, n: -np.ones((n, 2)), "support": constraints.positive}, "outside"),
        ({"log_z": np.nan}, "log_z must be finite"),
        ({"parameters": [1, 2]}, "must be text"),
    ],
    ids=range(6),
)
def test_a_breach_of_the_contract_is_named(details, message):
    with pytest.raises(InputError, match=message):
        check_target(dsbbench.DensityTarget("t", 2, lambda x: -jnp.sum(x**2), **details))


def test_exact_draws_may_come_from_numpy():
    target = dsbbench.from_numpy(np.sum, 2, sample=lambda rng, n: rng.normal(size=(n, 2)))
    check_target(target)
    first, again, other = (target.reference().fresh(jax.random.key(k), 5) for k in (0, 0, 1))
    assert np.all(first == again)
    assert np.all(first != other)


@pytest.mark.parametrize("blob", [1.0, np.ones(3), {"chi2": 1.0}], ids=range(3))
@pytest.mark.parametrize("library", [jnp, np])
def test_a_density_that_returns_a_blob_gets_the_remedy(library, blob):
    def log_density(x):
        return -library.sum(library.asarray(x) ** 2), blob

    with pytest.raises(InputError, match=r"2 things; return the value alone.*f\(x\)\[0\]"):
        dsbbench.DensityTarget("t", 2, log_density)
