"""Costs to reach a goal, and the verdicts, ranking and prices that follow from them."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from synthetic_tables import ON_SIMULATORS, cell, cells, findings_from, ladder

from dsbbench.metrics.goals import LADDER_GAVE_UP, LADDER_MET
from dsbbench.report.answers.prices import leads_of
from dsbbench.report.answers.summary import sentences_of
from dsbbench.report.tables import trouble_table

SIMULATION = runpy.run_path(str(Path(__file__).parents[3] / "scripts/simulate_verdicts.py"))


def race_of(rows, goal="worth 100"):
    (course,) = findings_from(rows).courses
    return next(x for x in course.races if x.goal.name == goal)


def costs_of(rows, goal="worth 100"):
    return {x.entry.method: x for x in race_of(rows, goal).costs}


@pytest.mark.parametrize("seeds", [3, 10])
def test_intervals_cover_known_costs_and_equal_methods_seldom_lead(seeds):
    rates = SIMULATION["cost_rates"](seeds, 0.4, boards := 80)
    assert rates.pop("lead") <= 0.05
    error = math.sqrt(0.95 * 0.05 / (2 * boards))
    assert min(rates.values()) > 0.95 - 3 * error
    assert np.mean(list(rates.values())) < 0.99


def test_a_cost_is_interpolated_on_log_scales_and_the_ends_give_bounds():
    rows = ladder("smc", 300) + ladder("ddgs", 50) + ladder("nuts", 1e5)
    costs = costs_of([*rows, cell("mala", status="skipped"), cell("ais", status="failed")])
    smc = costs["smc"]
    assert (smc.count.value, smc.seconds.value) == pytest.approx((3e4, 0.3))
    assert 2.5e4 < smc.count.span.low < 3e4 < smc.count.span.high < 3.5e4
    texts = {name: x.text("count") for name, x in costs.items() if name != "smc"}
    assert texts == {"ddgs": "at most 1e4", "nuts": "not reached by 1e6", "ais": "failed"}


@pytest.mark.parametrize(("near", "far"), [("nuts", "smc"), ("smc", "nuts")])
def test_of_rivals_that_miss_the_goal_the_nearest_is_named_the_best(near, far):
    race = race_of(ladder("ddgs", 300) + ladder("ais", 1e6) + ladder(near, 2e4) + ladder(far, 1e5))
    assert race.verdicts[race.finishers[0]].rival.entry.method == near


def test_c2st_is_averaged_over_observations_and_a_seed_that_lacks_one_is_left_out():
    rows = [
        row
        for budget, scores in ((1e3, (0.8, 1.0)), (1e5, (0.52, 0.53)))
        for k, score in enumerate(scores, 1)
        for row in cells("ddps", [score] * 2, "c2st", budget=budget, observation=k, **ON_SIMULATORS)
    ]
    rows.append(cell("ddps", 2, {"c2st": 0.5}, budget=1e3, observation=1, **ON_SIMULATORS))
    assert costs_of(rows, "c2st 0.6")["ddps"].count.value == pytest.approx(1e4)


def test_failing_is_no_cheaper_than_a_poor_answer_and_one_seed_has_no_interval():
    poor, failed = (
        [*ladder("smc", 300), cell("smc", 9, {"worth": 5}, status=x)] for x in ("ok", "failed")
    )
    assert costs_of(failed)["smc"].count.value > costs_of(poor)["smc"].count.value > 3e4
    lone = [x for x in ladder("smc", 300) + ladder("ddgs", 3000) if x["seed"] == 0]
    assert {x.outcome for x in race_of(lone).verdicts.values()} == {"unresolved"}


def test_a_goal_that_the_draws_could_not_show_is_not_judged():
    (course,) = findings_from(ladder("smc", 300, samples=500)).courses
    assert [x.goal.name for x in course.races] == ["worth 100"]


@pytest.mark.parametrize(
    ("ours", "theirs", "outcome", "ratio"),
    [
        (200, 2000, "win", "0.1 (0.0"),
        (2000, 200, "loss", "10 ("),
        (210, 200, "unresolved", "1"),
        (1, 2000, "win", "at most 0.05"),
        (2000, 1e6, "win", "at most 0.2"),
        (1e6, 2000, "loss", "more than 5"),
        (1, 105, "unresolved", "at most 0.95"),
        (1, 2, "both at their first budget", ""),
        (1e6, 1e7, "neither reached it", ""),
    ],
)
def test_a_verdict_is_a_ratio_to_the_best_classical_method(ours, theirs, outcome, ratio):
    race = race_of(ladder("ddgs", ours) + ladder("smc", theirs) + ladder("nuts", 1e8))
    (verdict,) = (x for cost, x in race.verdicts.items() if cost.entry.method == "ddgs")
    assert verdict.outcome == outcome and str(verdict.count).startswith(ratio)


def test_a_side_wins_by_a_steady_method_though_a_noisy_one_seems_cheaper():
    noisy = cells("dsb-gs", [900, 700, 20], "worth", budget=1e4)
    race = race_of(noisy + ladder("ddgs", 200) + ladder("smc", 2000))
    verdict = race.verdict([x for x in race.costs if x.entry.family == "diffusion"])
    assert (verdict.cost.entry.method, verdict.outcome) == ("dsb-gs", "win")


def test_seconds_from_another_machine_are_marked_and_lead_nowhere():
    rows = ladder("smc", 300, pace=1e-3) + ladder("nuts", 1e6, pace=1e-3)
    for machine, comparable in (("Some CPU", True), ("Another CPU", False)):
        race = race_of(rows + ladder("ddgs", 300, pace=4e-4, device_name=machine))
        (cost,) = (x for x in race.costs if x.entry.method == "ddgs")
        assert cost.comparable == leads_of(race)[0].clear == comparable != race.verdicts[cost].rough


def test_the_lead_passes_at_the_price_at_which_the_intervals_part():
    # 200 s + 2e4 p against 2 s + 2e5 p, which are equal at 1.1 ms.
    leads = leads_of(race_of(ladder("ddgs", 200, pace=1e-2) + ladder("smc", 2000)))
    clear = [(x.price, x.cost.entry.method) for x in leads if x.clear]
    assert clear == [(0, "smc"), (pytest.approx(2e-3), "ddgs")]
    hair = ladder("ddgs", 200, pace=1e-6) + ladder("smc", 200, pace=4e-6)
    assert not any(x.clear for x in leads_of(race_of(hair)))


def ranking(rows):
    profiles = findings_from(rows).profiles
    return [
        {x.entry.method: (x.rank, round(x.areas[0], 9)) for x in each.placings}
        for each in profiles
        if each.measure == "count"
    ]


def random_board(rng, budgets=(1e5, 1e6)):
    paces = {(m, t): 10 ** rng.uniform(1, 4.5) for m in ("a", "b", "c") for t in ("x", "y", "z")}
    return paces, [x for (m, t), y in paces.items() for x in ladder(m, y, budgets, target=t)]


@pytest.mark.parametrize("seed", range(3))
def test_skipping_a_target_gains_no_rank_and_a_rivals_other_budgets_cost_none(seed):
    paces, rows = random_board(np.random.default_rng(seed))
    (before,) = ranking(rows)
    skipping = [x for x in rows if (x["method"], x["target"]) != ("a", "x")]
    assert [set(each) for each in ranking(skipping)] == [{"b", "c"}]
    for budgets in ([1e7, 1e8], [1e3, 1e4]):
        more = [x for t in "xyz" for x in ladder("b", paces["b", t], budgets, target=t)]
        assert ranking(rows + more) == [before]


def test_the_profile_is_the_share_within_a_factor_and_a_stopped_ladder_cuts_nobody_short():
    rows = ladder("ddgs", 150, (1e4, 1e5, 1e6)) + ladder("smc", 750, (1e4, 1e5, 1e6))
    for method, per_draw, message in (("nuts", 1e6, LADDER_GAVE_UP), ("ais", 1, LADDER_MET)):
        rows += ladder(method, per_draw, [1e4])
        rows += [cell(method, budget=x, status="skipped", message=message) for x in (1e5, 1e6)]
    found = findings_from(rows)
    shares = {
        x.entry.method: [x.share(y) for y in (2, 10, 100)] for x in found.profiles[0].placings
    }
    assert shares == {"ais": [1] * 3, "ddgs": [0.5, 0.5, 1], "smc": [0, 0.5, 1], "nuts": [0] * 3}
    assert not trouble_table(found.runs).rows


def test_a_run_with_budgets_in_seconds_alone_is_ranked_in_seconds():
    rows = []
    for method, per_second in (("ddgs", 20), ("smc", 80)):
        also = {"evaluations": 1e6 / per_second}
        rows += ladder(method, 1 / per_second, (1, 10), 1, also, budget_unit="seconds")
    (profile,) = findings_from(rows).profiles
    assert (profile.unit, [x.entry.method for x in profile.placings]) == (
        "seconds",
        ["smc", "ddgs"],
    )


def test_the_answer_in_words_has_losses_beside_wins_and_credits_the_flow():
    rows = []
    for target, ours in (("won", 200), ("lost", 9000), ("level", 900)):
        for method, per_draw in (("ddgs-buffer", ours), ("flow-is", ours), ("smc", 900)):
            rows += ladder(method, per_draw, target=target)
    record, credit, *_ = sentences_of(findings_from(rows))
    assert "on 1 of 3 targets (won), and more on 1 (lost)" in record
    assert "of the hybrid's 1 density win, a flow in its place (flow-is) matches 1" in credit


def test_a_win_in_log_z_alone_is_named_and_shared_with_the_flow():
    rows = []
    for target, ours in (("won", 10), ("level", 40)):
        for method, error in (("ddgs-buffer", ours), ("flow-is", ours), ("smc", 40)):
            for budget in (1e4, 1e5, 1e6):
                also = {"log_z_error": error / budget**0.5}
                rows += ladder(method, 900, budgets=(budget,), also=also, target=target)
    record, credit, *_ = sentences_of(findings_from(rows))
    assert "for log Z, fewer on 1 (won) and more on none" in record
    assert "of the hybrid's 1 density win, a flow in its place (flow-is) matches 1" in credit


def test_a_simulator_win_is_shared_with_the_control_that_matches_it():
    rows, noise = [], np.array([0.98, 0.99, 1.0, 1.01, 1.02])
    methods = {"ddps": ("diffusion", 10), "npe": ("neural", 10), "smc-abc": ("abc", 40)}
    for method, (family, error) in (methods | {"ddps-gaussian": ("neural", 40)}).items():
        for budget in (1e3, 1e4, 1e5, 1e6):
            scores = np.minimum(0.5 + noise * error / budget**0.5, 1)
            columns = ON_SIMULATORS | {"budget": budget, "method_family": family}
            rows += cells(method, scores, "c2st", also={"simulations": budget}, **columns)
    credit = sentences_of(findings_from(rows))[1]
    assert "of its 1 simulator win, a flow in its place (npe) matches 1" in credit
    assert "ddps-gaussian" not in credit
