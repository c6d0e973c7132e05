"""A user's table for a paper: chosen rows and columns, beside the published board."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
from synthetic_tables import (
    NOISE,
    ODD,
    ON_SIMULATORS,
    cell,
    cells,
    findings_from,
    ladder,
    write_run,
)

from dsbbench.cli import main, reporting
from dsbbench.core.errors import InputError
from dsbbench.report import pages, paper, selection
from dsbbench.report.runs import load_runs
from dsbbench.report.selection import Selection
from dsbbench.report.tables import sweep_table


def test_a_users_method_is_judged_against_the_published_board(tmp_path, monkeypatch, capsys):
    board = tmp_path / "site/standard"
    for name in ("funnel", "gmm9"):
        shutil.copytree(selection.published_board() / "store" / name, board / "store" / name)
    for module in (pages, selection):
        monkeypatch.setattr(module, "published_board", lambda: board)
    monkeypatch.setattr(pages, "_pictures", lambda *_: {})
    monkeypatch.setattr(reporting, "is_outdated", lambda _: False)
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "mine", ladder("my.py::Mine", 15, (1e3, 1e4, 1e5), also={"eubo": 0.25}), 1)
    words = ["report", "mine", "standard", "-t", "funnel", "-m", "smc", "--metric", "eubo"]
    assert main(words) == 0
    assert "No chosen cell of standard has eubo" in capsys.readouterr().err
    ratios = pd.read_csv("mine/exports/ratios.csv").query("goal == 'worth 1000'")
    judged = ratios[["method", "rival", "outcome", "seconds_comparable"]].to_numpy().tolist()
    assert judged == [["my.py::Mine", "smc", "win", False]]
    text = (tmp_path / "mine/exports/tables.tex").read_text()
    assert "funnel: eubo" in text and "0.250" in text and "smc" in text
    assert not any(word in text for word in ("gmm9", "nuts", "mmd", "precondition"))
    assert {x.name for x in board.iterdir()} == {"store"}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    mine = [cell(x) for x in ("f.py::A", "f.py::B", "smc")]
    board = [cell(x) for x in ("smc", "smc:precondition=none", "ddgs:weighted=true")]
    board += [cell("ddps", observation=k, budget=1e3, **ON_SIMULATORS) for k in (1, 2)]
    mine += [cell("f.py::A", observation=2, budget=1e3, **ON_SIMULATORS)]
    folders = [write_run(folder / "mine", mine, 1), write_run(folder / "standard", board, 1)]
    return load_runs(folders, published=folders[1])


@pytest.mark.parametrize(
    ("methods", "expected"),
    [
        (["smc"], {"f.py::A", "f.py::B", "mine: smc", "standard: smc"}),
        (["A", "ddgs"], {"f.py::A", "ddgs:weighted=true"}),
        (["ddgs"], {"f.py::A", "f.py::B", "smc", "ddgs:weighted=true"}),
    ],
)
def test_methods_are_picked_with_or_without_their_options(runs, methods, expected):
    chosen = Selection(["funnel"], methods).applied_to(runs)
    assert {x.label for run in chosen for x in run.entries} == expected


def test_runs_meet_on_the_observations_that_they_share(runs):
    chosen = Selection(budgets=["1e3"]).applied_to(runs)
    assert [set(x.observations) for run in chosen for x in run.entries] == [{2}, {2}]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"targets": ["funel"]}, "did you mean 'funnel'"),
        ({"methods": ["nuts"]}, "unknown method 'nuts'"),
        ({"metrics": ["eubbo"]}, "did you mean 'eubo'"),
        ({"budgets": ["30s"]}, "they have 1e5 evaluations and 1e3 simulations"),
    ],
)
def test_a_choice_that_matches_nothing_is_refused(runs, flags, message):
    with pytest.raises(InputError, match=message):
        Selection(**flags).applied_to(runs)


def test_a_sweep_is_one_method_that_is_scored_on_seeds_that_did_not_pick_it(tmp_path):
    swept = {"sweep": "smc:moves=*"}
    rows = cells("smc:moves=2", [900, 900, 10, 30], "worth", **swept)
    rows += cells("smc:moves=4", [500] * 4, "worth", **swept)
    (run,) = load_runs([write_run(tmp_path / "run", rows, 1)])
    assert [(x.method, x.mean("worth")) for x in run.entries] == [("smc:moves=*", 20)]
    assert sweep_table([run]).rows == [["funnel", "smc:moves=*", "smc:moves=2", "2, 3"]]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_latex_compiles_and_every_table_fits_a_page(tmp_path):
    names = [
        ODD,
        "é γ 采样",
        "dsb-gs:precondition=none,learn_noise=false,form=ode",
        *"abcdefghijklm",
    ]
    rows = []
    for name in names:
        rows += ladder(name, 300, also={"mmd": 1.23e-5, "log_z_error": 123.4}, message=ODD)
        rows += cells(name, NOISE, target="gaussian:dim=50,condition=1000")
    (tmp_path / "tables.tex").write_text(paper.latex_file(paper.paper_tables(findings_from(rows))))
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{tables}"
    command = ["pdflatex", "-interaction=nonstopmode", document + r"\end{document}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert not re.findall("Overfull.*|Float too large.*", done.stdout)
