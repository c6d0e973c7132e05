"""PyMC models as targets, against exact constants and the same model in NumPyro."""

import os
import pickle
import runpy
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import dsbbench
from dsbbench.core.precision import current_precision
from dsbbench.harness.fingerprints.live_objects import Structure

pm = pytest.importorskip("pymc")
EXAMPLE = Path(__file__).parents[2] / "examples/pymc_model.py"


def log_z_from_the_start(target, count=20_000):
    """Importance sampling from the initial law, with its standard error."""
    with target.computing():
        problem = target.problem("density")

        @jax.jit
        def log_weights(key):
            z = problem.initial.sample(key, count)
            return jax.vmap(lambda z: problem.log_density(z) - problem.initial.log_prob(z))(z)

        weights = np.exp(np.asarray(log_weights(jax.random.key(0)), float))
    return np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(count)


def test_eight_schools_has_one_log_z_from_pymc_numpyro_and_quadrature():
    before = current_precision(), os.environ.get("XLA_FLAGS")
    example = runpy.run_path(str(EXAMPLE))
    assert (current_precision(), os.environ.get("XLA_FLAGS")) == before
    target, effects, errors = (
        example["target"],
        *map(np.array, (example["EFFECTS"], example["ERRORS"])),
    )

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        offset = numpyro.sample("offset", dist.Normal().expand([8]))
        numpyro.sample("effect", dist.Normal(mu + tau * offset, errors), obs=effects)

    def given_tau(tau):
        law = stats.multivariate_normal(np.zeros(8), 25 + np.diag(errors**2 + tau**2))
        return law.pdf(effects) * stats.halfcauchy.pdf(tau, scale=5)

    twin = dsbbench.from_numpyro(model)
    assert target.parameters == twin.parameters
    assert target.offers("density") == {"gradient", "prior"}
    x = np.random.default_rng(0).gamma(2, size=(3, 10))
    np.testing.assert_allclose(target.log_density(x), twin.log_density(x), rtol=1e-5)
    exact = np.log(integrate.quad(given_tau, 0, np.inf, epsabs=0)[0])
    log_z, error = log_z_from_the_start(target)
    assert abs(log_z - exact) < 4 * error < 0.06


def tied(data=(0.3, -0.2)):
    with pm.Model() as model:
        top = pm.Gamma("top", 3, 2)
        pm.Uniform("below", 0, top)
        pm.Dirichlet("shares", np.full((2, 3), 2.0))
        pm.Normal("seen", 0, 1, observed=pm.Data("data", np.array(data)))
    return model


@pytest.mark.slow
def test_shapes_constraints_and_data_survive_the_trip_to_a_worker():
    model = tied()
    target = dsbbench.from_pymc(model)
    pm.set_data({"data": np.zeros(2)}, model)
    assert Structure(target).digest == Structure(dsbbench.from_pymc(tied())).digest
    target = pickle.loads(cloudpickle.dumps(target))
    assert target.parameters[:4] == ("top", "below", "shares[0,0]", "shares[0,1]")
    x = np.array([2, 0.5, 0.2, 0.3, 0.5, 0.1, 0.1, 0.8])
    seen = stats.norm.logpdf([0.3, -0.2]).sum()
    shares = sum(stats.dirichlet.logpdf(row, [2, 2, 2]) for row in x[2:].reshape(2, 3))
    exact = stats.gamma.logpdf(2, 3, scale=0.5) - np.log(2) + shares + seen
    assert float(target.log_density(x)) == pytest.approx(exact)
    assert target.log_density([2, 2.5, *x[2:]]) == -np.inf
    # From another law than the prior, so that the Jacobians do not cancel.
    target._initial = type(target._initial).normal(6, 0.0, 1.5)
    target._problems.clear()
    log_z, error = log_z_from_the_start(target)
    assert abs(log_z - seen) < 4 * error < 0.2


@pytest.mark.parametrize("ordered", [False, True])
def test_a_prior_that_cannot_be_drawn_from_is_not_the_start(ordered):
    with pm.Model() as model:
        if ordered:
            x = pm.Normal(
                "x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
            )
        else:
            x = pm.Flat("x", shape=2)
        pm.Exponential("y", x[0], observed=1.0)
    target = dsbbench.from_pymc(model)
    assert target.offers("density") == {"gradient"}
    assert np.isfinite(target.log_density([[1, 2], [-1, 2]])).tolist() == [True, False]


def test_what_no_sampler_could_use_is_refused_by_name():
    with pm.Model() as model:
        with pytest.raises(dsbbench.InputError, match="no free variable"):
            dsbbench.from_pymc(model)
        pm.Poisson("count", 3)
    with pytest.raises(dsbbench.InputError, match="'count' is discrete"):
        dsbbench.from_pymc(model)
    with pytest.raises(dsbbench.InputError, match=r"needs a pymc\.Model"):
        dsbbench.from_pymc(tied)
