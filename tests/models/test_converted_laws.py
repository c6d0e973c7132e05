"""A law of SciPy or torch keeps its density and its support, far into its tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dsbbench.core.errors import InputError
from dsbbench.core.precision import computing_in
from dsbbench.models import torch_laws
from dsbbench.models.law_recipes import box_of
from dsbbench.models.scipy_laws import from_scipy_law

TAILS = np.array([1e-15, 1e-9, 1e-4, 0.1, 0.4])[:, None]
COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
DRAWS = 200
SHAPES = {
    **dict.fromkeys(("cauchy", "expon", "gumbel_r", "halfcauchy", "halfnorm", "laplace"), 0),
    **dict.fromkeys(("logistic", "norm", "uniform"), 0),
    **dict.fromkeys(("chi2", "gamma", "invgamma", "lognorm", "pareto", "t", "weibull_min"), 1),
    **{"beta": 2, "loguniform": 2, "reciprocal": 2, "truncnorm": 2, "fisk": 1},
}
EDGES = [
    stats.truncnorm([6, -40, 15, 0, -np.inf], [9, -39, np.inf, 1e-7, -20]),
    stats.t(np.inf),
    stats.t(1e7),
    stats.gamma(1e6),
    stats.triang(0.3, 1, 2),
    stats.rv_histogram(([1, 3], [0.0, 1.0, 2.0])),
]

# Six laws of each family. The quick tests share the families between the two precisions.
seeded = pytest.mark.parametrize(
    ("precision", "seed", "families"),
    [
        ("float32", 100, slice(0, None, 2)),
        ("float64", 101, slice(1, None, 2)),
        *(
            pytest.param(precision, seed, slice(None), marks=pytest.mark.slow)
            for precision in ("float32", "float64")
            for seed in (102, 103)
        ),
    ],
)


def readings(recipe, points):
    """The log density and its slope at the points, and some draws."""

    def read(x, key):
        law = recipe()
        return *jax.jvp(law.log_prob, (x,), (jnp.ones_like(x),)), law.sample(key, (DRAWS,))

    found = jax.jit(read, compiler_options={"xla_backend_optimization_level": 0})
    return [np.asarray(each, float) for each in found(points, jax.random.key(0))]


def assert_close(values, exact, rounding, precision):
    """``rounding`` is what a few units in the last place of the point would change."""
    tolerance = 3e-4 if precision == "float32" else 1e-6
    np.testing.assert_array_less(np.abs(values - exact), rounding + tolerance * (1 + abs(exact)))


def assert_is_scipys(law, precision):
    limits, recipe = np.finfo(precision), from_scipy_law(law)
    lower, upper = np.broadcast_arrays(*law.support())
    np.testing.assert_allclose(box_of(recipe()), [lower, upper], 1e-7)
    with np.errstate(all="ignore"):
        points = np.vstack([law.ppf(TAILS), law.isf(TAILS)]).astype(precision)
        x = points.astype(float)
        exact, step = law.logpdf(x), 8 * limits.eps * np.abs(x) + limits.tiny
        rounding = np.abs(law.logpdf(x + step) - exact) + np.abs(law.logpdf(x - step) - exact)
    values, slopes, draws = readings(recipe, points)
    held = np.isfinite(rounding)
    assert_close(values[held], exact[held], rounding[held], precision)
    assert np.all((draws >= lower - 1e-6 * abs(lower)) & (draws <= upper + 1e-6 * abs(upper)))
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 1e-4
    width = law.ppf(0.4) - law.ppf(0.3)
    change = (law.logpdf(x[4] + 1e-4 * width) - law.logpdf(x[4] - 1e-4 * width)) / 2e-4
    np.testing.assert_allclose(slopes[4] * width, change, 1e-2, 1e-2)


@seeded
def test_each_family_of_scipy(precision, seed, families):
    rng = np.random.default_rng(seed)
    with computing_in(precision):
        for name, count in list(SHAPES.items())[families]:
            shapes = np.cumsum(10 ** rng.uniform(-0.3, 1.5, (count, 6)), axis=0)
            scale = 10 ** rng.uniform(-4, 4, 6)
            # A location would round away the lower tail of a positive law.
            location = scale * rng.normal(size=6) * (count == 0)
            assert_is_scipys(getattr(stats, name)(*shapes, location, scale), precision)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("law", EDGES, ids=range(len(EDGES)))
def test_a_scipy_law_at_the_edge_of_its_family(law, precision):
    with computing_in(precision, shares_arrays=False):
        assert_is_scipys(law, precision)


def test_common_scipy_laws_are_compiled():
    for law in (stats.norm(1.7e9, 30), stats.beta(0.5, 4), stats.lognorm(2), stats.truncnorm(6, 9)):
        program = jax.make_jaxpr(from_scipy_law(law)().log_prob)(1.0)
        assert "callback" not in str(program)


@pytest.mark.parametrize(
    "law",
    [
        stats.multivariate_normal([1, 2], COVARIANCE),
        stats.multivariate_t([1, 2], COVARIANCE, df=4),
        stats.dirichlet([2, 3, 4]),
        stats.wishart(4, COVARIANCE),
        stats.invwishart(4, COVARIANCE),
    ],
    ids=range(5),
)
def test_a_joint_scipy_law_keeps_its_density(law):
    x = np.squeeze(law.rvs(random_state=1))
    recipe = from_scipy_law(law)
    assert jax.jit(lambda: recipe().log_prob(x))() == pytest.approx(law.logpdf(x), 1e-4)


def torch_families(torch, rng):
    d = torch.distributions

    def positive():
        return torch.tensor(10 ** rng.uniform(-0.1, 1, 6))

    pairs = "Beta Cauchy Gamma Gumbel InverseGamma Kumaraswamy Laplace LogNormal Normal Pareto"
    for name in [*pairs.split(), "StudentT", "VonMises", "Weibull"]:
        yield getattr(d, name)(positive(), positive())
    for name in ("Chi2", "Exponential", "HalfCauchy", "HalfNormal"):
        yield getattr(d, name)(positive())
    maps = [d.ExpTransform(), d.AffineTransform(positive(), -positive())]
    yield d.TransformedDistribution(d.Uniform(-positive(), positive()), maps)


@seeded
@pytest.mark.filterwarnings("ignore:invalid value")
def test_each_family_of_torch(precision, seed, families):
    torch = pytest.importorskip("torch")
    torch.manual_seed(seed)
    with computing_in(precision):
        for law in list(torch_families(torch, np.random.default_rng(seed)))[families]:
            recipe = torch_laws.from_torch_law(law)
            (lower, upper), own = box_of(recipe()), law.sample((DRAWS,)).numpy()
            # Towards each bound by factors of ten, or away to infinity.
            middle, shares = np.median(own, axis=0), 0.1 ** np.arange(2, 7)[:, None]
            ends = [
                np.where(np.isinf(end), middle + way * 1e-4 / shares, end + (middle - end) * shares)
                for end, way in ((lower, -1), (upper, 1))
            ]
            points = np.vstack([own[:4], *ends]).astype(precision)
            x = torch.tensor(points).double().requires_grad_()
            exact = law.log_prob(x)
            rounding = 8 * np.finfo(precision).eps * torch.autograd.grad(exact.sum(), x)[0] * x
            exact, rounding = exact.detach().numpy(), rounding.detach().abs().numpy()
            values, _, draws = readings(recipe, points)
            held = exact > -1e30
            assert_close(values[held], exact[held], rounding[held], precision)
            assert law.support.check(torch.tensor(draws)).all()
            assert np.all((lower <= own) & (own <= upper))
            assert stats.ks_2samp(draws, own).pvalue.min() > 1e-5


@pytest.mark.filterwarnings("ignore:Singular sample")
def test_a_joint_torch_law_keeps_its_density():
    torch = pytest.importorskip("torch")
    d, mean, covariance = torch.distributions, torch.ones(2), torch.tensor(COVARIANCE).float()
    laws = [
        d.Dirichlet(mean + 1),
        d.Independent(d.Normal(mean, 2.0), 1),
        d.LKJCholesky(3, 2.0),
        d.LowRankMultivariateNormal(mean, covariance, mean),
        d.MixtureSameFamily(d.Categorical(covariance[0]), d.Normal(covariance[1], 0.5)),
        d.MultivariateNormal(mean, precision_matrix=covariance),
        d.Wishart(torch.tensor(4.0), covariance),
    ]
    torch.manual_seed(0)
    points, recipes = [law.sample() for law in laws], list(map(torch_laws.from_torch_law, laws))
    found = jax.jit(lambda xs: [law().log_prob(x) for law, x in zip(recipes, xs, strict=True)])
    exact = [float(law.log_prob(x)) for law, x in zip(laws, points, strict=True)]
    np.testing.assert_allclose(found([x.numpy() for x in points]), exact, 1e-4, 1e-4)


def test_a_wrong_translation_is_refused(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setitem(torch_laws._ATTRIBUTES, "Weibull", "concentration scale")
    with pytest.raises(InputError, match="another density"):
        torch_laws.from_torch_law(torch.distributions.Weibull(1.5, 2.5))
