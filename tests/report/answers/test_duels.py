import runpy
from pathlib import Path

import numpy as np
import pytest
from synthetic_tables import NOISE, ON_SIMULATORS, cell, cells

from dsbbench.report.answers.biases import shared_biases_of
from dsbbench.report.answers.duels import duels_of

SIMULATION = runpy.run_path(str(Path(__file__).parents[3] / "scripts/simulate_verdicts.py"))
TIGHT = np.array([1.0, 1.002, 0.998, 1.001, 0.999])


@pytest.mark.parametrize("law", SIMULATION["LAWS"])
@pytest.mark.parametrize(("seeds", "entrants"), [(3, (1, 1)), (5, (5, 1))])
def test_equal_samplers_rarely_get_a_win_or_a_loss(law, seeds, entrants):
    assert SIMULATION["false_verdicts"](law, seeds, entrants, 200) <= 0.05


def test_five_classical_entrants_gain_nothing_either():
    assert SIMULATION["false_verdicts"]("log-normal, sd 0.3", 5, (1, 5), 200) <= 0.05


@pytest.mark.parametrize("law", ["log-normal, sd 0.1", "log-normal, sd 0.3"])
def test_log_z_errors_of_2_66_and_0_122_over_five_seeds_are_a_loss(law):
    # As on many-well: diffusion misses modes, SMC is unbiased and noisy, and a third is far off.
    classical = [(0.122, "half-normal"), (12.2, "log-normal, sd 0.3")]
    assert SIMULATION["outcomes"]([(2.66, law), (3.19, law)], classical, 5, 200) == {"loss": 200}


def test_a_threefold_error_is_resolved_at_five_seeds():
    assert SIMULATION["power"](("log-normal, sd 0.3",) * 2, 3, 5, 100) >= 0.9


@pytest.mark.parametrize(
    ("metric", "ours", "theirs", "columns", "expected"),
    [
        ("mmd", 0.0235, 0.009, {"floor_mmd_sd": 0.002}, "both solved"),
        ("mmd", 0.0235, 0.009, {"floor_mmd_sd": 0.001}, "loss"),
        ("mmd", 0.0215, 0.009, {"floor_mmd_sd": 0.0002}, "unresolved"),
        ("mmd", 0.0215, 0.009, {}, "both solved"),
        ("mmd", 0.105, 0.1, {}, "unresolved"),
        ("mmd", 0.1, 0.115, {}, "win"),
        ("log_z_error", 0.0008, 0.0002, {}, "both solved"),
        ("log_z_error", 0.013, 0.008, {}, "unresolved"),
        ("log_z_error", 0.05, 0.002, {}, "loss"),
        ("log_z_error", 0.05, 0.002, {"reference_log_z_se": 0.03}, "both solved"),
        ("c2st", 0.51, 0.5, {"floor_c2st": 0.5} | ON_SIMULATORS, "both solved"),
        ("c2st", 0.70, 0.71, {"floor_c2st": 0.5} | ON_SIMULATORS, "unresolved"),
        ("c2st", 0.70, 0.73, {"floor_c2st": 0.5} | ON_SIMULATORS, "win"),
    ],
)
def test_a_real_gap_must_also_matter(boards, metric, ours, theirs, columns, expected):
    rows = cells("ddgs", ours * TIGHT, metric, **columns)
    (duel,) = duels_of(boards(rows + cells("smc", theirs * TIGHT, metric, **columns)))
    assert duel.outcome == expected


def test_noise_above_the_floor_is_no_loss_to_a_score_below_it(boards):
    rows = cells("ddgs", [0.019, 0.02, 0.035], floor_mmd_sd=0.001)
    (duel,) = duels_of(boards(rows + cells("smc", 0.005 * NOISE, floor_mmd_sd=0.001)))
    assert (duel.outcome, duel.reason) == ("unresolved", "the gap could be noise")


def test_a_win_must_beat_every_rival_and_names_one_that_broke(boards):
    rows = cells("ddgs", 0.1 * NOISE) + cells("smc", 0.2 * NOISE)
    assert duels_of(boards(rows + cells("nuts", [0.05, 0.07, 0.9])))[0].outcome == "unresolved"
    (duel,) = duels_of(boards([*rows, cell("nuts", status="failed")]))
    assert (duel.outcome, duel.reason) == ("win", "nuts left out: 1 of 1 failed")


def test_simulators_are_judged_by_c2st(boards):
    rows = cells("ddps", 0.6 * TIGHT, "c2st", also={"mmd": 0.5}, **ON_SIMULATORS)
    rows += cells("rejection-abc", 0.9 * TIGHT, "c2st", also={"mmd": 0.1}, **ON_SIMULATORS)
    assert [(x.metric, x.outcome) for x in duels_of(boards(rows))] == [("c2st", "win")]


def test_hybrids_and_a_users_methods_are_judged_apart(boards):
    levels = {"ddgs": 0.3, "ddgs-buffer": 0.04, "mine": 0.05, "other": 0.1, "smc": 0.1}
    duels = duels_of(boards([x for name, y in levels.items() for x in cells(name, y * NOISE)]))
    outcomes = {"diffusion": "loss", "hybrid": "win", "mine": "win", "other": "unresolved"}
    assert {x.side[0]: x.outcome for x in duels} == outcomes


@pytest.mark.parametrize(
    ("errors", "se", "expected"),
    [
        (-0.025 * NOISE, 0.001, ["too low"]),
        (-0.025 * NOISE, 0.02, []),
        (0.025 * NOISE, 0.001, []),
        (-0.005 * NOISE, 0.001, []),
        (np.array([-0.3, 0.2, -0.1, 0.1]), 0.001, []),
    ],
)
def test_a_bias_is_shared_only_if_every_method_shows_it(boards, errors, se, expected):
    truth = {"reference_log_z": 7.0, "reference_log_z_se": se}
    rows = cells("ddgs", 7 - 0.022 * NOISE, "log_z", **truth)
    rows += cells("smc", 7 + errors, "log_z", **truth) + cells("nuts", NOISE, **truth)
    assert [x.direction for x in shared_biases_of(boards(rows))] == expected
