import math

import numpy as np
import pytest
from synthetic_tables import NOISE, ON_SIMULATORS, cell, cells

from dsbbench.report.answers.break_even import break_even_table, break_evens_of
from dsbbench.report.answers.prices import most_telling, races_of


def timed(method, error, fit, sample, also=None, **columns):
    times = {"fit_seconds": fit, "sample_seconds": sample}
    return cells(method, error * NOISE, also=times | (also or {}), **columns)


def leads(race, leniency=1):
    return [(price, x.standing.entry.method) for price, x in race.leads(leniency)]


def test_the_lead_changes_where_the_costs_cross(boards):
    rows = timed("smc", 0.02, 0, 1, budget=1e6) + timed("ddgs", 0.015, 90, 1, budget=1e5)
    rows += timed("nuts", 0.06, 0, 0.1, budget=1e3) + timed("slow", 0.02, 500, 1, budget=2e5)
    rows += [*timed("crashing", 0.02, 0, 0.1, budget=10), cell("crashing", 9, budget=10)]
    (race,) = races_of(boards(rows + timed("exact", 0.02, 0, 0, budget=1)))
    assert leads(race) == [(0, "smc"), (pytest.approx(90 / 9e5), "ddgs")]
    assert leads(race, 4) == [(0, "nuts")]


def test_the_leader_is_the_cheapest_at_every_price(boards):
    rng = np.random.default_rng(100)
    rows = [
        row
        for target in range(5)
        for power in range(8)
        for seconds in [rng.lognormal(8 - power, 1)]
        for row in timed(f"m{power}", 0.1, 0, seconds, budget=3**power, target=f"t{target}")
    ]
    races = races_of(boards(rows))
    assert max(len(race.leads()) for race in races) > 3
    for race in races:
        for price in np.logspace(-5, 5, 60):
            cheapest = min(race.offers, key=lambda x: x.seconds + price * x.count)
            assert cheapest is [x for start, x in race.leads() if start <= price][-1]


def test_a_few_unspent_evaluations_or_other_hardware_take_no_lead(boards):
    rows = timed("smc", 0.1, 0, 1) + timed("ddgs", 0.1, 9, 1, {"evaluations": 99_000})
    (race,) = races_of(boards(rows + timed("nuts", 0.1, 0, 0.01, device_name="Fast CPU")))
    assert leads(race) == [(0, "smc")]
    ((price, follower),) = race.followers()
    assert follower.seconds + price * 99_000 == pytest.approx(1.1 * (1 + price * 100_000))


@pytest.mark.parametrize(
    ("ours", "theirs", "budget", "telling"),
    [
        pytest.param(0.1, 0.1, 1e4, "Some CPU", id="less accurate"),
        pytest.param(0.02, 0.1, 1e4, "Some CPU", id="no classical run is as accurate"),
        pytest.param(0.02, 0.02, 1e6, "Some CPU", id="dearer"),
        pytest.param(0.02, 0.02, 1e4, "Other CPU", id="thriftier"),
    ],
)
def test_of_two_machines_races_the_more_telling_is_shown(boards, ours, theirs, budget, telling):
    other = {"device_name": "Other CPU", "budget": budget}
    rows = timed("ddgs", 0.02, 9, 1) + timed("smc", 0.02, 0, 1)
    races = races_of(
        boards(rows + timed("dsb-gs", ours, 9, 1, **other) + timed("nuts", theirs, 0, 1, **other))
    )
    assert len(races) == 2
    assert [x.label for x in most_telling(races)] == [f"only the runs on {telling}, 1 thread"]


def test_a_machine_that_ran_no_classical_method_does_not_settle_a_price(boards):
    other = {"device_name": "Other CPU"}
    unopposed = timed("ddgs", 0.02, 9, 1, **other) + timed("dsb-gs", 0.02, 20, 1, **other)
    (alone,) = races_of(boards(unopposed))
    assert not alone.unmatched
    rivals = timed("smc", 0.1, 0, 1) + timed("nuts", 0.1, 0, 1)
    (shown,) = most_telling(races_of(boards(unopposed + rivals)))
    assert (leads(shown), shown.unmatched) == ([(0, "ddgs")], True)


def test_a_method_whose_seeds_ran_on_two_machines_is_priced_on_each(boards):
    slow = {"device_name": "Slow CPU"}
    split = timed("ddgs", 0.02, 0, 1)[:2] + timed("ddgs", 0.02, 0, 6, **slow)[2:]
    rivals = timed("smc", 0.02, 0, 2) + timed("nuts", 0.02, 0, 5, **slow)
    races = races_of(boards(split + rivals))
    assert sorted(sorted(x.seconds for x in race.offers) for race in races) == [[1, 2], [5, 6]]
    assert {x for race in races for x in leads(race)} == {(0, "ddgs"), (0, "nuts")}


def test_the_most_accurate_method_sets_the_goal_though_it_was_alone_on_its_machine(boards):
    alone = timed("ddgs", 0.02, 9, 1, device_name="Other CPU")
    assert races_of(boards(alone)) == []
    rivals = timed("smc", 0.1, 0, 1) + timed("nuts", 0.1, 0, 1)
    (shown,) = most_telling(races_of(boards(alone + rivals)))
    assert (leads(shown), shown.unmatched) == ([(0, "ddgs")], True)


def test_two_lone_methods_that_are_equally_accurate_still_set_the_goal(boards):
    lone = timed("ddgs", 0.05, 9, 1, device_name="One CPU")
    lone += timed("dsb-gs", 0.05, 9, 1, device_name="Another CPU")
    rivals = timed("smc", 0.1, 0, 1) + timed("nuts", 0.1, 0, 1)
    (shown,) = most_telling(races_of(boards(lone + rivals)))
    assert shown.unmatched


def test_being_near_a_run_that_is_near_the_best_does_not_reach_the_best_accuracy(boards):
    other = {"device_name": "Other CPU"}
    best = timed("dsb-gs", 0.1, 9, 1, **other) + timed("pis", 0.2, 9, 1, **other)
    near = timed("ddgs", 0.108, 9, 1) + timed("smc", 0.116, 0, 1)
    races = races_of(boards(best + near))
    assert [x.goal() for x in races] == pytest.approx([0.11 * NOISE.mean()] * 2)
    assert all(x.unmatched for x in races)


def trained(raw, fit=100, draws=1.0, **columns):
    """Its weighted answer is at the floor, and took far longer than its raw draws."""
    return timed("ddgs", 0.02, fit, 60, {"mmd_raw": raw, "draw_seconds": draws}, **columns)


def test_break_even_prices_the_raw_draws_alone_against_a_rival_as_accurate(boards):
    rivals = timed("nuts", 0.5, 0.1, 0.1, budget=1000) + timed("nuts", 0.1, 4, 5, budget=10_000)
    rivals += timed("nuts", 0.02, 40, 50)
    (point,) = break_evens_of(boards(trained(0.1, draw_evaluations=2000) + rivals))
    assert (point.sampler.metric, point.rival.entry.budget) == ("mmd_raw", 10_000)
    assert point.by_seconds == pytest.approx((2000 * (100 - 4) / (5 - 1), math.inf))
    assert point.by_count == pytest.approx((2000 * (100_000 - 2000) / (10_000 - 2000), math.inf))
    (point,) = break_evens_of(boards(trained(0.1) + rivals + timed("smc", 0.05, 0, 0.5)))
    assert (point.by_seconds[0], point.remark) == (math.inf, "the rival is more accurate")


@pytest.mark.parametrize(
    ("ours", "theirs", "word"), [(0.322, 0.059, "more"), (0.059, 0.322, "less")]
)
def test_unequal_accuracy_has_no_break_even(boards, ours, theirs, word):
    (point,) = break_evens_of(boards(trained(ours) + timed("smc", theirs, 1, 50)))
    assert (point.rival, point.by_seconds) == (None, None)
    assert point.remark == f"every classical run is {word} accurate"


@pytest.mark.parametrize(
    ("fit", "draws", "expected"),
    [(30, 1, "from 10,000 draws"), (2, 9, "up to 4,000 draws"), (2, 1, "always"), (30, 9, "never")],
)
def test_either_side_can_be_the_one_that_catches_up(boards, fit, draws, expected):
    points = break_evens_of(boards(trained(0.1, fit, draws) + timed("nuts", 0.1, 10, 5)))
    assert break_even_table(points, several=False).rows[0][5] == expected


def test_draws_that_were_not_timed_or_not_scored_have_no_break_even(boards):
    rival = timed("smc", 0.1, 1, 50)
    assert not break_evens_of(boards(timed("ddgs", 0.1, 9, 1) + rival))
    weighted = {"method_options": '{"weighted": true}'}
    rows = timed("ddgs", 0.1, 9, 1, {"draw_seconds": 0.1}, **weighted)
    assert not break_evens_of(boards(rows + rival))


def test_break_even_in_observations(boards):
    ours = timed("ddps", 0.1, 30, 1, budget=10_000, **ON_SIMULATORS)
    rival = timed("rejection-abc", 0.1, 3, 1, budget=2000, **ON_SIMULATORS)
    (point,) = break_evens_of(boards(ours + rival))
    assert (point.by_seconds[0], point.by_count[0]) == (10, 5)
