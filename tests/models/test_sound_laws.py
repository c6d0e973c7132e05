"""A prior's draws, density and support agree: by mending it, by float64, or else it is refused."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform
from scipy import stats
from scipy.special import logsumexp

import dsbbench
from dsbbench.core.errors import InputError

SHIFTED_BETA = dist.TransformedDistribution(dist.Beta(2.0, 3.0), AffineTransform(2.0, 1.5))


def simulate(key, x):
    return x[0] + 0.3 * jax.random.normal(key)


def assert_evidence(target, log_z):
    """By importance sampling from the initial law, which trusts its draws and its density."""
    view = target.problem("density").numpy
    z = view.initial.sample(0, 4096)
    weights = np.exp(view.log_density(z) - view.initial.log_prob(z) - log_z)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) + 2e-3 < 0.2


@pytest.mark.parametrize("mean", [1.3, pytest.param(-2.0, marks=pytest.mark.slow)])
def test_a_normal_law_cut_in_its_far_tail(mean):
    y = 0.99 if mean > 1 else 0.01

    def model():
        t = numpyro.sample("t", dist.TruncatedNormal(mean, 0.02, low=0.0, high=1.0))
        numpyro.sample("y", dist.Normal(t, 0.01), obs=y)

    t = np.arange(0.5, 1e6) / 1e6
    prior = stats.truncnorm(-mean / 0.02, (1 - mean) / 0.02, mean, 0.02)
    log_z = logsumexp(prior.logpdf(t) + stats.norm.logpdf(y, t, 0.01)) - np.log(1e6)
    assert mean < 1 or log_z == pytest.approx(3.306, abs=1e-3)
    assert_evidence(dsbbench.from_numpyro(model), log_z)


def test_a_likelihood_cut_in_its_far_tail_keeps_its_value_and_slope_even_in_a_scan():
    def model():
        m = numpyro.sample("m", dist.Normal())

        def step(_, y):
            return None, numpyro.sample("y", dist.TruncatedNormal(m, 0.1, low=0.0), obs=y)

        scan(step, None, np.array([0.01, 0.02]))

    def exact(m):
        return (
            stats.norm.logpdf(m)
            + stats.truncnorm(-10 * m, np.inf, m, 0.1).logpdf([0.01, 0.02]).sum()
        )

    value, slope = dsbbench.from_numpyro(model).numpy.value_and_grad([[-2.0]])
    assert value == pytest.approx(exact(-2.0), abs=1e-3)
    assert slope[0] == pytest.approx((exact(-1.999) - exact(-2.001)) / 0.002, abs=0.02)


@pytest.mark.parametrize(
    ("law", "bounds"),
    [
        (SHIFTED_BETA.expand([2]).to_event(1), (2, 3.5)),
        (dist.TransformedDistribution(dist.LogNormal(), AffineTransform(3.0, -1.0)), (-np.inf, 3)),
        (dist.TransformedDistribution(dist.Uniform(2.0, 4.0), PowerTransform(-1.0)), (0.25, 0.5)),
        (dist.TransformedDistribution(dist.Uniform(1.0, np.e), ExpTransform().inv), (0, 1)),
        (stats.vonmises(2.0, loc=3.0), (-np.pi, np.pi)),
    ],
    ids=range(5),
)
def test_a_prior_has_its_true_support(law, bounds):
    support = dsbbench.SimulatorTarget("t", law, simulate, [0.0]).support
    assert (support.lower[0], support.upper[0]) == pytest.approx(bounds, abs=1e-6)


def test_a_mapped_support_may_depend_on_other_sites():
    def model():
        a = numpyro.sample("a", dist.LogNormal())
        numpyro.sample("b", dist.TransformedDistribution(dist.Exponential(), AffineTransform(a, a)))

    z = np.array([[0.5, -3.0]])
    value, slope = dsbbench.from_numpyro(model).problem("density").numpy.value_and_grad(z)
    # b − a = exp(z₂), and (b − a) / a is exponential.
    assert value == pytest.approx(stats.norm.logpdf(0.5) - 3.5 - np.exp(-3.5), abs=1e-4)
    assert slope[0] == pytest.approx([-1.5 + np.exp(-3.5), 1 - np.exp(-3.5)], abs=1e-4)


class Careless(dist.Distribution):
    """A standard normal density, plus a constant, with draws that may follow another law."""

    support = None

    def __init__(self, shift=0.0, scale=1.0, constant=0.0, support=dist.constraints.real):
        self.shift, self.scale, self.constant, self.support = shift, scale, constant, support
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.shift + self.scale * jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value) + self.constant


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"shift": 0.3}, "draws that do not follow its density"),
        ({"scale": 0.0}, "draws that do not follow its density"),
        ({"constant": 0.1}, "draws that do not follow its density"),
        ({"support": dist.constraints.positive}, r"\d% of its draws outside its support"),
    ],
    ids=range(4),
)
def test_a_prior_that_contradicts_itself_is_refused_by_name(fault, message):
    with pytest.raises(InputError, match=rf"^t: prior\['b'\] has .*{message}"):
        dsbbench.SimulatorTarget("t", {"a": dist.Normal(), "b": Careless(**fault)}, simulate, [0.0])


def vague_hierarchy():
    precision = numpyro.sample("precision", dist.Gamma(0.001, 0.001))
    width = numpyro.sample("width", dist.HalfCauchy(5.0))
    numpyro.sample("effects", dist.StudentT(3.0, 0.0, precision**-0.5).expand([5]))
    numpyro.sample("share", dist.Beta(width, width))
    numpyro.sample("level", dist.TruncatedNormal(width, 1.0, low=0.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        [dist.Normal(1e8), dist.Uniform(1e6, 1e6 + 1), dist.LogNormal(0, 30), dist.Cauchy(1e8)],
        [dist.HalfNormal(1e-20), dist.Exponential(1e20), dist.Beta(0.01, 5), dist.StudentT(0.2)],
        dist.MultivariateNormal(np.zeros(50), np.eye(50) + 0.5),
        dist.Dirichlet(np.full(5, 0.05)),
        dist.LKJCholesky(4, 1.0),
        dist.InverseGamma(np.full(1000, 0.001), 0.001),
        stats.rv_histogram(([1, 0, 3], [0.0, 1.0, 2.0, 3.0])),
        vague_hierarchy,
    ],
    ids=range(8),
)
def test_an_awkward_but_sound_prior_raises_no_alarm(law, monkeypatch):
    monkeypatch.setattr("dsbbench.models.law_checks._TESTED", ())
    assert dsbbench.SimulatorTarget("t", law, simulate, [0.0]).precision == "float32"


def test_a_model_does_without_draws_that_contradict_its_density():
    target = dsbbench.from_numpyro(lambda: numpyro.sample("x", Careless(shift=1.0, constant=2.0)))
    assert "prior" not in target.offers("density")
    assert_evidence(target, 2.0)


@pytest.mark.slow
def test_a_law_that_float32_cannot_draw_from_gets_float64():
    law = dist.TruncatedDistribution(dist.Laplace(0.0, 1.0), low=20.0, high=40.0)
    target = dsbbench.SimulatorTarget("t", law, simulate, [21.0])
    draws = dsbbench.sample(target, "prior", samples=500).values[:, 0]
    assert stats.kstest(draws - 20, "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    "start", [{"initial": dist.Uniform(0.01, 1.5)}, {"prior": dist.Normal(1.0)}]
)
def test_a_start_with_other_bounds_than_the_support_still_gives_the_evidence(start):
    law = dist.LogNormal(0.3, 0.5)
    target = dsbbench.DensityTarget("t", 1, law.log_prob, support=law.support, **start)
    assert_evidence(target, 0.0)


def test_a_param_is_refused_unless_it_has_been_given_a_value():
    def model():
        numpyro.sample("x", dist.Normal(0.0, numpyro.param("s", 1.0)))

    with pytest.raises(InputError, match=r"site 's' is a numpyro\.param.*numpyro\.sample"):
        dsbbench.from_numpyro(model)
    target = dsbbench.from_numpyro(numpyro.handlers.substitute(model, {"s": 2.0}))
    assert target.log_density([1.0]) == pytest.approx(stats.norm.logpdf(1, 0, 2))
