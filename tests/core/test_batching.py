"""The wide plan: which device gets it, how seldom it waits, and that its answers are as right."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from device_waits import counting_waits, density_methods, planned, waits_of
from hypothesis import given
from hypothesis import strategies as st
from scatters import free_of_serial_scatters, serial_scatters
from scipy import stats

import dsbbench
from dsbbench.core import batching
from dsbbench.core.compilation import compiled
from dsbbench.core.options import parameters_of
from dsbbench.harness.measuring.audit import audit
from dsbbench.registry import load_registered, resolve_method

MOST_WAITS = 2000
LOG_Z = 7.0


def cases(quick, others):
    slow = [pytest.param(each, marks=pytest.mark.slow) for each in others if each not in quick]
    return pytest.mark.parametrize("name", [*quick, *slow])


@cache
def gamma():
    """x e^(−x) in two coordinates, times e⁷."""
    prior = dist.LogNormal(np.zeros(2), 1.5)
    return dsbbench.DensityTarget(
        "gamma", 2, lambda x: jnp.sum(jnp.log(x) - x) + LOG_Z, LOG_Z, prior=prior
    )


@pytest.mark.parametrize(
    ("backend", "chosen", "wide"),
    [
        ("cpu", None, False),
        ("gpu", None, True),
        ("gpu", "cpu", False),
        ("gpu", SimpleNamespace(platform="cpu"), False),
        ("gpu", SimpleNamespace(platform="gpu"), True),
    ],
)
def test_the_plan_follows_the_device_unless_it_is_forced(backend, chosen, wide, monkeypatch):
    device = SimpleNamespace(value=chosen)
    stand_in = SimpleNamespace(default_device=device, default_backend=lambda: backend)
    monkeypatch.setattr(batching, "jax", stand_in)
    assert resolve_method("smc").value.wide == wide
    assert resolve_method("smc:batching=wide").value.wide
    assert not resolve_method("smc:batching=narrow").value.wide


def test_a_chosen_cpu_is_recognised():
    with jax.default_device(jax.devices("cpu")[0]):
        assert batching.platform() == "cpu"


def test_a_users_method_gains_no_option():
    assert parameters_of(dsbbench.Method) == {}
    assert "batching" in parameters_of(load_registered("method", "nuts"))


@given(st.integers(-5, 10**5), st.integers(1, 4000))
def test_spans_make_every_batch_once_from_few_sizes(batches, widest):
    sizes = list(batching.spans(batches, widest))
    assert sum(sizes) == max(batches, 0)
    assert len(set(sizes)) <= 4
    assert max(sizes, default=0) <= widest
    assert len(sizes) <= max(batches, 0) // widest + 4 * 32


@pytest.mark.parametrize(
    ("use", "waits"),
    [
        (lambda pair: None, 0),
        (lambda pair: np.asarray(pair[0]), 5),
        (np.concatenate, 5),
        (jax.device_get, 5),
        (lambda pair: float(pair[0][0]), 5),
        (lambda pair: pair[0].block_until_ready(), 5),
        (lambda pair: jax.block_until_ready(pair), 5),
        (compiled(lambda pair: pair), 5),
        (lambda pair: [np.asarray(pair[0]), np.asarray(pair[1] + 1)], 10),
    ],
)
def test_the_counter_sees_each_kind_of_wait(use, waits):
    with counting_waits() as count:
        for number in range(5):
            use((jnp.ones(3) + number, jnp.ones(3) - number))
    assert count.waits == waits <= count.reads + count.blocks


def test_the_wide_plan_waits_less_and_is_as_right():
    narrow, wide = (
        waits_of(gamma(), f"vi-is:precondition=diagonal,batching={plan}", 10**6)
        for plan in ("narrow", "wide")
    )
    assert wide[0].waits < narrow[0].waits - 150
    assert abs(wide[1].log_z - LOG_Z) < 0.01


@cases([], density_methods())
def test_the_wide_plan_seldom_waits(name):
    target = dsbbench.get_target("bod")
    count, answer, _ = waits_of(target, planned(name, "wide"), 10**7)
    assert count.waits <= MOST_WAITS
    assert answer.log_z is None or abs(answer.log_z - target.log_z) < 0.05


@cases(
    ["nuts:chains=8", "gibbs:evidence=true"],
    [*density_methods(), "mala:chains=8", "mclmc:chains=8", "rejection-abc", "smc-abc"],
)
def test_the_wide_plan_passes_the_audit_and_has_no_serial_scatter(name):
    target = "gaussian-mixture" if "abc" in name or name == "guided" else "gaussian:dim=2"
    with free_of_serial_scatters():
        found = audit(target, planned(name, "wide"), 3000 if ":" in name else 20_000, samples=1100)
    assert found.stated == found.counted > found.budget / 2


@pytest.mark.parametrize(
    ("function", "serial"),
    [
        (lambda x, rows: x.at[rows].set(1.0), True),
        (jax.grad(lambda x, rows: x[rows].sum()), True),
        (lambda x, rows: jax.lax.fori_loop(0, 9, lambda _, x: x.at[rows].add(1.0), x), True),
        (lambda x, rows: x.at[rows].set(1.0, unique_indices=True), False),
        (lambda x, rows: x.at[rows[0]].set(1.0), False),
        (lambda x, rows: x.at[rows].max(1.0), False),
        (lambda x, rows: rows.at[rows].add(1), False),
    ],
)
def test_serial_scatters_are_told_from_parallel_ones(function, serial):
    assert bool(serial_scatters(function, jnp.zeros(5), jnp.arange(3))) == serial


@cases(["smc:precondition=none"], ["nested", "ddgs:weighted=true", "scld"])
def test_the_wide_plan_gives_exact_moments_and_log_z(name):
    draws = dsbbench.sample(gamma(), planned(name, "wide"), 100_000, seed=100)
    ess = min(draws.info.get("ess", np.inf), len(draws))
    assert ess > 200
    assert np.abs(draws.weights @ draws.values - 2).max() < 4 * (2 / ess) ** 0.5
    assert np.abs(draws.weights @ (draws.values - 2) ** 2 - 2).max() < 4 * (20 / ess) ** 0.5
    assert abs(draws.info.get("log_z", LOG_Z) - LOG_Z) < 4 / ess**0.5


def errors_of(target, method, budget, seed):
    """The largest gap between the marginals' distribution functions, and the error of log Z."""
    draws, exact = dsbbench.sample(target, method, budget, seed), target.reference().draws
    levels = np.linspace(0.01, 0.99, 99)
    below = draws.values[:, None] <= np.quantile(exact, levels, axis=0)
    gap = np.abs(np.tensordot(draws.weights, below, 1) - levels[:, None]).max()
    return gap, draws.info.get("log_z", np.nan) - target.log_z


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in density_methods() if name not in ("guided", "chees", "gibbs")]
)
def test_the_plans_agree_within_seed_noise(name):
    trains = load_registered("method", name).family in ("diffusion", "hybrid", "flow")
    target, budget = dsbbench.get_target("bod"), 200_000 if trains else 1_000_000
    narrow, wide = (
        np.array([errors_of(target, planned(name, plan), budget, 100 + n) for n in range(5)])
        for plan in ("narrow", "wide")
    )
    # Two figures for each of many methods, so the level is strict. No log Z gives NaN.
    assert not (stats.ttest_ind(narrow, wide).pvalue < 0.002).any()
