"""The time that a dry run foresees."""

import pytest

from dsbbench.harness.planning.estimate import estimate
from dsbbench.store.record import Record


def row(target="a", method="m", budget=100, seed=0, unit="evaluations", **more):
    given = {"target": target, "method": method, "budget": budget, "budget_unit": unit}
    return given | {"seed": seed, "amortised": False, "status": "ok"} | more


def timed(compiling, fitting, sampling, **columns):
    clocks = {"compile_seconds": compiling, "fit_seconds": fitting, "sample_seconds": sampling}
    return Record(row(**columns), clocks)


def test_seeds_compile_once_and_the_rest_grows_with_the_budget():
    rows = [row(budget=1000, seed=seed) for seed in range(3)]
    assert estimate(rows, [timed(7, 2, 1)]) == (pytest.approx(7 + 3 * 30), 0)


def test_observations_share_only_an_amortised_fit():
    for amortised, seconds in ((True, 20 + 10 * 1), (False, 10 * 21)):
        assert estimate([row(amortised=amortised)] * 10, [timed(0, 20, 1)]).seconds == seconds


def test_the_same_target_counts_before_the_same_budget():
    stored = [timed(0, 0, 1, budget=10), timed(0, 0, 50, target="b"), timed(0, 0, 70, target="c")]
    assert estimate([row()], stored).seconds == 10
    assert estimate([row(target="new")], stored).seconds == 60


def test_an_untimed_method_is_left_out_unless_its_budget_is_a_time():
    stored = [timed(1, 1, 1, method="other"), timed(1, 1, 1, status="failed")]
    assert estimate([row(), row(budget=30, unit="seconds")], stored) == (60, 1)
