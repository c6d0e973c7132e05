"""The tags that say what makes a target hard."""

import csv

import pytest

import dsbbench
from dsbbench.cli import main
from dsbbench.harness.planning import tags
from dsbbench.harness.planning.suite import load_suite
from dsbbench.registry import entry_points, resolve_target


def tags_of(given):
    return tags.tags_of(resolve_target(given))


def test_every_built_in_target_is_tagged_with_known_words():
    built_in = {x.name for x in entry_points("target").values() if x.module.startswith("dsbbench.")}
    assert set(tags._ALWAYS) == built_in
    assert set(" ".join(tags._ALWAYS.values()).split()) < set(tags.MEANINGS)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gaussian", []),
        ("gaussian:condition=1000,dim=50", ["dimension", "scale"]),
        ("bimodal:separation=1", []),
        ("bimodal:separation=4", ["modes"]),
        ("slcp-distractors", ["modes", "curvature", "dimension"]),
    ],
)
def test_tags_follow_the_options(name, expected):
    assert tags_of(name) == expected


def test_a_users_target_has_no_tags_whatever_its_name():
    assert tags_of(dsbbench.DensityTarget("funnel", 40, lambda x: -x @ x)) == []


def test_the_list_groups_targets_by_tag(capsys):
    assert main(["list", "targets"]) == 0
    groups = capsys.readouterr().out.partition("\ncurvature: ")[2].partition("\ntails: ")[0].split()
    assert "rosenbrock" in groups
    assert "gmm9" not in groups


def test_hard_follows_the_measured_scores_and_the_options():
    with tags.HARDNESS.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        gaps = [float(row[x]) - float(row[f"{x}_solved_at"]) for x in ("log_z_error", "mmd")]
        assert tags.measured()[row["target"]] == (max(gaps) > 0)
    light = [
        name for grid in load_suite("hardness").grids if not grid.heavy for name in grid.targets
    ]
    assert {resolve_target(name).identity for name in light} <= set(tags.measured())
    assert "hard" in tags_of("student-mixture:variant=0,dim=50")
    assert "hard" not in tags_of("student-mixture")
