"""The prior's transform from the unit cube, and the likelihood apart."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import dsbbench

RANKS = np.random.default_rng(0).uniform(size=(64, 7))


def view_and_points(target, ranks):
    view = target.problem("density").numpy
    z = view.initial.from_unit_cube(ranks)
    return view, z, np.array([target.support.constrain(jnp.asarray(row)) for row in z[:4]])


def test_each_site_takes_its_quantile_given_those_before_it():
    def model():
        scale = numpyro.sample("scale", dist.Gamma(2.0, 3.0))
        effect = numpyro.sample("effect", dist.StudentT(4.0, 1.0, scale))
        numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
        numpyro.sample("pair", dist.MultivariateNormal(0.0, scale_tril=np.tri(2)))
        numpyro.sample("rate", dist.LogNormal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(effect), obs=0.5)

    view, z, x = view_and_points(dsbbench.from_numpyro(model), RANKS[:4])
    scale, effect, first, second, _, left, right, rate = x.T
    ranks = [
        stats.gamma.cdf(scale, 2, scale=1 / 3),
        stats.t.cdf(effect, 4, 1, scale),
        stats.beta.cdf(first, 1, 5),
        stats.beta.cdf(second / (1 - first), 2, 3),
        *stats.norm.cdf([left, right - left, np.log(rate)]),
    ]
    np.testing.assert_allclose(np.transpose(ranks), RANKS[:4], atol=1e-3)
    np.testing.assert_allclose(view.log_likelihood(z), stats.norm.logpdf(0.5, effect), atol=1e-3)


def test_other_forms_of_prior_have_it_or_say_why_not():
    def target(**start):
        return dsbbench.DensityTarget("flat", 2, lambda x: -jnp.sum(x**2), **start)

    ranks = RANKS[:4, :2]
    _, _, x = view_and_points(target(prior=[stats.uniform(3, 5), stats.expon()]), ranks)
    np.testing.assert_allclose(x.T, [3 + 5 * ranks[:, 0], -np.log1p(-ranks[:, 1])], rtol=1e-4)
    assert np.isfinite(view_and_points(target(), np.array([[0.0, 1.0]]))[1]).all()
    with pytest.raises(dsbbench.MethodFailure, match="no transform from the unit cube"):
        view_and_points(target(prior=dist.MultivariateStudentT(3.0, np.zeros(2), np.eye(2))), ranks)
