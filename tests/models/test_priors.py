"""Each way of writing a prior gives the law that its own library says it is."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import dsbbench
from dsbbench.core.errors import InputError
from dsbbench.core.support import Box

POINTS = np.array([[0.5, 2.5], [-3.0, 4.5], [1.0, 5.5]])
EXACT = stats.norm.logpdf(POINTS[:, 0], 1, 2) + stats.uniform.logpdf(POINTS[:, 1], 2, 3)


def simulate(key, x):
    return x[0] + jax.random.normal(key)


def model():
    numpyro.sample("mu", dist.Normal(1.0, 2.0))
    numpyro.sample("width", dist.Uniform(2.0, 5.0))


def with_torch(build):
    torch = pytest.importorskip("torch")
    return build(torch.distributions, lambda *values: torch.tensor(values))


def sbis_joint():
    utils = pytest.importorskip("sbi.utils")
    laws = with_torch(lambda d, t: [d.Normal(t(1.0), t(2.0)), utils.BoxUniform(t(2.0), t(5.0))])
    return utils.process_prior(laws)[0]


FORMS = {
    "list": lambda: [dist.Normal(1.0, 2.0), dist.Uniform(2.0, 5.0)],
    "scipy": lambda: (stats.norm(1, 2), stats.uniform(2, scale=3)),
    "sbi": sbis_joint,
    "scipy's newer kind": lambda: [2 * stats.Normal(mu=0.5, sigma=1), stats.Uniform(a=2, b=5)],
    "named, mixed": lambda: {"mu": stats.Normal(mu=1, sigma=2), "width": dist.Uniform(2.0, 5.0)},
    "named, torch": lambda: with_torch(
        lambda d, t: {"mu": d.Normal(1.0, 2.0), "width": d.Uniform(t(2.0), t(5.0))}
    ),
    "named, model": lambda: model,
}


@pytest.mark.filterwarnings("ignore:Prior was provided")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_joint_law_even_after_pickling(form):
    target = dsbbench.SimulatorTarget("t", FORMS[form](), simulate, [0.0], lambda x, y: 0.0)
    target = pickle.loads(cloudpickle.dumps(target))
    assert target.parameters == (("mu", "width") if "named" in form else ("x1", "x2"))
    assert isinstance(target.support, Box) or "model" in form
    np.testing.assert_allclose(jax.jit(target.log_density)(POINTS), EXACT, 1e-5)
    law = target.problem("simulator").initial
    x = jax.jit(lambda key: jax.vmap(target.support.constrain)(law.sample(key, 1000)))
    mu, width = np.asarray(x(jax.random.key(0))).T
    assert stats.kstest(mu, stats.norm(1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(width, "uniform", (2, 3)).pvalue > 1e-3


def test_a_density_takes_such_a_prior_whichever_way_it_is_built():
    prior = {"mu": stats.norm(1, 2), "width": stats.uniform(2, 3)}

    def by_name(x):
        return stats.norm.logpdf(x["mu"], 1, 2) + stats.uniform.logpdf(x["width"], 2, 3)

    for target in (
        dsbbench.DensityTarget("t", 2, by_name, prior=prior),
        dsbbench.from_numpy(lambda x: by_name({"mu": x[0], "width": x[1]}), 2, prior=prior),
    ):
        assert (target.parameters, target.offers("density")) == (("mu", "width"), {"prior"})
        np.testing.assert_allclose(jax.jit(target.log_density)(POINTS), EXACT, 1e-5)
        problem, z = target.problem("density"), jnp.array([0.3, -0.8])
        assert jax.jit(problem.log_density)(z) == pytest.approx(
            jax.jit(problem.initial.log_prob)(z)
        )


def test_a_correlation_factor_is_a_simulators_prior():
    def flat(key, x):
        return x.reshape(2, 2) @ jax.random.normal(key, (2,))

    def shaped(key, root):
        return root @ jax.random.normal(key, (2,))

    for function in (flat, shaped):
        target = dsbbench.SimulatorTarget("t", dist.LKJCholesky(2, 2.0), function, [0.1, 0.2])
        assert (target.dim, target.problem("simulator").dim, target.data_dim) == (4, 1, 2)
    draws = dsbbench.sample(target, "prior", samples=1000).values
    np.testing.assert_allclose(draws[:, 2] ** 2 + draws[:, 3] ** 2, 1, 1e-5)
    assert stats.kstest(draws[:, 2], "beta", (2, 2, -1, 2)).pvalue > 1e-3


def test_a_matrix_of_bounds_and_rows_of_simplexes_keep_their_shapes():
    high = np.arange(1.0, 5.0).reshape(2, 2)
    box = dsbbench.SimulatorTarget("t", dist.Uniform(0.0, high), simulate, [0.0])
    assert box.support.upper.tolist() == [1, 2, 3, 4]
    shares = dsbbench.SimulatorTarget("t", {"p": dist.Dirichlet(high)}, simulate, [0.0])
    assert (shares.parameters[1], shares.support.free_dim) == ("p[0,1]", 2)


def observed():
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=1.0)


FLAT = dist.ImproperUniform(dist.constraints.positive, (), ())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (FLAT, "^t: prior is improper"),
        ({"a": dist.Normal(), "b": FLAT.expand([2])}, r"prior\['b'\] is improper"),
        (dist.Normal().mask(False), "is improper"),
        (lambda: numpyro.sample("s", FLAT), "site 's' is improper"),
        ([stats.norm(), stats.poisson(3)], r"prior\[1\] is discrete"),
        (dist.Bernoulli(0.5), "is discrete"),
        (stats.gamma, "needs its parameters"),
        (stats.norm(0, -1), "SciPy rejects"),
        ([(0, 1), (2, 3)], "must be a distribution of NumPyro, scipy.stats or torch"),
        (lambda u: 2 * u - 1, "prior transform"),
        (observed, "observed site or factor 'y'"),
    ],
    ids=range(11),
)
def test_what_is_no_prior_is_refused_in_one_line(prior, message):
    with pytest.raises(InputError, match=message) as caught:
        dsbbench.SimulatorTarget("t", prior, simulate, [0.0])
    assert "\n" not in str(caught.value)


def test_names_or_a_dim_that_contradict_the_prior_are_refused():
    with pytest.raises(InputError, match="another order"):
        dsbbench.SimulatorTarget("t", model, simulate, [0.0], parameters=["width", "mu"])
    with pytest.raises(InputError, match="dim is 3, but prior has 2"):
        dsbbench.DensityTarget("t", 3, jnp.sum, prior=model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Prior was provided")
def test_such_priors_reach_workers_and_give_the_evidence():
    def log_likelihood(x, y):
        return jax.scipy.stats.norm.logpdf(y[0], x[0])

    priors = [FORMS["sbi"](), model, [stats.norm(1, 2), stats.triang(0.3, 1, 2)]]
    targets = [
        dsbbench.SimulatorTarget(f"t{i}", prior, simulate, [2.0], log_likelihood)
        for i, prior in enumerate(priors)
    ]
    table = dsbbench.run(targets=targets, methods=["smc"], seeds=1, jobs=1, progress=False)
    assert set(table["status"]) == {"ok"}, table.attrs["messages"]
    found = table.loc[table["metric"] == "log_z", "value"]
    np.testing.assert_allclose(found, [stats.norm.logpdf(2, 1, 5**0.5)] * 3, atol=0.08)
