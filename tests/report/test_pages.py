import re
import subprocess
import sys

import pandas as pd
import pytest
from browser import seen_in_browser
from hypothesis import given
from hypothesis import strategies as st
from synthetic_tables import ON_SIMULATORS, cell, cells, write_run

from dsbbench.core.errors import InputError
from dsbbench.report.own_files import MARK
from dsbbench.report.pages import write_report
from dsbbench.report.text import Table, amount, latex

ODD = r"=_a|b</script><b id=x>$\frac{$ & 5% [c](d) ../e"


def rows():
    made = []
    for budget, level in ((1000, 0.4), (10_000, 0.1)):
        for method, factor in (("ddgs", 0.5), ("smc", 1.0), (ODD, 2.0), ("exact", 0.1)):
            values = [level * factor * x for x in (1, 1.1, 0.9)]
            made += cells(method, values, also={"ess": 100 * factor}, budget=budget)
    made += [cell("nuts", 0, {"mmd": 0.01}), cell("nuts", 1, status="failed", message=ODD)]
    made += [cell("ddps", status="skipped", message="it needs a simulator")]
    made += [cell(method, target=ODD) for method in ("ddgs", "smc")]
    return made + cells("ddps", [0.1, 0.2], observation=1, **ON_SIMULATORS)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = write_run(tmp_path_factory.mktemp("report") / "mine", rows())
    write_report([folder], folder)
    return folder


def test_the_leaderboard_answers_the_question_and_hides_nothing(report):
    text = (report / "LEADERBOARD.md").read_text(encoding="utf-8")
    assert "2 wins, 0 losses, 0 both solved, 0 unresolved" in text
    assert "| 1 | ddgs | 0.05 (0.0376 to 0.0624) | 0.02 |" in text
    for expected in (
        "1 of 2 failed",
        "it needs a simulator",
        "no reference",
        "Some CPU",
        "one replicate",
    ):
        assert expected in text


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
    bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]\}|\$\\[a-z]+\$", "", latex(name))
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


# Uses the page as a reader would.
READER = """
const methods = () => texts(".scores td:nth-child(2)");
const seen = { targets: all("article").length, markup: all("#x").length };
seen.overflow = document.documentElement.scrollWidth - innerWidth;
seen.requests = performance.getEntriesByType("resource").length;
choose("track", "simulator"); seen.simulator = methods();
choose("track", "density"); choose("target", "funnel");
choose("budget", "1e5 evaluations"); seen.notes = texts(".scores td:last-child");
choose("budget", "1e4 evaluations"); seen.ranked = methods();
seen.floors = texts(".scores td:nth-child(5)");
seen.plots = [all(".chart").length, all("canvas").length, all(".chart polyline").length];
seen.broken = /NaN|undefined|\\[object/.test(document.querySelector("main").innerHTML);
all(".scores th")[2].click(); all(".scores th")[2].click(); seen.descending = methods();
choose("metric", "ess"); seen.byEss = methods();
"""


@pytest.mark.parametrize("width", [1280, 500])
def test_the_page_works_in_a_browser(report, tmp_path, width):
    seen = seen_in_browser(report, READER, tmp_path, width)
    assert seen.pop("overflow") <= 0
    assert seen == {
        "targets": 3,
        "markup": 0,
        "requests": 0,
        "simulator": ["ddps"],
        "notes": [f"1 of 2 failed; one replicate; {ODD}", "1 of 1 skipped; it needs a simulator"],
        "ranked": ["ddgs", "smc", ODD, "exact"],
        "floors": ["0.02"] * 4,
        "plots": [2, 4, 6],
        "broken": False,
        "descending": [ODD, "smc", "ddgs", "exact"],
        "byEss": [ODD, "smc", "ddgs", "exact"],
    }
