"""Figures that the harness measures itself, in one run: scaling and time budgets."""

import json

import pytest

import dsbbench

# The target, method, budget and draws at a factor n, and whether the fit counts.
SCALED = {
    "ddgs's budget": lambda n: ("funnel", "ddgs:precondition=full,score=true", 3e5 * n, 2000, True),
    "smc's budget": lambda n: ("funnel", "smc:precondition=none", 1e6 * n, 2000, True),
    "nuts's budget": lambda n: ("funnel", "nuts", 2e5 * n, 2000, True),
    "rejection-abc's budget": lambda n: ("two-moons", "rejection-abc", 1e6 * n, 2000, True),
    "ddps's draws": lambda n: ("two-moons", "ddps:updates=200", 1000 + n, 5000 * n, False),
    "ddps's steps": lambda n: ("two-moons", f"ddps:updates=200,steps={20 * n}", 1000, 5000, False),
}
TIMED = [("funnel", "ddgs"), ("funnel", "smc"), ("two-moons", "smc-abc"), ("two-moons", "ddps")]


def grid(target, method, budget, samples=2000):
    given = {"targets": target, "methods": method, "budgets": budget, "samples": samples}
    given |= {"seeds": [100], "metrics": "mode_tv"}
    return "[[grid]]\n" + "".join(f"{key} = {json.dumps(x)}\n" for key, x in given.items())


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """Maps a target, a method and a budget to the means of that cell's metrics."""
    grids = [grid(*case(n)[:4]) for case in SCALED.values() for n in (1, 10)]
    grids += [grid(*pair, "20s") for pair in TIMED]
    suite = tmp_path_factory.mktemp("suites") / "perf.toml"
    suite.write_text("\n".join(grids))
    table = dsbbench.run(suite)
    assert set(table["status"]) == {"ok"}, table.attrs["messages"]
    means = table.groupby(["target", "method", "budget", "metric"])["value"].mean()
    return lambda *names: means[names]


@pytest.mark.parametrize("case", SCALED)
def test_tenfold(cell, record_property, case):
    small, large = (cell(*SCALED[case](n)[:3]) for n in (1, 10))
    clocks = ["sample_seconds", "fit_seconds"] if SCALED[case](1)[4] else ["sample_seconds"]
    record_property(f"ten times {case}, time", large[clocks].sum() / small[clocks].sum())
    record_property(f"ten times {case}, memory", large["peak_memory_mb"] / small["peak_memory_mb"])


@pytest.mark.parametrize(("target", "method"), TIMED)
def test_time_budget(cell, record_property, target, method):
    seconds = cell(target, method, 20)[["fit_seconds", "sample_seconds"]].sum()
    record_property(f"{method}, seconds used / a budget of 20 s", seconds / 20)
