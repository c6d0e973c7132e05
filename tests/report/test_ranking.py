import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from synthetic_tables import ON_SIMULATORS, cell, cells, write_run

from dsbbench.report.findings import break_evens_of, duels_of
from dsbbench.report.intervals import Sample, difference, separated
from dsbbench.report.ranking import boards_of
from dsbbench.report.runs import load_runs

NOISE = np.array([1.0, 1.1, 0.9, 1.05])


@pytest.fixture
def boards(tmp_path):
    def made(*runs):
        folders = [write_run(tmp_path / f"run{i}", rows) for i, rows in enumerate(runs)]
        return boards_of(load_runs(folders))

    return made


def ranks(board, metric="mmd"):
    return [(x.entry.method, x.rank) for x in board.standings[metric]]


def over_seeds(values):
    return Sample(np.array(values, float), np.arange(len(values)), np.zeros(len(values)))


def test_intervals_are_student_s_and_welch_s():
    first, second = [1.0, 2.0, 4.0, 3.5], [2.0, 9.0, 4.0]
    for estimate, test in (
        (over_seeds(first).estimate, stats.ttest_1samp(first, 0)),
        (
            difference(over_seeds(first), over_seeds(second)),
            stats.ttest_ind(first, second, equal_var=False),
        ),
    ):
        ends = estimate.mean - estimate.margin, estimate.mean + estimate.margin
        assert ends == pytest.approx(test.confidence_interval())
    assert over_seeds([1.0]).estimate.margin is None


def test_intervals_cover_when_a_seed_s_cells_share_a_training():
    rng = np.random.default_rng(100)
    seeds, observations = (x.ravel() for x in np.indices((3, 10)))
    covered = {True: 0, False: 0}
    for _ in range(400):
        values = rng.normal(size=3)[seeds] + 0.5 * rng.normal(size=10)[observations]
        for amortised in covered:
            estimate = Sample(values, seeds, observations, amortised).estimate
            covered[amortised] += abs(estimate.mean) <= estimate.margin
    assert covered[True] / 400 > 0.95 - 4 * math.sqrt(0.95 * 0.05 / 400)
    assert covered[False] / 400 < 0.7


@given(*[st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=5)] * 2, st.booleans())
def test_separation_is_symmetric_and_never_from_itself(first, second, logarithmic):
    first, second = over_seeds(first), over_seeds(second)
    assert not separated(first, first, logarithmic=logarithmic)
    both_ways = (separated(*x, logarithmic=logarithmic) for x in ((first, second), (second, first)))
    assert len(set(both_ways)) == 1


def test_ties_are_ties_and_controls_are_unranked(boards):
    rows = cells("ddgs", 0.05 * NOISE) + cells("smc", 0.052 * NOISE) + cells("nuts", 0.3 * NOISE)
    (board,) = boards(rows + cells("exact", 0.02 * NOISE))
    assert ranks(board) == [("ddgs", "=1"), ("smc", "=1"), ("nuts", "3"), ("exact", "")]


def test_nothing_beats_the_floor_and_higher_can_be_better(boards):
    rows = cells("ddgs", 0.018 * NOISE, also={"ess": 900}) + cells(
        "smc", 0.005 * NOISE, also={"ess": 100}
    )
    (board,) = boards(rows)
    assert ranks(board) == [("smc", "=1"), ("ddgs", "=1")]
    assert ranks(board, "ess") == [("ddgs", "1"), ("smc", "2")]


@pytest.mark.parametrize(
    "spoilt", [{"status": "failed"}, {"status": "timeout"}, {"metrics": {"mmd": np.nan}}, {}]
)
def test_a_failure_is_never_an_advantage(boards, spoilt):
    lucky = [*cells("ddgs", 0.03 * NOISE), cell("ddgs", 9, **spoilt)]
    (board,) = boards(lucky + cells("smc", 0.3 * NOISE))
    assert ranks(board) == [("smc", "1"), ("ddgs", "")]
    assert "1 of 5" in board.standings["mmd"][1].note
    assert duels_of([board])[0].outcome in ("loss", "undecided")
    assert not break_evens_of([board])


def test_leaving_out_the_hard_observation_is_no_advantage(boards):
    def on(method, observation, level):
        return cells(method, level * NOISE, observation=observation, **ON_SIMULATORS)

    (board,) = boards(
        on("ddps", 1, 0.1) + on("rejection-abc", 1, 0.05) + on("rejection-abc", 2, 0.9)
    )
    assert ranks(board) == [("rejection-abc", "1"), ("ddps", "")]
    assert duels_of([board])[0].outcome == "undecided"


def test_methods_are_paired_by_observation(boards):
    levels = np.array([0.03, 0.1, 0.3, 0.6])
    rows = [
        cell(method, 0, {"mmd": value}, observation=k, **ON_SIMULATORS)
        for method, values in (("ddps", levels), ("rejection-abc", 1.5 * levels * NOISE))
        for k, value in enumerate(values, start=1)
    ]
    assert [duel.outcome for duel in duels_of(boards(rows))] == ["win"]


def test_the_summary_takes_the_best_of_each_side(boards):
    rows = []
    for target, level in (("a", 0.05), ("b", 0.1), ("c", 0.3)):
        for method, own in (("ddgs", level), ("dsb-gs", 0.9), ("smc", 0.1), ("nuts", 0.8)):
            rows += cells(method, own * NOISE, target=target)
    rows += cells("ddgs", [0.05], target="d") + cells("smc", [0.5], target="d")
    assert [x.outcome for x in duels_of(boards(rows))] == ["win", "tie", "loss", "undecided"]


def test_tracks_units_and_stale_cells_stay_apart(boards):
    rows = cells("smc", 0.1 * NOISE) + cells("smc", 9 * NOISE, stale=True)
    rows += cells("nuts", NOISE, budget_unit="seconds")
    rows += cells("ddps", NOISE, budget_unit="seconds", track="simulator")
    made = boards(rows)
    assert [len(board.entries) for board in made] == [1, 1, 1]
    assert made[0].standings["mmd"][0].mean == pytest.approx(0.1 * NOISE.mean())


def test_runs_lie_side_by_side_and_times_of_other_hardware_are_not_ranked_together(boards):
    fast = {"device_name": "Fast CPU", "also": {"fit_seconds": 0.01}}
    (board,) = boards(cells("smc", 0.1 * NOISE), cells("smc", 0.5 * NOISE, **fast))
    assert [(x.entry.run, x.rank) for x in board.standings["mmd"]] == [("run0", "1"), ("run1", "2")]
    assert all(x.rank == "1" and "other hardware" in x.note for x in board.standings["seconds"])


def timed(method, error, fit, sample, **columns):
    return cells(
        method, error * NOISE, also={"fit_seconds": fit, "sample_seconds": sample}, **columns
    )


def test_break_even_in_draws_is_against_the_cheapest_rival_that_is_as_accurate(boards):
    ours = timed("ddgs", 0.1, 100, 1)
    rivals = timed("nuts", 0.5, 0.1, 0.1, budget=1000) + timed("nuts", 0.1, 4, 5, budget=10_000)
    rivals += timed("nuts", 0.03, 40, 50)
    (point,) = break_evens_of(boards(ours + rivals))
    assert (point.rival.entry.budget, point.matched) == (10_000, True)
    assert point.by_seconds == pytest.approx(2000 * (100 - 4) / (5 - 1))
    (point,) = break_evens_of(boards(ours + rivals + timed("smc", 0.1, 0, 0.5)))
    assert point.by_seconds == math.inf


def test_break_even_in_observations(boards):
    ours = timed("ddps", 0.1, 30, 1, budget=10_000, **ON_SIMULATORS)
    for error, matched in ((0.1, True), (0.4, False)):
        rival = timed("rejection-abc", error, 3, 1, budget=2000, **ON_SIMULATORS)
        (point,) = break_evens_of(boards(ours + rival))
        assert (point.by_seconds, point.by_simulations, point.matched) == (10, 5, matched)
