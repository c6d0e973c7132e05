"""A target's declaration that it is a system of particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints

import dsbbench
from dsbbench import DensityTarget, InputError
from dsbbench.core.budget import Budget
from dsbbench.core.problem import Particles
from dsbbench.harness.measuring.trial import Trial
from dsbbench.registry import resolve_method, resolve_target


def springs(x):
    positions = x.reshape(3, 2)
    return -jnp.sum((positions[:, None] - positions) ** 2) - x @ x


@pytest.mark.parametrize("name", ["dw4", "lj13"])
def test_a_shuffle_moves_the_point_and_keeps_its_density(name):
    target = dsbbench.get_target(name)
    problem, z = target.problem("density"), target.reference().draws[:20]
    moved = jax.vmap(problem.particles.shuffled)(jax.random.split(jax.random.key(0), 20), z)
    assert np.linalg.norm(moved - z, axis=1).min() > 0.1
    np.testing.assert_allclose(target.log_density(moved), target.log_density(z), atol=2e-3)


def test_every_answer_is_turned_and_relabelled():
    target = dsbbench.get_target("dw4")
    point = target.reference().draws[0]

    class Stuck(dsbbench.Method):
        def sample(self, problem, run, state):
            run.charge(1)
            rows = np.tile(point, (run.samples, 1))
            return dsbbench.Result(rows, raw=rows)

    draws = dsbbench.sample(target, Stuck, samples=400)
    for rows in (draws.values, draws.raw):
        np.testing.assert_allclose(target.log_density(rows), target.log_density(point), atol=2e-3)
        assert np.all(np.abs(rows.mean(axis=0)) < 4 * rows.std(axis=0) / 20)


def test_a_method_is_told_of_a_users_particles():
    target = DensityTarget("springs", 6, springs, particles=(3, 2))
    told = Trial(resolve_target(target), resolve_method("smc"), None, Budget(100), 0, 10).problem()
    assert told.particles == Particles(3, 2, centred=False)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"particles": 3}, "must be \\(count, space\\)"),
        ({"particles": (5, 2)}, "10 coordinates, or 8 once centred"),
        ({"particles": (2, 3)}, "density changes"),
        ({"particles": (3, 2), "support": constraints.positive}, "free to move"),
    ],
)
def test_a_declaration_that_the_target_contradicts_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        DensityTarget("springs", 6, springs, **given)
