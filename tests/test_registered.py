"""What every registered target and method must do. A new entry point gets these tests for free."""

import inspect

import jax
import numpy as np
import pytest
from scatters import free_of_serial_scatters, serial_scatters

import dsbbench
from dsbbench.core.budget import UNITS, Budget
from dsbbench.core.options import parameters_of
from dsbbench.harness.measuring.audit import Audit
from dsbbench.harness.measuring.counting import with_counter
from dsbbench.harness.measuring.pairing import obstacle, track_of
from dsbbench.harness.measuring.trial import Trial
from dsbbench.models.checks import check_target
from dsbbench.registry import entry_points, load_registered, resolve_method, resolve_target

METHODS = sorted(entry_points("method"))
TARGETS = [
    name
    for name in sorted(entry_points("target"))
    if not any(each.required for each in parameters_of(load_registered("target", name)).values())
]


@pytest.mark.parametrize("name", TARGETS)
def test_target_has_a_reference_inside_its_support(name):
    target = dsbbench.get_target(name)
    check_target(target)
    for observation in target.observation_numbers:
        assert target.reference(observation).has_draws
    reference = target.reference()
    assert reference.draws.shape[1] == target.dim == len(target.parameters)
    assert len(reference.draws) >= (10_000 if "simulator" in target.tracks else 1000)
    assert np.isfinite(reference.draws).all()
    spare = reference.fresh(jax.random.key(0), 7)
    assert spare.shape == (7, target.dim)
    if "density" in target.tracks:
        problem = target.problem("density")

        def at(x):
            z = target.support.unconstrain(x)
            return *jax.value_and_grad(problem.log_density)(z), problem.initial.log_prob(z)

        assert all(np.isfinite(each).all() for each in jax.jit(jax.vmap(at))(spare))
        assert np.isfinite(target.log_z)
        assert not serial_scatters(jax.vmap(at), spare)


@pytest.mark.parametrize(
    ("kind", "name"), [(x, name) for x in ("target", "method") for name in sorted(entry_points(x))]
)
def test_entry_explains_itself_and_its_options(kind, name):
    origin = load_registered(kind, name)
    assert inspect.getdoc(origin)
    assert inspect.getdoc(origin) != inspect.getdoc(dsbbench.Method)
    assert all(option.limits.help for option in parameters_of(origin).values())


@pytest.mark.parametrize("name", METHODS)
def test_method_keeps_an_honest_ledger_follows_its_seed_and_suits_a_gpu(name):
    target, method = resolve_target("gaussian-mixture"), resolve_method(name)
    if reason := obstacle(target.value, method.value, 1):
        pytest.skip(reason)
    if method.value.requires:
        pytest.skip("its defaults train for minutes; `make test-slow` audits it")
    track, samples = track_of(target.value, method.value), 7
    least = method.value.minimum_budget(target.value.problem(track), samples)
    budget = Budget(max(least, 3000 if track == "density" else 200))
    calls = []
    counted = with_counter(Trial(target, method, 1, budget, 0, samples).problem(), calls.append)
    trial, other_seed = (
        Trial(target, method, 1, budget, seed, samples, lambda _: counted) for seed in (0, 1)
    )

    with free_of_serial_scatters():
        training = trial.train()
        draws = trial.draw(training).draws

    stated = draws.info[UNITS[track]]
    assert Audit(stated, sum(calls), budget.amount, UNITS[track]).fault is None
    assert method.value.family == "control" or budget.amount / 2 <= stated <= budget.amount
    assert draws.shape == (samples, 2)
    assert (np.abs(draws.values) <= 10).all()
    np.testing.assert_array_equal(trial.draw(training).draws.values, draws.values)
    assert not np.array_equal(other_seed.draw(training).draws.values, draws.values)
