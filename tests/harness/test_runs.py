"""Whole runs, in real worker processes."""

import shutil
from pathlib import Path

import pytest
from toys import PLUGIN, accuracy

import dsbbench
from dsbbench.files.results import read_tables
from dsbbench.harness.planning.suite import choose_suite
from dsbbench.harness.replay import replay
from dsbbench.harness.runner import Resources, preview_suite
from dsbbench.harness.storage.merging import merge
from dsbbench.metrics.goals import LADDER_MET

IMPORTANCE = f"{PLUGIN}::Importance"
SMALL = {"targets": [f"{PLUGIN}::normal"], "samples": 50, "metrics": ["mmd"], "jobs": 1}


@pytest.fixture
def calls(tmp_path, monkeypatch):
    log = tmp_path / "calls.log"
    log.touch()
    monkeypatch.setenv("TOY_LOG", str(log))
    return lambda: log.read_text().split()


def test_a_swept_ladder_on_two_workers_leaks_no_order_and_leaves_nothing_to_do(tmp_path, calls):
    methods = [IMPORTANCE, "exact", f"{PLUGIN}::Thrifty:price=[1,100]"]
    grid = SMALL | {"budgets": [400, 4e4, 4e5], "ladder": 1000, "seeds": 2, "samples": 400}
    first = dsbbench.run(**grid | {"jobs": 2}, methods=methods, out=tmp_path / "a")
    tops = first[first["metric"] == "worth"].groupby("method")["budget"].max()
    assert list(tops.filter(like="Thrifty")) == [400, 4e4]

    cells = merge([tmp_path / "a"], tmp_path / "b", pytest.fail).cells
    swept, ok = cells[cells["sweep"].str.endswith("Thrifty:price=*")], cells.query("status == 'ok'")
    assert (len(swept), swept["message"].str.startswith(LADDER_MET).sum()) == (12, 6)
    assert (ok[["floor_mmd", "floor_mmd_sd"]] > 0).all(axis=None)
    assert set(ok["draw_evaluations"]) == {0, 400, 4e4}
    assert str(Path(PLUGIN).parent) not in (tmp_path / "b/cells.csv").read_text()

    files = sorted((tmp_path / "b/store").rglob("*"))
    assert dsbbench.run(**grid, methods=methods[::-1], out=tmp_path / "b").equals(first)
    assert sorted((tmp_path / "b/store").rglob("*")) == files
    assert len(calls()) == len(set(calls())) == ok["method"].str.endswith("Importance").sum()
    suite = choose_suite(None, grid | {"methods": methods, "jobs": None}, False)
    for folder, expected in (("b", {"done", "skip"}), ("new", {"to do", "if needed"})):
        states, _ = preview_suite(suite, tmp_path / folder, Resources(device="cpu"))
        assert {state for state, _ in states} == expected

    alone = accuracy(dsbbench.run(**grid | {"seeds": [1], "budgets": 400}, methods=IMPORTANCE))
    assert alone
    assert alone.items() <= accuracy(first).items()


def test_the_lowest_seed_has_a_preview_of_its_draws(tmp_path):
    dsbbench.run(**SMALL, methods=["exact"], seeds=[9, 7], out=tmp_path)
    tables = read_tables(tmp_path)
    shown = tables.previews.merge(tables.cells, on="cell")
    assert (set(shown["seed"]), len(shown)) == ({7}, SMALL["samples"])
    assert shown["x"].nunique() > 40


def test_no_bad_cell_stops_the_others(tmp_path):
    expected = {
        "raise": ("failed", "ZeroDivisionError: while reading toys.py (toys.py:"),
        "exit": ("failed", "SystemExit"),
        "nan": ("failed", "50 of 50 draws are not finite"),
        "overspend": ("over_budget", "100,001 evaluations"),
        "segfault": ("failed", "SIGSEGV"),
        "swell": ("failed", "memory limit of 900 MB"),
    }
    methods = [f"{PLUGIN}::Faulty:fault={fault}" for fault in expected]
    methods.insert(-1, "exact")
    dsbbench.run(**SMALL, methods=methods, seeds=1, memory_limit="900MB", out=tmp_path)
    cells = read_tables(tmp_path).cells
    found = {row.method.rpartition("=")[2]: row for row in cells.itertuples()}
    assert found["exact"].status == "ok"
    for fault, (status, message) in expected.items():
        assert found[fault].status == status
        assert message in found[fault].message


def test_a_hang_is_stopped_at_its_limit():
    table = dsbbench.run(**SMALL, methods=[f"{PLUGIN}::Faulty:fault=hang"], seeds=1, timeout=1)
    assert list(table["status"]) == ["timeout"]
    assert list(table.attrs["messages"].values()) == ["stopped at the time limit of 1 s"]


@pytest.mark.slow
def test_a_crash_is_not_cached_and_mended_code_runs(tmp_path, calls):
    plugin = Path(shutil.copy(PLUGIN, tmp_path / "mine.py"))
    grid = SMALL | {"methods": [f"{plugin}::Faulty"], "seeds": 1, "out": tmp_path / "out"}
    for _ in range(2):
        assert list(dsbbench.run(**grid)["status"]) == ["failed"]
    assert calls() == ["raise", "raise"]
    plugin.write_text(plugin.read_text() + "\nFaulty = Importance\n")
    assert set(dsbbench.run(**grid)["status"]) == {"ok"}
    assert set(read_tables(tmp_path / "out").results["status"]) == {"ok"}


@pytest.mark.slow
def test_an_amortised_method_trains_once_and_each_cell_pays_in_full(calls):
    grid = SMALL | {"targets": ["gaussian-mixture"], "methods": [f"{PLUGIN}::Nearest"]}
    table = dsbbench.run(**grid, budgets=[500], seeds=1, observations=[1, 2, 3])
    assert calls() == ["fit"]
    by_metric = table.groupby("metric")["value"].agg(list)
    assert by_metric["simulations"] == [500] * 3
    assert len(set(by_metric["fit_seconds"])) == 1
    alone = dsbbench.run(**grid, budgets=[500], seeds=1, observations=[3])
    assert accuracy(alone).items() <= accuracy(table).items()


@pytest.mark.slow
def test_a_cell_under_a_time_budget_replays_exactly(tmp_path):
    grid = SMALL | {"targets": ["two-moons"], "methods": ["rejection-abc"]}
    table = dsbbench.run(**grid, budgets=["0.5s"], seeds=1, out=tmp_path)
    assert set(table["budget_unit"]) == {"seconds"}
    stored, now = replay(tmp_path, table["cell"][0][:8])
    for metric in ("mmd", "simulations"):
        assert now.metrics[metric] == stored.metrics[metric]
