"""The time to each goal, compiling included, beside that of the fastest rival. It has one seed."""

from functools import cache

import pytest

import dsbbench
from dsbbench.metrics.goals import GOALS
from dsbbench.report.answers.costs import cost_of, ladders_of
from dsbbench.report.runs import load_run

DIFFUSION = ["ddgs:weighted=true", "dsb-gs:weighted=true", "ddgs-buffer"]
# The target and the metric, our methods, and their rivals.
RACES = {
    "density": ("funnel", "worth", DIFFUSION, ["vi-is", "smc", "chees"]),
    "abc": ("two-moons", "c2st", ["ddps"], ["smc-abc"]),
    "flow": ("two-moons", "c2st", ["ddps"], ["npe"]),
    "sbi": ("two-moons", "c2st", ["ddps"], ["sbi-npse"]),
}
# These are also compared at 1e4 simulations, where a ladder might not go.
TRAINED = ("ddps", "npe", "sbi-npse")


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    """Runs a method once, in a new worker that finds no compiled programs."""

    @cache
    def climb(target, metric, method):
        out = tmp_path_factory.mktemp("ladder")
        given = {"targets": target, "methods": method, "metrics": metric, "seeds": [100]}
        given |= {"budgets": [1e3, 1e4]} if method in TRAINED else {"ladder": 30}
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("compiled")))
            table = dsbbench.run(**given, out=out, jobs=1, device="cpu")
        assert set(table["status"]) <= {"ok", "skipped"}, table.attrs["messages"]
        (found,) = ladders_of(load_run(out).entries)
        return found

    return climb


def seconds(cost):
    """With the longest compilation up to that rung, since a rung reuses some of those below."""
    climbed = [x.entry for x in cost.ladder.rungs if x.entry.budget <= cost.entry.budget]
    return cost.seconds.value + max(entry.mean("compile_seconds") for entry in climbed)


def described(cost):
    bound = f"{cost.seconds.bound} ".lstrip()
    return f"{cost.entry.method} ({bound}{seconds(cost):.1f} s, {cost.seconds.value:.1f} s warm)"


@pytest.mark.parametrize("race", RACES)
def test_time_to_each_goal(ladder, record_property, race):
    target, metric, ours, rivals = RACES[race]
    for goal in (x for x in GOALS if x.metric == metric):
        costs = {x: cost_of(ladder(target, metric, x), goal) for x in ours + rivals}
        best = min((costs[x] for x in rivals), key=lambda cost: (not cost.reached, seconds(cost)))
        for cost in (costs[x] for x in ours):
            title = f"{target}, {goal.name}: {described(cost)} / {described(best)}"
            record_property(title, seconds(cost) / seconds(best))


@pytest.mark.parametrize("rival", TRAINED[1:])
def test_training(ladder, record_property, rival):
    theirs, ours = (ladder("two-moons", "c2st", x).rungs[-1].entry for x in (rival, "ddps"))
    scores = f"{rival} (c2st {theirs.mean('c2st'):.3f}) / ddps ({ours.mean('c2st'):.3f})"
    ratio = theirs.mean("fit_seconds") / ours.mean("fit_seconds")
    record_property(f"two-moons, 1e4 simulations: {scores}, training time", ratio)
