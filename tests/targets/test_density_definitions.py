"""Each density against its definition written out with SciPy, and against its reference draws."""

from functools import cache

import jax
import numpy as np
import pytest
from dsbbench.targets.computed import read_data
from dsbbench.targets.logistic import log_sigmoid, logistic_regression
from dsbbench.targets.mixtures import scattered
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

from dsbbench import InputError, get_target

normal = stats.norm.logpdf


def mixture(x, centres, law, weights=None):
    terms = law.logpdf(x[:, None] - np.array(centres)).sum(axis=2)
    return special.logsumexp(terms, b=1 / len(centres) if weights is None else weights, axis=1)


def logistic(name, w):
    rows = read_data(f"{name}.csv")[1]
    features = np.nan_to_num(stats.zscore(rows[:, :-1]))
    logits = w[:, :1] + w[:, 1:] @ features.T
    return normal(w).sum(1) + special.log_expit(np.where(rows[:, -1], logits, -logits)).sum(1)


def brownian_prior(x):
    steps = normal(np.diff(x[:, 2:], prepend=0), 0, x[:, :1])
    return stats.lognorm(2).logpdf(x[:, :2]).sum(1) + steps.sum(1)


def brownian(x):
    seen = x[:, 2:][:, [*range(10), *range(20, 30)]]
    return brownian_prior(x) + normal(read_data("brownian.csv")[1][:, 1], seen, x[:, 1:2]).sum(1)


def seeds(x):
    r, n, x1, x2 = read_data("seeds.csv")[1].T
    chance = special.expit(x[:, 1:5] @ [np.ones(21), x1, x2, x1 * x2] + x[:, 5:])
    plates = stats.binom.logpmf(r, n, chance) + normal(x[:, 5:], 0, x[:, :1] ** -0.5)
    precision = stats.gamma(0.01, scale=100).logpdf(x[:, 0])
    return precision + normal(x[:, 1:5], 0, 10).sum(1) + plates.sum(1)


@cache
def field():
    cells = np.indices((40, 40)).reshape(2, -1).T
    root = np.linalg.cholesky(1.91 * np.exp(-33 * cdist(cells, cells) / 40))
    mean = np.full(1600, np.log(126) - 1.91 / 2)
    return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(root))


def lgcp(x):
    i, j, trees = read_data("pines.csv")[1].astype(int).T
    assert trees.sum() == 126
    return field().logpdf(x) + x.reshape(-1, 40, 40)[:, i - 1, j - 1] @ trees - np.exp(x).mean(1)


DEFINITIONS = {
    "gaussian:dim=3,mean=2,scale=4,condition=16": lambda x: normal(x, 2, [4, 2, 1]).sum(1),
    "funnel": lambda x: normal(x[:, 0], 0, 3) + normal(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(1),
    "funnel:dim=2,variance=1": lambda x: normal(x[:, 0]) + normal(x[:, 1], 0, np.exp(x[:, 0] / 2)),
    "gmm9": lambda x: mixture(
        x, [(a, b) for a in (-5, 0, 5) for b in (-5, 0, 5)], stats.norm(0, 0.3**0.5)
    ),
    "gmm40:dim=7": lambda x: mixture(x, 40 * scattered("gmm40 10", 40, 7), stats.norm),
    "bimodal:dim=4,separation=12": lambda x: mixture(x, [[-3], [3]], stats.norm, [2 / 3, 1 / 3]),
    "student-mixture": lambda x: mixture(x, 10 * scattered("student-mixture 0", 10, 2), stats.t(2)),
    "many-well": lambda x: np.sum(
        np.polyval([-1, 0, 6, 0.5, 0], x[:, ::2]) - x[:, 1::2] ** 2 / 2, axis=1
    ),
    "sonar": lambda x: logistic("sonar", x),
    "ionosphere": lambda x: logistic("ionosphere", x),
    "breast-cancer": lambda x: logistic("breast-cancer", x),
    "brownian": brownian,
    "seeds": seeds,
    "lgcp": lgcp,
}
POSITIVE = {"brownian": 2, "seeds": 1}
STEIN_LIMIT = 5


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@cache
def at_draws(name):
    """Reference draws, their free coordinates, and the samplers' log density and gradient."""
    target, positive = get_target(name), POSITIVE.get(name, 0)
    x = target.reference().draws[: 4000 if target.dim < 100 else 400]
    z = np.hstack([np.log(x[:, :positive]), x[:, positive:]])
    both = jax.jit(jax.vmap(jax.value_and_grad(target.problem("density").log_density)))
    return x, z, *map(np.asarray, both(z))


def standard_errors(terms):
    return np.abs(terms.mean(0)) / stats.sem(terms)


@pytest.mark.filterwarnings("ignore:Precision loss")
@pytest.mark.parametrize("name", DEFINITIONS)
def test_the_density_is_its_definition_times_the_jacobian(name):
    x, z, values, _ = at_draws(name)
    expected = DEFINITIONS[name](x[:50]) + z[:50, : POSITIVE.get(name, 0)].sum(1)
    np.testing.assert_allclose(values[:50], expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_reference_draws_meet_steins_identities(name):
    """E ∇log p = 0 and E (z − c) ∇log p = −1: draws, gradient and Jacobian all count."""
    _, z, _, gradients = at_draws(name)
    spread = (z - np.median(z, axis=0)) * gradients + 1
    assert standard_errors(gradients).max() < STEIN_LIMIT
    assert standard_errors(spread).max() < 5.5
    assert standard_errors(spread.mean(1)) < 4


@pytest.mark.parametrize("name", POSITIVE)
def test_steins_identity_notices_a_lost_jacobian(name):
    assert standard_errors(at_draws(name)[3][:, 0] - 1) > STEIN_LIMIT


@pytest.mark.parametrize(
    ("name", "width", "reach"),
    [
        ("gaussian:mean=1,scale=2,condition=9", 2, 3),
        ("funnel:dim=2,variance=1", 0.5, 6),
        ("gmm9", 20, 0.5),
        ("gmm40", 50, 0.9),
        ("bimodal", 10, 1),
        ("student-mixture", 8, 6),
        ("many-well:dim=2", 10, 0.7),
    ],
)
def test_two_dimensional_densities_integrate_to_their_stated_constants(name, width, reach):
    target = get_target(name)
    t, spacing = np.linspace(-reach, reach, 500, retstep=True)
    axis, lengths = width * np.sinh(t), width * np.cosh(t) * spacing
    values = jax.jit(target.log_density)(np.stack(np.meshgrid(axis, axis), axis=-1))
    log_z = special.logsumexp(np.asarray(values), b=np.outer(lengths, lengths))
    assert log_z == pytest.approx(target.log_z, abs=1e-3)


def test_brownians_prior_draws_and_density_are_the_models():
    prior = get_target("brownian").problem("density").initial
    z = np.asarray(jax.jit(prior.sample, static_argnums=1)(jax.random.key(100), 2000))
    x = np.hstack([np.exp(z[:, :2]), z[:, 2:]])
    expected = brownian_prior(x) + z[:, :2].sum(1)
    np.testing.assert_allclose(jax.jit(jax.vmap(prior.log_prob))(z), expected, rtol=1e-9)
    for white in (z[:, :2] / 2, np.diff(z[:, 2:], prepend=0) / x[:, :1]):
        assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_lgcps_prior_draws_have_the_dense_covariance():
    prior = get_target("lgcp").problem("density").initial
    x = np.asarray(jax.jit(prior.sample, static_argnums=1)(jax.random.key(100), 100))
    white = field().cov_object.whiten(x - prior.location)
    assert standard_errors(np.mean(white**2, axis=1) - 1) < 4
    assert standard_errors(white.mean(1)) < 4


def test_a_regression_ignores_units_and_keeps_a_constant_feature():
    rng = np.random.default_rng(100)
    features, labels, w = rng.normal(size=(30, 3)), rng.random(30) < 0.5, rng.normal(size=(5, 4))
    features[:, 2] = 0
    other_units = features * [1e200, 1e-200, 1] + [3e200, 0, 0.1]
    plain, scaled = (
        jax.jit(logistic_regression("table", each, labels).log_density)(w)
        for each in (features, other_units)
    )
    np.testing.assert_allclose(plain, scaled, rtol=1e-12)


@given(st.floats(-1e4, 1e4))
def test_log_sigmoid_and_two_derivatives_hold_at_zero_and_in_the_tails(t):
    chance = special.expit(t)
    expected = special.log_expit(t), 1 - chance, -chance * (1 - chance)
    np.testing.assert_allclose(log_sigmoid_series(t), expected, rtol=1e-12, atol=1e-15)


@jax.jit
def log_sigmoid_series(t):
    return log_sigmoid(t), *jax.value_and_grad(jax.grad(log_sigmoid))(t)


@pytest.mark.parametrize(
    ("features", "labels", "cause"),
    [
        ([[1.0], [2.0]], [0, 2], "0 or 1"),
        ([[1.0], [np.nan]], [0, 1], "NaN"),
        ([[1.0], [2.0]], [0, 1, 1], "one row per label"),
    ],
)
def test_a_bad_table_is_refused(features, labels, cause):
    with pytest.raises(InputError, match=cause):
        logistic_regression("table", features, labels)


@pytest.mark.parametrize(
    ("name", "cause"), [("many-well:dim=5", "even"), ("gaussian:dim=1,condition=4", "at least 2")]
)
def test_options_that_make_no_sense_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        get_target(name)
