"""Ordinary commands on folders as people have them: old, pulled over, cut short, or shared."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from dsbbench.cli import main

RELEASES = Path(__file__).parents[2] / "release"
SMALL, LARGE = RELEASES / "9a97a8a/results", RELEASES / "99cf219/results"
TABLES = ("format.json", "cells.csv", "results.csv", "results.parquet", "stale-results.csv")


def command(*words):
    return main([str(each) for each in words])


def cells_in(folder):
    return set(pd.read_csv(folder / "cells.csv")["cell"])


def tables_of(source, folder):
    """A copy of the tables alone, as a colleague would commit them."""
    folder.mkdir(exist_ok=True)
    for name in TABLES:
        shutil.copy(source / name, folder)
    return folder


def test_newer_tables_that_are_pulled_over_a_store_join_it(tmp_path):
    assert command("merge", SMALL, LARGE, "--out", tmp_path / "theirs") == 0
    assert command("merge", SMALL, "--out", tmp_path / "mine") == 0
    for name in TABLES:
        # As git and rsync do, this keeps the times of files, so they seem older than the store.
        shutil.copy2(tmp_path / "theirs" / name, tmp_path / "mine")
    assert command("report", tmp_path / "mine") == 0
    assert cells_in(tmp_path / "mine") == cells_in(SMALL) | cells_in(LARGE)


def test_an_empty_store_does_not_erase_the_tables(tmp_path):
    (tables_of(LARGE, tmp_path) / "cells").mkdir()
    assert command("merge", SMALL, "--out", tmp_path) == 0
    assert cells_in(tmp_path) == cells_in(SMALL) | cells_in(LARGE)


@pytest.mark.parametrize("lines", [3, 20])
def test_a_table_that_was_cut_short_does_not_spoil_a_whole_one(tmp_path, lines):
    whole = (tables_of(LARGE, tmp_path) / "results.csv").read_text()
    (tmp_path / "results.csv").write_text("".join(whole.splitlines(keepends=True)[:lines]))
    assert command("merge", tmp_path, "--out", tmp_path) == 0
    assert (tmp_path / "results.csv").read_text() == whole


@pytest.mark.parametrize("name", ["results.csv", "cells.csv"])
@pytest.mark.parametrize("cut", ["a line", "a few characters"])
def test_the_only_copy_of_a_table_is_refused_if_cut_short(tmp_path, capsys, name, cut):
    (tables_of(LARGE, tmp_path) / "results.parquet").unlink()
    text = (tmp_path / name).read_text()
    kept = text[:-3] if cut != "a line" else text[: text.rindex("\n", 0, -1) + 1]
    (tmp_path / name).write_text(kept)
    assert command("merge", tmp_path, "--out", tmp_path) == 2
    assert "cut short" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == kept


def test_the_only_copy_of_a_table_is_refused_with_the_cause_if_saved_another_way(tmp_path, capsys):
    (tables_of(LARGE, tmp_path) / "results.parquet").unlink()
    (tmp_path / "results.csv").write_text((LARGE / "results.csv").read_text().replace(",", ";"))
    assert command("report", tmp_path) == 2
    assert "results.csv is not a table as dsbbench writes it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (["report", SMALL], ["index.html", "coverage.png"]),
        (["report", SMALL], ["exports/standings.csv", "LEADERBOARD.md"]),
        (["compare", SMALL, SMALL], ["comparison.md", "comparison.json"]),
        (["merge", SMALL], ["results.parquet", "stale-results.csv"]),
        (["merge", SMALL], ["cells.csv"]),
        (["run", "-t", "gmm9", "-m", "prior"], ["previews.parquet"]),
    ],
)
def test_a_users_own_files_are_left_alone(tmp_path, capsys, words, names):
    (tmp_path / "exports").mkdir()
    for name in names:
        (tmp_path / name).write_text("mine\n")
    assert command(*words, "--out", tmp_path) == 2
    refusal = capsys.readouterr().err
    assert all(name in refusal for name in names)
    found = {x.relative_to(tmp_path).as_posix(): x for x in tmp_path.rglob("*") if x.is_file()}
    assert {name: x.read_text() for name, x in found.items()} == dict.fromkeys(names, "mine\n")


def test_a_report_replaces_its_own_pages_until_someone_edits_them(tmp_path, capsys):
    assert command("report", SMALL, "--out", tmp_path) == 0
    page = tmp_path / "LEADERBOARD.md"
    page.write_bytes(page.read_bytes().replace(b"\n", b"\r\n"))
    assert command("report", LARGE, "--out", tmp_path) == 0
    page.write_bytes(edited := page.read_bytes().replace(b"\n\n", b"\n\nMy remark.\n\n", 1))
    assert command("report", LARGE, "--out", tmp_path) == 2
    assert page.read_bytes() == edited


def test_a_small_run_outdates_only_what_it_replaces_and_the_page_says_what_is_old(tmp_path, capsys):
    folder = tables_of(LARGE, tmp_path)
    before = pd.read_csv(folder / "cells.csv").query("not stale")
    flags = ("--budget", 500, "--seeds", 1, "--samples", 20, "--metric", "mmd", "--jobs", 1)
    assert command("run", "-t", "gmm9", "-m", "exact", *flags, "--out", folder) == 0
    lost = before[before["cell"].isin(pd.read_csv(folder / "cells.csv").query("stale")["cell"])]
    assert set(zip(lost["target"], lost["method"], strict=True)) == {("gmm9", "exact")}
    said = capsys.readouterr().err
    assert said.index("makes 2 stored cells stale") < said.index("1 cells to run")
    assert command("report", folder) == 0
    for name in ("LEADERBOARD.md", "index.html"):
        page = (folder / name).read_text("utf-8")
        assert "10 of these 11 cells are outdated: they were made by dsbbench 0.1.0" in page
        assert "commit 99cf219" in page


SWALLOWERS = {
    "the garbage collector": (
        "gc.callbacks.append(lambda *_: stop()); gc.collect(); gc.callbacks.pop()"
    ),
    "an import": "try: stop()\nexcept BaseException: pass",
}


@pytest.mark.parametrize("where", SWALLOWERS)
def test_a_signal_stops_a_run_even_if_start_up_swallows_it(tmp_path, where):
    (tmp_path / "model.py").write_text(
        "import gc, os, signal, time\n"
        "def stop(): os.kill(os.getpid(), signal.SIGTERM); time.sleep(0.01)\n"
        f"{SWALLOWERS[where]}\n"
        "for _ in range(1000): time.sleep(0.01)\n"
    )
    words = [sys.executable, "-m", "dsbbench", "run", "-t", "model.py::target", "-m", "prior"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 128 + signal.SIGTERM
    assert done.stderr.startswith("dsbbench: stopped.")
