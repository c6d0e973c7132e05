import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic_tables import ODD, ON_SIMULATORS, cell, cells, findings_from, ladder, write_run

from dsbbench.core.errors import InputError
from dsbbench.harness.fingerprints.built_in import is_outdated
from dsbbench.report.answer_figure import ANSWER, answer_figure
from dsbbench.report.answers.findings import Findings
from dsbbench.report.leaderboard import leaderboard
from dsbbench.report.own_files import MARK, sealed, write_own_files
from dsbbench.report.pages import write_report
from dsbbench.report.paper import latex
from dsbbench.report.runs import load_runs
from dsbbench.report.selection import published_board
from dsbbench.report.text import Table, amount

ROOT = Path(__file__).parents[2]
WARNING = "log γ is <large>"


def rows():
    made = ladder("ddgs", 200, message=WARNING) + ladder("smc", 800) + ladder(ODD, 1e5)
    made += [cell("nuts", 0, {"worth": 2000}), cell("nuts", 1, status="failed", message=ODD)]
    made += [cell("ddps", status="skipped", message="it needs a simulator")]
    made += [cell(method, target=ODD) for method in ("ddgs", "smc")]
    for method, level in (("ddgs", 0.05), ("smc", 0.1)):
        made += cells(method, [level * x for x in (1, 1.1, 0.9)], target="once")
    return made + cells("ddps", [0.1, 0.2], observation=1, **ON_SIMULATORS)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = write_run(tmp_path_factory.mktemp("report") / "mine", rows())
    write_report([folder], folder)
    return folder


def test_the_leaderboard_answers_the_question_and_hides_nothing(report):
    text = (report / "LEADERBOARD.md").read_text(encoding="utf-8")
    assert "plain diffusion needs 0.25 (" in text.partition("\n## ")[0]
    assert "1 win, 0 losses, 0 both solved, 0 unresolved" in text
    assert "| 1 | ddgs | 0.05 (0.0376 to 0.0624) | 0.02 |" in text
    for expected in (
        "1 of 2 cells failed",
        "it needs a simulator",
        "no reference",
        "Some CPU",
        "not reached by 1e6",
    ):
        assert expected in text


def test_the_exports_have_their_columns_and_carry_each_warning(report):
    released = "run,track,target,budget,budget_unit,method,family,metric,rank,tied,mean,low,high,"
    assert (report / "exports/standings.csv").read_text("utf-8").startswith(released + "floor,")
    spans = [f"{x}{end}" for x in ("count", "seconds") for end in ("", "_low", "_high")]
    costs = pd.read_csv(report / "exports/costs.csv")
    assert list(costs.columns[:10]) == ["target", "method", "goal", "reached", *spans]
    rows = costs[costs["goal"] == "worth 100"].set_index("method")
    assert rows.loc["ddgs", ["count", "seconds"]].tolist() == pytest.approx([2e4, 0.2])
    unreached = rows.loc["'" + ODD]
    assert (unreached["reached"], unreached["count_low"]) == (False, 1e6)
    assert pd.isna(unreached["count"]) and "ddps" not in rows.index
    for name in ("costs", "ratios", "standings", "prices"):
        table = pd.read_csv(report / f"exports/{name}.csv")
        own = table.query("method == 'ddgs' and target == 'funnel'")
        assert len(own) and own["note"].str.contains(WARNING, regex=False).all()
    for name in ("LEADERBOARD.md", "exports/tables.md"):
        assert "log γ is &lt;large&gt;" in (report / name).read_text("utf-8")


def test_output_is_deterministic(report, tmp_path):
    written = write_report([report], tmp_path)
    assert {path.suffix for path in written} == {".html", ".md", ".tex", ".csv", ".png", ".pdf"}
    for path in written:
        assert path.read_bytes() == (report / path.relative_to(tmp_path)).read_bytes(), path.name


def test_names_stay_text(report):
    for name in ("index.html", "LEADERBOARD.md", "exports/tables.md", "exports/tables.tex"):
        text = (report / name).read_text(encoding="utf-8")
        assert "<b id=x>" not in text and (name == "index.html" or r"$\frac" not in text)
    assert r"=\_a\|b&lt;/script&gt;" in (report / "LEADERBOARD.md").read_text(encoding="utf-8")
    assert "'" + ODD in set(pd.read_csv(report / "exports/standings.csv")["method"])


@given(st.text())
def test_any_name_keeps_to_its_table_cell(name):
    lines = Table("", ["name"], [[name]]).to_markdown().splitlines()
    assert len(lines) == 3 and re.sub(r"\\.", "", lines[2]).count("|") == 2
    assert latex(name).isascii()
    bare = re.sub(
        r"\\[`'^~\"]\{\w\}|\\(text[a-z]+|allowbreak)\{\}|\\[&%$#_{}]|\{[][*]\}|\$\\[a-z]+\$",
        "",
        latex(name),
    )
    assert not set(bare) & set("\\&%$#_{}~^\n")


def test_amounts_are_exact():
    assert [amount(x) for x in (30, 0.5, 1e5, 2.5e6, 1234)] == ["30", "0.5", "1e5", "2.5e6", "1234"]
    assert [amount(x) for x in (0, 0.001, 1e-4, 0.000123)] == ["0", "0.001", "1e-4", "0.000123"]


def test_folders_of_one_name_are_told_apart_and_other_hardware_is_flagged(tmp_path):
    first = write_run(tmp_path / "a" / "run", [cell("smc")])
    second = write_run(tmp_path / "b" / "run", [cell("smc", device_name="Another CPU")])
    write_report([first, second], tmp_path)
    for name in ("LEADERBOARD.md", "index.html"):
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert "a/run" in text and "b/run" in text and "times are not comparable" in text


def test_a_run_in_which_everything_failed_has_a_report_and_no_old_figure(tmp_path):
    folder = write_run(tmp_path / "run", [cell("smc", status="failed", message="boom")])
    (folder / "error-vs-cost.png").write_text(MARK)
    write_report([folder], folder)
    assert "boom" in (folder / "LEADERBOARD.md").read_text(encoding="utf-8")
    assert not (folder / "error-vs-cost.png").exists()


def test_a_folder_without_current_cells_is_refused(tmp_path):
    with pytest.raises(InputError, match="no current cell"):
        write_report([write_run(tmp_path / "run", [cell("smc", stale=True)])], tmp_path)


def test_reports_do_not_load_jax():
    modules = ", ".join(f"dsbbench.report.{x}" for x in ("pages", "gate.judge", "reproductions"))
    code = f"import sys, {modules}; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_limits_are_stated_only_where_they_hold():
    def limits(weighted, seeds, also, **columns):
        options = json.dumps({"weighted": weighted})
        made = cells("ddgs", [0.1] * seeds, also=also, method_options=options, **columns)
        return findings_from(made).limits

    assert limits(True, 5, {"covariance_error": 1}, floor_mmd_sd=0.001) == []
    expected = ["without their weights", "fewer than 5", "only once", "covariance", "spread"]
    assert all(x in limit for x, limit in zip(expected, limits(False, 1, {}), strict=True))


def test_the_pictures_squares_tell_cheap_dear_unreached_and_absent_apart():
    rows = ladder("smc", 200) + ladder("ddgs", 800) + ladder("nuts", 1e5)
    rows += ladder("smc", 1, target="easy")
    (axes,) = answer_figure(findings_from(rows).courses).axes
    squares = {x.get_position(): x.get_text() for x in axes.texts if x.get_ha() == "center"}
    shown = [[squares.get((x + 0.5, y + 0.54)) for x in range(3)] for y in range(2)]
    assert shown == [[None, None, "≤1"], ["4", "×", "1"]]


def test_tables_of_points_and_old_prices_are_replaced_but_not_a_users_own(tmp_path):
    old = shutil.copytree(ROOT / "tests/release/99cf219/results/exports", tmp_path / "exports")
    write_own_files(tmp_path, {"exports/overall.csv": "new\n", "exports/prices.csv": "new\n"})
    assert (old / "prices.csv").read_text() == "new\n"
    with pytest.raises(InputError, match="did not write"):
        write_own_files(tmp_path, {"exports/prices.csv": "newer\n"})


@pytest.mark.committed_views
def test_the_committed_leaderboard_and_readme_follow_from_the_store():
    found = Findings(load_runs([published_board()], is_outdated))
    committed = (published_board() / "LEADERBOARD.md").read_text("utf-8")
    assert sealed("LEADERBOARD.md", leaderboard(found, {ANSWER})) == committed, "run `make board`"
    with_figures = runpy.run_path(str(ROOT / "scripts/write_readme_figures.py"))["with_figures"]
    readme = (ROOT / "README.md").read_text("utf-8")
    edited = re.sub(r"\d+ of \d+", "99 of 99", readme, count=1)
    assert edited != readme == with_figures(edited, found), "run `make board`"
