"""The command as a user meets it."""

import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from toys import PLUGIN

from dsbbench.cli import main, run_and_report

NORMAL, IMPORTANCE = f"{PLUGIN}::normal", f"{PLUGIN}::Importance"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def status_of(*words):
    try:
        return main(words)
    except SystemExit as stop:
        return stop.code


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from dsbbench.cli import build_parser; build_parser().format_help();"
        "print(*{'jax', 'numpy', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("rnu", "did you mean 'run'"),
        ("run quik", "did you mean 'quick'"),
        ("run absent.toml", "absent.toml"),
        ("run -t funnel", "no methods"),
        ("run -t funnel -m nutz", "did you mean 'nuts'"),
        ("run -t funnel -m ddgs:steps=0", "steps must be at least"),
        ("run -t funnel -m nuts --budget 10", "needs a budget of at least"),
        ("run -t funnel -m prior --seeds -1", "seeds must be"),
        ("run -t funnel -m prior --jobs 0", "jobs must be"),
        ("run -t funnel -m prior --timeout soon", "timeout must be"),
        ("run -t funnel -m prior --memory-limit lots", "memory limit"),
        ("sample funnel -m ddps -o x.csv", "needs a simulator"),
        ("sample funnel -m prior -o x.docx", "docx"),
        ("score absent.csv -t funnel", "absent.csv"),
        ("report absent", "absent"),
        ("compare absent other", "absent"),
        ("reproduce sbim", "did you mean 'sbibm'"),
        ("audit --budget 3s", "counted budget"),
    ],
)
def test_wrong_input_gets_one_line_and_leaves_nothing(words, complaint, capsys, tmp_path):
    assert status_of(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert not list(tmp_path.iterdir())


def test_list_gives_every_kind_as_json(capsys):
    assert status_of("list", "--json") == 0
    listed = json.loads(capsys.readouterr().out)
    names = {kind: {item["name"] for item in items} for kind, items in listed.items()}
    expected = {"targets": "funnel", "methods": "ddgs", "metrics": "mmd", "suites": "quick"}
    assert all(name in names[kind] for kind, name in expected.items())
    assert status_of("list", "methods", "ddgs") == 0
    assert "horizon" in capsys.readouterr().out


def test_list_can_be_written_to_a_stream_that_lacks_its_symbols(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert status_of("list") == 0
    assert rb"\u2212" in stream.buffer.getvalue()


def test_sampled_draws_can_be_scored(capsys):
    assert status_of("sample", NORMAL, "-m", IMPORTANCE, "--samples", "300", "-o", "draws.csv") == 0
    assert list(pd.read_csv("draws.csv").columns) == ["x1", "x2", "log_weight"]
    capsys.readouterr()
    assert status_of("score", "draws.csv", "-t", NORMAL, "--json") == 0
    assert 0 < json.loads(capsys.readouterr().out)["mmd"] < 0.15
    assert status_of("score", "draws.csv", "-t", NORMAL) == 0
    table = {name: rest for name, *rest in map(str.split, capsys.readouterr().out.splitlines())}
    for name in ("covariance_error", "worst_marginal"):
        _, floor, sd = map(float, table[name])
        assert 0 < sd < floor


def test_audit_fails_a_method_that_under_reports(capsys):
    assert status_of("audit", "-t", NORMAL, "-m", IMPORTANCE) == 0
    assert status_of("audit", "-t", NORMAL, "-m", f"{IMPORTANCE}:share_stated=0.5") == 1
    assert "under-reports: stated 50, counted 100" in capsys.readouterr().out


@pytest.mark.slow
def test_audit_passes_every_method():
    assert status_of("audit") == 0


@pytest.mark.slow
def test_run_all_reports_even_when_a_cell_fails(capsys, tmp_path):
    grid = ["-t", NORMAL, "-m", IMPORTANCE, "-m", f"{PLUGIN}::Faulty", "--seeds", "2"]
    grid += ["--samples", "50", "--metric", "mmd", "--jobs", "1"]
    assert status_of("run", *grid, "--dry-run") == 0
    assert "4 cells: 4 to do\nThere is no estimate for 4 of the cells" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert run_and_report(grid) == 1
    printed = capsys.readouterr()
    assert "[4/4" in printed.err
    assert "ZeroDivisionError" in printed.out
    assert "Importance" in (tmp_path / "runs/custom/LEADERBOARD.md").read_text()
    assert status_of("run", *grid, "--dry-run") == 0
    assert "2 done, 2 retry" in capsys.readouterr().out
