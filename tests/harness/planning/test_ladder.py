"""Where a ladder stops."""

import math
from dataclasses import replace

import pytest
from toys import Importance, Nearest

from dsbbench.harness.planning.agenda import Agenda
from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import Suite, choose_suite
from dsbbench.harness.workers.devices import Hardware
from dsbbench.metrics.goals import LADDER_GAVE_UP, LADDER_MET


def suite(**grid):
    return choose_suite(
        None, {"targets": "funnel", "methods": Importance, "ladder": 60} | grid, False
    )


@pytest.fixture(scope="module")
def plan():
    return make_plan(suite(), Hardware())


def climb(plan, answer, ended, most=math.inf):
    """Run ``most`` tasks, whose cells end as ``answer(row)`` says, and give what is left out."""
    agenda = Agenda(plan, ended)
    left_out, task = list(agenda.left_out), None
    while (most := most - 1) >= 0 and (task := agenda.queue.take(task)):
        for cell in task.cells:
            assert cell.id not in ended
            given = answer(cell.row)
            if isinstance(given, str):
                ended[cell.id] = cell.ended(given, "")
            else:
                metrics = {"fit_seconds": 0.0, "sample_seconds": 0.0} | given
                ended[cell.id] = replace(cell.ended("ok", ""), metrics=metrics)
            left_out += agenda.note(ended[cell.id])
    assert most < 0 or not agenda.queue.outlook()
    return left_out


def top_of(ended):
    return max(each.row["budget"] for each in ended.values())


@pytest.mark.parametrize(
    ("answer", "top", "reason"),
    [
        (lambda b, seed: {"worth": b / 100}, 1e5, LADDER_MET),
        (lambda b, seed: {"worth": b / (100 if seed else 101)}, 1e6, LADDER_MET),
        (lambda b, seed: {"worth": 2000, "log_z_error": 4e4 / b}, 1e6, LADDER_MET),
        (lambda b, seed: {"worth": 2000} if b > 1e4 or seed else "failed", 1e5, LADDER_MET),
        (lambda b, seed: {"worth": 2000} if b > 1e5 else "failed", 1e6, LADDER_MET),
        (lambda b, seed: {"worth": 999}, 1e7, None),
        (lambda b, seed: {}, 1e7, None),
        (lambda b, seed: {"sample_seconds": b / 1e4}, 1e5, LADDER_GAVE_UP),
        (lambda b, seed: {"fit_seconds": 5.9, "sample_seconds": b / 1e6}, 1e7, None),
        (lambda b, seed: {"sample_seconds": 1 if seed else 500}, 1e7, None),
        (lambda b, seed: {} if b < 1e5 else "timeout", 1e5, LADDER_GAVE_UP),
    ],
)
def test_it_stops_at_its_goals_or_its_time_however_often_it_is_resumed(plan, answer, top, reason):
    for most in (math.inf, 1, 2):
        ended, count = {}, -1
        while count < (count := len(ended)):
            left_out = climb(plan, lambda row: answer(row["budget"], row["seed"]), ended, most)
        assert top_of(ended) == top
        assert sorted([*ended, *(each.id for each in left_out)]) == sorted(plan.cells)
        assert all(each.row["message"].startswith(reason) for each in left_out)


def test_a_goal_out_of_reach_and_a_budget_too_small_hold_no_ladder_back():
    plan, ended = make_plan(suite(samples=500, budgets=[1e5, 10, 1e3, 1e4]), Hardware()), {}
    climb(plan, lambda row: {"worth": row["budget"] / 100}, ended)
    assert {each.row["budget"] for each in ended.values()} == {1e3, 1e4}


def test_an_amortised_method_is_judged_by_its_mean_c2st_and_foreseen_by_the_square_root():
    grid = {"targets": "gaussian-mixture", "methods": Nearest, "observations": [1, 2]}
    plan, ended = make_plan(suite(**grid, metrics="mmd"), Hardware()), {}
    assert {task.metrics for task in plan.tasks} == {("mmd", "c2st")}
    climb(plan, lambda x: {"c2st": 0.5 + (x["observation"] == 2) * 1500 / x["budget"]}, ended)
    assert top_of(ended) == 1e4
    # In proportion, the second rung would have been foreseen to take 150 s.
    climb(plan, lambda row: {"fit_seconds": 15 * (row["budget"] / 1e3) ** 0.5}, ended := {})
    assert top_of(ended) == 1e4


def test_a_cell_that_another_grid_asks_for_runs_past_the_end_of_a_ladder():
    grids = (*suite().grids, *suite(budgets=1e7, seeds=1, ladder=False).grids)
    plan, ended = make_plan(Suite("both", grids), Hardware()), {}
    assert len(climb(plan, lambda _: {"worth": 2000}, ended)) == 8
    assert sorted(each.row["budget"] for each in ended.values()) == [1e4, 1e4, 1e4, 1e7]
