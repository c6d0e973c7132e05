"""The variational fits that every family may start from."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import new_run

import dsbbench
from dsbbench import precondition
from dsbbench.problem import DensityProblem, Law


def test_a_full_fit_of_a_gaussian_is_exact_within_its_allowance():
    mean, root = np.array([30.0, -2.0, 0.0]), np.array([[2, 0, 0], [0.9, 0.1, 0], [0, 0.5, 0.01]])
    inverse = np.linalg.inv(root)
    target = dsbbench.DensityTarget("tilted", 3, lambda x: -((inverse @ (x - mean)) ** 2).sum() / 2)
    run = new_run(5000)
    fit = precondition.fit_gaussian(target.problem("density"), run, "full", 3000)
    assert run.remaining >= 2000
    np.testing.assert_allclose(inverse @ (fit.mean - mean), 0, atol=0.02)
    np.testing.assert_allclose(inverse @ fit.scale, np.eye(3), atol=0.02)


@pytest.mark.parametrize(("name", "modes"), [("bimodal", 2), ("gmm40", 40)])
def test_the_automatic_fit_holds_every_mode_at_its_weight(name, modes):
    target = dsbbench.get_target(name)
    fit = precondition.fit_mixture(target.problem("density"), new_run(10**6), 10**6).mixture
    parts = target.reference().modes
    draws = np.asarray(jax.jit(lambda key: fit.sample(key, 40_000))(jax.random.key(0)))
    found = np.bincount(parts.assign(draws) + 1, minlength=modes + 1)[1:] / len(draws)
    np.testing.assert_allclose(found, parts.weights, rtol=0.3)


def test_a_large_full_fit_recovers_from_a_start_that_is_too_wide():
    """For exp(5x − eˣ) in each coordinate, the best Gaussian has variance 1/5."""
    dim, initial = 100, dist.Normal(np.zeros(100), 16.0).to_event(1)
    target = dsbbench.DensityTarget(
        "counts", dim, lambda x: jnp.sum(5 * x - jnp.exp(x)), initial=initial
    )
    least = precondition.least_evaluations(dim, "full")
    fit = precondition.fit_gaussian(target.problem("density"), new_run(least), "full", least)
    np.testing.assert_allclose(fit.mean, np.log(5) - 0.1, atol=0.1)
    np.testing.assert_allclose(np.sum(fit.scale**2, axis=1), 0.2, rtol=0.25)


def test_a_large_full_fit_does_not_collapse_on_a_start_mostly_off_the_support():
    def log_density(x):
        return jnp.where((x[:8] > 0).all(), -jnp.sum(x**2) / 2, -jnp.inf)

    problem = DensityProblem(65, log_density, Law.normal(65, scale=2.0))
    fit = precondition.fit_gaussian(problem, new_run(5000), "full", 5000)
    assert fit.log_det / 65 > np.log(0.05)
