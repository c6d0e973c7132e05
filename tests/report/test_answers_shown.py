"""The answers at the top of a report, and the warnings, reach the reader in every format."""

import json
from pathlib import Path

import pandas as pd
import pytest
from browser import seen_in_browser
from synthetic_tables import NOISE, cells, write_run

from dsbbench.harness.fingerprints.built_in import is_outdated
from dsbbench.report.answer_figure import ANSWER
from dsbbench.report.answers.findings import findings_of
from dsbbench.report.leaderboard import exported_tables, leaderboard
from dsbbench.report.own_files import sealed
from dsbbench.report.pages import write_report
from dsbbench.report.runs import load_run

STANDARD = Path(__file__).parents[2] / "results/standard"
WARNING = "R-hat is 3.6 where log γ is <large>"


def rows():
    def run(method, error, budget, seconds, **columns):
        also = {"fit_seconds": seconds - 0.5, "sample_seconds": 0.5, "draw_seconds": 0.1}
        also |= {"log_z": -0.3, "log_z_error": 0.3}
        columns |= {"reference_log_z": 0.0, "floor_mmd_sd": 0.001}
        return cells(method, error * NOISE, also=also, budget=budget, **columns)

    tagged = {"target": "rugged", "target_tags": "modes hard"}
    return [
        *run("ddgs", 0.02, 1e5, 91, message=WARNING, **tagged),
        *run("smc", 0.07, 1e5, 1, **tagged),
        *run("smc", 0.02, 1e6, 1, **tagged),
        *run("ddgs", 0.3, 1e5, 5, message=WARNING, target_tags="tails"),
        *run("smc", 0.1, 1e5, 1, target_tags="tails"),
    ]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = write_run(tmp_path_factory.mktemp("report") / "mine", rows())
    write_report([folder], folder)
    return folder


def test_the_answer_comes_first(report):
    text = (report / "LEADERBOARD.md").read_text("utf-8")
    headings = [line for line in text.splitlines() if line.startswith("## ")]
    assert headings[:2] == ["## Overall ranking", "## The cheapest method at each price"]
    assert "| rugged | mmd ≤ 0.0223 | above 0.0001 s | ddgs at 1e5 | 91 | 100,000 |" in text
    assert "| Density track, mmd at equal evaluations | hard | 1 | 0 | 0 | 0 |" in text
    for expected in ("2 targets: funnel and rugged", "| 0.02 ± 0.001 |", "| too low | ddgs -0.3,"):
        assert expected in text


def test_a_score_carries_its_warning_in_every_file(report):
    for name, separator in (("LEADERBOARD.md", "| "), ("exports/tables.tex", "& ")):
        lines = (report / name).read_text("utf-8").splitlines()
        scored = [line for line in lines if separator + "ddgs" in line]
        assert len(scored) >= 10 and all("R-hat is 3.6" in line for line in scored)
    assert (report / "exports/tables.tex").read_text("utf-8").isascii()
    for name in ("standings", "overall", "verdicts", "prices"):
        table = pd.read_csv(report / f"exports/{name}.csv").query("method == 'ddgs'")
        assert len(table) and table["note"].str.contains(WARNING, regex=False).all()


def test_the_released_columns_of_the_standings_stay_in_place(report):
    released = "run,track,target,budget,budget_unit,method,family,metric,rank,tied,mean,low,high,"
    text = (report / "exports/standings.csv").read_text("utf-8")
    assert text.startswith(released + "floor,cells,note,")


def test_limits_are_stated_only_where_they_hold(tmp_path):
    def limits(weighted, seeds, also, **columns):
        options = json.dumps({"weighted": weighted})
        made = cells("ddgs", [0.1] * seeds, also=also, method_options=options, **columns)
        return findings_of([load_run(write_run(tmp_path, made, 1))]).limits

    assert limits(True, 5, {"covariance_error": 1, "draw_seconds": 1}, floor_mmd_sd=0.001) == []
    expected = [
        "without their weights",
        "fewer than 5",
        "only once",
        "covariance",
        "spread",
        "timed",
    ]
    assert all(x in limit for x, limit in zip(expected, limits(False, 1, {}), strict=True))


@pytest.mark.committed_views
def test_the_committed_leaderboard_follows_from_its_store():
    found = findings_of([load_run(STANDARD, "standard", is_outdated)])
    committed = (STANDARD / "LEADERBOARD.md").read_text("utf-8")
    assert sealed("LEADERBOARD.md", leaderboard(found, {ANSWER})) == committed, "run `make board`"
    assert all(len(row) == len(x.header) for x in exported_tables(found) for row in x.rows)


READER = """
const race = () => texts('.race[data-target="rugged"] :is(.leader .name, .leader .cost)');
const visible = (selector) => all(selector).filter((node) => node.checkVisibility());
const seen = { overflow: document.documentElement.scrollWidth > innerWidth };
seen.leads = texts('.race[data-target="rugged"] .leads');
for (const price of ["0", "1e-6", "1e-4", "0.01", "cheap", "-1"]) {
  choose("price", price, "input");
  seen[price] = [...race(), document.getElementById("price").getAttribute("aria-invalid")];
}
choose("price-slider", "-5", "input");
seen.slid = [document.getElementById("price").value, ...race()];
choose("accuracy", "4"); seen.lenient = race();
seen.warned = ["#overall", "#prices", "#summary", "#biases", "#boards", "#break-even"].filter(
  (part) => document.querySelector(part).textContent.includes(WARNING));
choose("price-tag", "hard");
seen.tagged = [".race", ".duels tbody tr"].map((x) => visible(x).map((y) => y.dataset.target));
seen.articles = texts("article h3");
choose("tag", ""); seen.untagged = [all(".race").length, all("article").length];
seen.broken = /NaN|undefined|\\[object/.test(document.querySelector("main").innerHTML);
"""


@pytest.mark.parametrize("width", [1280, 500])
def test_the_reader_sets_the_price_and_the_kind_of_target(report, tmp_path, width):
    script = READER.replace("WARNING", json.dumps(WARNING))
    assert seen_in_browser(report, script, tmp_path, width) == {
        "overflow": False,
        "leads": ["smc at 1e6 leads at first, then ddgs at 1e5 above 100 µs."],
        "0": ["smc at 1e6", "1 s", "false"],
        "1e-6": ["smc at 1e6", "2 s", "false"],
        "1e-4": ["ddgs at 1e5", "1.7 min", "smc at 1e6", "1.7 min", "false"],
        "0.01": ["ddgs at 1e5", "18 min", "false"],
        "cheap": ["ddgs at 1e5", "18 min", "true"],
        "-1": ["ddgs at 1e5", "18 min", "true"],
        "slid": ["0.00001", "smc at 1e6", "11 s"],
        "lenient": ["smc at 1e5", "2 s"],
        "warned": ["#overall", "#prices", "#summary", "#biases", "#boards", "#break-even"],
        "tagged": [["rugged"], ["rugged"]],
        "articles": ["ruggeddensity track"],
        "untagged": [2, 2],
        "broken": False,
    }
