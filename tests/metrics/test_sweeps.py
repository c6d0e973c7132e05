"""Which setting stands for a sweep, and on which seeds it is scored."""

import numpy as np
import pandas as pd

from dsbbench.metrics.goals import LADDER_MET
from dsbbench.metrics.sweeps import tuned


def cells(method, worths, sweep="m:a=*", **columns):
    shared = {"target": "t", "track": "density", "observation": None, "message": ""}
    shared |= {"budget": 100, "budget_unit": "evaluations", "method": method, "sweep": sweep}
    return pd.DataFrame(shared | {"seed": range(len(worths)), "worth": worths} | columns)


def outcome(*frames):
    table = tuned(pd.concat(frames))
    return {key: list(rows["seed"]) for key, rows in table.groupby(["method", "setting"])}


def test_the_lower_seeds_pick_and_the_others_score():
    frames = cells("m:a=1", [5, 5, 1, 1, 1]), cells("m:a=2", [4, 4, 9, 9, 9]), cells("x", [1], "")
    assert outcome(*frames) == {("m:a=*", "m:a=1"): [2, 3, 4], ("x", ""): [0]}


def test_the_best_of_many_equal_settings_scores_no_better_than_one():
    values = np.random.default_rng(0).normal(size=(20, 8, 2))
    frames = [cells(f"m:a={a}", values[t, a], target=str(t)) for t in range(20) for a in range(8)]
    scored = tuned(pd.concat(frames))["worth"]
    assert len(scored) == 20
    assert abs(scored.mean()) < 3 / np.sqrt(20) < values[..., 1].max(axis=1).mean()


def test_a_ladder_that_has_met_its_goals_beats_one_that_climbs_and_a_failure_loses():
    early = cells("m:a=2", [2000] * 2), cells("m:a=2", [np.nan] * 2, budget=1e3, message=LADDER_MET)
    late = cells("m:a=1", [2000] * 2), cells("m:a=1", [2000] * 2, budget=1e3)
    assert list(outcome(*early, *late)) == [("m:a=*", "m:a=2")]
    assert list(outcome(cells("m:a=1", [np.nan, 9]), cells("m:a=2", [1, 1]))) == [
        ("m:a=*", "m:a=2")
    ]


def test_a_default_that_is_in_two_sweeps_also_keeps_its_own_rows():
    default = cells("m", [5, 5], "m:a=*\nm:b=*")
    found = outcome(default, cells("m:a=2", [1, 1]), cells("m:b=2", [9, 9], "m:b=*"))
    assert found == {("m", ""): [0, 1], ("m:a=*", "m"): [1], ("m:b=*", "m:b=2"): [1]}


def test_settings_stay_apart_where_none_can_be_picked_fairly():
    for worths in ([3], [np.nan] * 2):
        assert len(outcome(cells("m:a=1", worths), cells("m:a=2", worths))) == 2
    assert outcome(cells("m", [1], "").drop(columns="sweep")) == {("m", ""): [0]}
