"""One trial: the ledger, the audit, the clocks and the checks on an answer."""

import contextlib
import importlib
import sys
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from toys import Faulty, Importance, normal

import dsbbench
from dsbbench.core.budget import Budget
from dsbbench.core.errors import OverBudget
from dsbbench.harness.measuring import clock
from dsbbench.harness.measuring.answers import check_result
from dsbbench.harness.measuring.audit import audit
from dsbbench.harness.measuring.time_budget import TOLERANCE, fill_time


@pytest.mark.parametrize(
    ("share", "fault"), [(1, None), (0.99, "under-reports"), (2, "over-reports")]
)
def test_the_audit_holds_the_ledger_against_the_calls(share, fault):
    found = audit(normal, Importance(share_stated=share))
    assert (found.counted, found.fault) == (100, fault)


def test_the_audit_counts_gradients_inside_loops_once_per_point():
    class Descent(dsbbench.Method):
        def sample(self, problem, run, state):
            step = jax.vmap(lambda z: z + 0.1 * jax.grad(problem.log_density)(z))
            run.charge(1)
            return jax.lax.fori_loop(0, 5, lambda _, z: step(z), jnp.zeros((run.samples, 2)))

    assert audit(normal, Descent).counted == 500


def test_a_method_without_a_ledger_is_counted_by_the_host_or_refused():
    class HostCounted(Importance):
        keeps_ledger = False

    assert dsbbench.sample(normal, HostCounted(share_stated=0), samples=7).info["evaluations"] == 7
    with pytest.raises(dsbbench.MethodFailure, match="stated no evaluations"):
        dsbbench.sample(normal, Importance(share_stated=0), samples=7)


def test_an_overdraft_cannot_be_swallowed():
    class Sly(dsbbench.Method):
        def sample(self, problem, run, state):
            with contextlib.suppress(Exception):
                run.charge(run.budget + 1)
            return np.zeros((run.samples, 2))

    for method in (Sly, Faulty(fault="overspend")):
        with pytest.raises(OverBudget, match="101 evaluations under a budget of 100"):
            dsbbench.sample(normal, method, budget=100)


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (None, "returned None"),
        (np.zeros((2, 3)), r"shape \(2, 3\), not \(3, 2\)"),
        ([[0, 0], [np.nan, 0], [0, np.inf]], "2 of 3 draws are not finite"),
        (dsbbench.Result(np.zeros((3, 2)), [0, np.nan, 0]), "1 of 3 log weights"),
        (dsbbench.Result(np.zeros((3, 2)), [-np.inf] * 3), "zero weight"),
        (dsbbench.Result(np.zeros((3, 2)), log_z=np.nan), "log_z is nan"),
        (dsbbench.Result(np.zeros((3, 2)), log_z=0, log_z_se=-1), "log_z_se must"),
        (dsbbench.Result(np.zeros((3, 2)), log_z_se=1), "come with a log_z"),
    ],
)
def test_a_broken_answer_is_never_scored(answer, complaint):
    with pytest.raises(dsbbench.MethodFailure, match=complaint):
        check_result(answer, SimpleNamespace(samples=3), dim=2)


@pytest.mark.parametrize("rows", [150, 20_000])
def test_any_number_of_weighted_rows_is_reduced_to_the_answer(rows):
    class Pooled(dsbbench.Method):
        def sample(self, problem, run, state):
            z = np.random.default_rng(0).normal(size=(rows, 2))
            run.charge(rows)
            return dsbbench.Result(z, 0.5 * z.sum(axis=1))

    draws = dsbbench.sample(normal, Pooled, samples=500)
    assert draws.shape == (500, 2)
    assert 50 < draws.info["ess"] <= min(rows, 500) + 1e-6
    assert draws.info["pareto_k"] < 0.7
    assert draws.weights @ draws.values == pytest.approx(0.5, abs=3 / np.sqrt(draws.info["ess"]))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_sampler_can_run_until_its_budget_is_spent(on_host):
    class Endless(dsbbench.Method):
        error: bool = False

        def sample(self, problem, run, state):
            with run.until_spent():
                while not self.error:
                    problem.numpy.log_density(np.zeros((16, 2)))
                raise ZeroDivisionError
            return np.zeros((run.samples, 2))

    target = dsbbench.from_numpy(lambda x: -np.sum(x**2), 2) if on_host else normal
    assert dsbbench.sample(target, Endless, budget=100, samples=7).info["evaluations"] == 96
    with pytest.raises(ZeroDivisionError):
        dsbbench.sample(target, Endless(error=True), budget=100, samples=7)


def test_weights_reach_the_user_and_the_score():
    target = dsbbench.DensityTarget(
        "conjugate",
        1,
        lambda x: jnp.sum(dist.Normal().log_prob(x) + dist.Normal(x).log_prob(2.0)),
        log_z=-2.2655,
        sample=lambda key, n: 1 + np.sqrt(0.5) * jax.random.normal(key, (n, 1)),
    )
    draws = dsbbench.sample(target, Importance, samples=2000)
    error = 4 / np.sqrt(draws.info["ess"])
    assert draws.weights @ draws["x1"] == pytest.approx(1, abs=error)
    weighted, unweighted = dsbbench.score(draws, target), dsbbench.score(draws.values, target)
    assert weighted["log_z_error"] < error
    assert weighted["mmd"] < unweighted["mmd"] / 4


def test_a_density_that_float32_swallows_gets_float64_or_a_warning():
    huge = dsbbench.DensityTarget("huge", 2, lambda x: 1e8 - 0.5 * jnp.sum(x**2))
    log_z = dsbbench.sample(huge, Importance, samples=7).info["log_z"]
    assert log_z - 1e8 == pytest.approx(np.log(2 * np.pi), abs=1e-6)
    with pytest.warns(RuntimeWarning, match="float32 precision cannot resolve"):
        assert "precision" in dsbbench.sample(huge, Importance, precision="float32").notes[0]
    assert dsbbench.sample(normal, Importance, samples=7).notes == ()


def test_compilation_is_told_apart_from_work():
    double = jax.jit(lambda x: 2 * x + 0.123)
    first, second = (clock.timed(lambda: double(np.ones(3)))[1] for _ in range(2))
    assert (first.programs, second.programs, second.compiling) == (1, 0, 0)
    assert first.compiling > 0
    assert first.working > 0


@pytest.fixture
def seconds(monkeypatch):
    """A list whose sum is the time."""
    spent = [1.0]
    monkeypatch.setattr(
        clock, "time", SimpleNamespace(perf_counter=lambda: sum(spent), spent=spent)
    )
    monkeypatch.setattr(clock, "_stops", clock._Stops())
    return spent


@pytest.mark.parametrize("load", [__import__, importlib.import_module])
def test_an_import_within_a_method_is_on_no_clock(load, seconds, tmp_path, monkeypatch):
    (tmp_path / "heavy.py").write_text(f"import {clock.__name__} as c; c.time.spent.append(100)")
    monkeypatch.syspath_prepend(tmp_path)

    class Importing(Importance):
        def fit(self, problem, run):
            load("heavy")
            seconds.append(2)

    info = dsbbench.sample(normal, Importing, samples=7).info
    del sys.modules["heavy"]
    assert (sum(seconds), info["fit_seconds"], info["wall_seconds"]) == (103, 2, 2)


def test_a_gpu_starts_off_the_clock_even_for_a_torch_that_the_method_imports(
    seconds, tmp_path, monkeypatch
):
    (tmp_path / "torch.py").write_text("class cuda: is_initialized = bool")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)
    del sys.modules["torch"]
    monkeypatch.setattr(clock, "platform", lambda: "gpu")
    monkeypatch.setattr(clock, "_start_jax", cache(lambda: seconds.append(10)))
    monkeypatch.setattr(clock, "_start_torch", cache(lambda: seconds.append(100)))
    assert clock.timed(lambda: __import__("torch"))[1].working == 0
    assert seconds == [1, 10, 100]


def trial_that_takes(seconds_at, budget):
    """A trial whose clock is a formula, so that these tests do not depend on the machine."""

    def draw(work):
        took = seconds_at(work)
        info = {"fit_seconds": took, "sample_seconds": 0, "wall_seconds": took}
        return SimpleNamespace(draws=dsbbench.Draws(np.zeros((1, 1)), ("x",), info=info))

    method = SimpleNamespace(value=Importance())
    parts = {"budget": Budget(budget, True), "method": method, "samples": 100}
    return SimpleNamespace(**parts, problem=lambda: None, train=lambda work: work, draw=draw)


@pytest.mark.parametrize(
    "seconds_at",
    [
        lambda work: 1e-7 * work,
        lambda work: 6 + 1e-5 * work,
        lambda work: 0.01 * work**0.6,
        lambda work: 1e-6 * work**1.3,
        lambda work: work * (1e-5 if work < 5e5 else 3e-6),
    ],
)
def test_a_time_budget_is_filled_whatever_the_shape_of_the_cost(seconds_at):
    filled = fill_time(trial_that_takes(seconds_at, 20), None, lambda: None)
    assert seconds_at(filled.work) == pytest.approx(20, rel=TOLERANCE)


def test_a_method_too_slow_for_its_time_is_over_budget():
    with pytest.raises(OverBudget, match="shortest run took 30 s"):
        fill_time(trial_that_takes(lambda work: 30, 20), None, lambda: None)
