import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from synthetic_tables import NOISE, ON_SIMULATORS, cell, cells

from dsbbench.report.answers.duels import duels_of
from dsbbench.report.gaps import beats
from dsbbench.report.intervals import Sample, difference
from dsbbench.report.remarks import Footnotes, remarks_of
from dsbbench.report.runs import Entry
from dsbbench.report.standings import Standing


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


@given(
    *[st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=5)] * 2,
    st.sampled_from(["mmd", "c2st", "log_z_error", "ess", "elbo"]),
)
def test_only_the_better_mean_beats_and_nothing_beats_itself(first, second, metric):
    entry = Entry("", "density", "funnel", "evaluations", 1e5, "smc", [cell("smc")])
    first, second = (Standing(entry, metric, over_seeds(x), True, "") for x in (first, second))
    assert not beats(first, first)
    assert not beats(first, second) or first.sign * first.mean < first.sign * second.mean


def test_a_rank_counts_those_that_are_significantly_better(boards):
    wide = np.array([0.6, 1.0, 1.4, 1.0])
    rows = cells("a", 0.10 * NOISE) + cells("b", 0.13 * wide) + cells("c", 0.16 * NOISE)
    (board,) = boards(rows + cells("d", 0.165 * NOISE) + cells("e", 0.9 * NOISE))
    assert ranks(board) == [("a", "=1"), ("b", "=1"), ("c", "=2"), ("d", "=2"), ("e", "5")]


def test_observations_that_share_a_training_are_one_replicate(boards):
    def on(method, level, seeds):
        return [
            cell(method, seed, {"c2st": level + (seed + k) / 300}, observation=k, **ON_SIMULATORS)
            for seed in range(seeds)
            for k in range(1, 11)
        ]

    (board,) = boards(on("ddps", 0.6, 1) + on("rejection-abc", 0.9, 1))
    once, fresh = board.standings["c2st"]
    assert (once.interval, once.note, once.rank) == (None, "one training", "")
    assert fresh.interval and duels_of([board])[0].outcome == "unresolved"
    assert duels_of(boards(on("ddps", 0.6, 3) + on("rejection-abc", 0.9, 1)))[0].outcome == "win"


def test_a_score_at_the_floor_says_what_another_metric_sees(boards):
    floors = {"floor_covariance_error": 0.1, "floor_covariance_error_sd": 0.01}
    rows = cells("ddgs", 0.02 * NOISE, also={"covariance_error": 0.5}, **floors)
    (board,) = boards(rows + cells("smc", 0.02 * NOISE, also={"covariance_error": 0.11}, **floors))
    notes = [x.note for x in board.standings["mmd"]]
    assert notes == ["covariance_error is 40 deviations above its floor", ""]


def test_remarks_are_merged_by_kind_and_quote_the_worst():
    messages = ["no fit; one wide law; R-hat is 3.6", "no fit; one wide law; R-hat is 12", "slow"]
    assert remarks_of([{"message": x} for x in messages]) == (
        "no fit; one wide law (in 2 of 3 cells); R-hat is 12 (and similar, in 2 of 3 cells); "
        "slow (in 1 of 3 cells)"
    )
    assert remarks_of([{"message": "slow"}] * 3) == "slow"


def test_warnings_that_differ_only_in_figures_share_a_footnote():
    notes = Footnotes()
    marks = [notes.marks(x) for x in (["lost 5%"], [], ["slow", "lost 40%"])]
    assert (marks, notes.listed()) == (
        [" [a]", "", " [a,b]"],
        ("[a] lost 40%, or similar.", "[b] slow."),
    )


def test_close_methods_share_a_rank_and_controls_are_unranked(boards):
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
    assert duels_of([board])[0].outcome == "loss"


def test_leaving_out_the_hard_observation_is_no_advantage(boards):
    def on(method, observation, level):
        return cells(method, level * NOISE, observation=observation, **ON_SIMULATORS)

    (board,) = boards(
        on("ddps", 1, 0.1) + on("rejection-abc", 1, 0.05) + on("rejection-abc", 2, 0.9)
    )
    assert ranks(board) == [("rejection-abc", "1"), ("ddps", "")]
    assert duels_of([board])[0].outcome == "unresolved"


def test_methods_are_paired_by_observation(boards):
    levels = np.array([0.03, 0.1, 0.3, 0.6])
    rows = [
        cell(method, seed, {"mmd": value}, observation=k, **ON_SIMULATORS)
        for seed in range(2)
        for method, values in (("ddps", levels), ("rejection-abc", 2 * levels * NOISE))
        for k, value in enumerate(values, start=1)
    ]
    assert [duel.outcome for duel in duels_of(boards(rows))] == ["win"]


def test_the_summary_takes_the_best_of_each_side(boards):
    rows = []
    for target, level in (("a", 0.05), ("b", 0.1), ("c", 0.3)):
        for method, own in (("ddgs", level), ("dsb-gs", 0.9), ("smc", 0.1), ("nuts", 0.8)):
            rows += cells(method, own * NOISE, target=target)
    rows += cells("ddgs", [0.05], target="d") + cells("smc", [0.5], target="d")
    assert [x.outcome for x in duels_of(boards(rows))] == [
        "win",
        "unresolved",
        "loss",
        "unresolved",
    ]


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
