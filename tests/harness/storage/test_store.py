"""The store and its tables, with made-up records."""

import contextlib
import errno
import json
import random
import shutil
import subprocess
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsbbench import InputError
from dsbbench.cli import main
from dsbbench.core import atomic_write
from dsbbench.files.results import RESULT_COLUMNS, TABLES, read_tables
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.storage.cell import Cell
from dsbbench.harness.storage.merging import merge
from dsbbench.harness.storage.store import Store
from dsbbench.report import pages
from dsbbench.store.folder import read_folder


def record(seed=0, status="ok", mmd=0.1, **changes):
    versions = {f"{x}_version": "1" for x in ("method", "target", "reference", "settings")}
    row = {"suite": "s", "target": "t", "observation": None, "method": "m", "budget": 100}
    row |= {"budget_unit": "evaluations", "seed": seed, **versions, **changes}
    ended = Cell(digest(row), None, row | {"cell": digest(row)}).ended(status, "")
    return replace(ended, metrics={"mmd": mmd} if status == "ok" else {})


def stored(folder, *records, warn=pytest.fail, force=False):
    """What a run of these cells does."""
    store = Store(folder, warn, force)
    store.create()
    store.renew(Cell(each.id, None, each.row) for each in records)
    for each in records:
        store.save(each)
    store.write_tables()
    return read_tables(folder)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setattr(pages, "_pictures", lambda *_: {"coverage.png": None})


def test_every_cell_has_a_row_and_csv_equals_parquet(tmp_path):
    tables = stored(tmp_path, record(0, mmd=1 / 3), record(1, "failed"), record(2, mmd=np.nan))
    assert list(tables.results.columns) == RESULT_COLUMNS
    assert list(tables.results["metric"]) == ["mmd", "", "mmd"]
    (tmp_path / "results.parquet").unlink()
    for other in (read_tables(tmp_path), read_folder(tmp_path)):
        pd.testing.assert_frame_equal(other.results, tables.results, check_exact=True)


def test_pandas_reads_the_store_as_one_table(tmp_path):
    stored(tmp_path, record(0, mmd=0.3), record(1, "failed"))
    stored(tmp_path, record(0, mmd=0.5, target="u:dim=2"))
    table = pd.read_parquet(tmp_path / "store")
    assert table.groupby("target")["mmd"].mean().to_dict() == {"t": 0.3, "u:dim=2": 0.5}
    assert len(list(tmp_path.glob("store/*/*"))) == 2


@pytest.mark.parametrize("changed", ["method", "target", "reference", "settings"])
def test_old_and_new_rows_are_never_averaged(tmp_path, changed):
    stored(tmp_path, record(0), record(1), record(target="u", method="n"))
    tables = stored(tmp_path, record(0, mmd=0.9, **{f"{changed}_version": "2"}))
    assert sorted(tables.results["value"]) == [0.1, 0.9]
    assert tables.cells["stale"].sum() == len(tables.stale_results) == 2
    undone = stored(tmp_path, record(0))
    assert list(undone.stale_results["value"]) == [0.9]


@pytest.mark.parametrize(("kind", "other"), [("target", "method"), ("method", "target")])
@pytest.mark.parametrize(("version", "stale"), [("2", 1), ("user-2", 2)])
def test_only_a_users_edit_outdates_cells_beyond_those_replaced(
    tmp_path, kind, other, version, stale
):
    stored(tmp_path, record(), record(**{other: "another"}))
    new = record(**{f"{kind}_version": version})
    assert len(Store(tmp_path, pytest.fail).outdated_by([new.row])) == stale
    assert stored(tmp_path, new).cells["stale"].sum() == stale


def test_a_clock_that_ran_ahead_does_not_keep_old_cells_current(tmp_path):
    store = Store(tmp_path, pytest.fail)
    store.add([replace(record(), asked="2999-01-01T00:00:00.000+00:00")])
    assert list(stored(tmp_path, record(mmd=0.9, method_version="2")).results["value"]) == [0.9]


def test_force_replaces_a_cell_even_by_a_failure_and_a_merge_does_not(tmp_path):
    stored(tmp_path / "a", record())
    stored(tmp_path / "b", record(status="timeout"))
    assert list(merge([tmp_path / "b"], tmp_path / "a", pytest.fail).results["value"]) == [0.1]
    assert list(stored(tmp_path / "a", record(mmd=0.2)).results["value"]) == [0.1]
    assert list(stored(tmp_path / "a", record(mmd=0.2), force=True).results["value"]) == [0.2]
    failed = stored(tmp_path / "a", record(status="failed"), force=True)
    assert list(failed.cells["status"]) == ["failed"]
    assert list(stored(tmp_path / "a", record(mmd=0.3)).results["value"]) == [0.3]


def test_a_target_that_is_taken_out_of_the_store_stays_out(tmp_path):
    stored(tmp_path, record(), record(target="u"))
    shutil.rmtree(tmp_path / "store/u")
    assert list(stored(tmp_path).cells["target"]) == ["t"]


def test_users_text_stays_text(tmp_path):
    name = '=HYPERLINK("x"),\n\'NA/../..'
    assert list(stored(tmp_path, record(method=name, target=name)).cells["method"]) == [name]
    assert pd.read_csv(tmp_path / "results.csv")["method"][0] == "'" + name
    assert [path.name for path in tmp_path.glob("store/*")] == ["hyperlink-x-na"]


@pytest.mark.parametrize("damage", [lambda x: x[:50], lambda x: b"", lambda x: x[:9] + x[10:]])
@pytest.mark.parametrize(("tables_remain", "seeds"), [(True, [0, 1]), (False, [1])])
def test_a_damaged_file_is_named_and_costs_nothing_else(tmp_path, damage, tables_remain, seeds):
    stored(tmp_path, record(0))
    (path,) = tmp_path.glob("store/*/*")
    stored(tmp_path, record(1))
    path.write_bytes(damage(path.read_bytes()))
    for name in () if tables_remain else TABLES:
        (tmp_path / name).unlink(missing_ok=True)
    warnings = []
    assert list(stored(tmp_path, warn=warnings.append).results["seed"]) == seeds
    assert [path.name in warning for warning in warnings] == [True]
    assert len(stored(tmp_path, record(0), warn=warnings.append).results) == 2


def test_a_full_disk_leaves_the_old_files_whole(tmp_path, monkeypatch):
    stored(tmp_path, record(0))
    before = files_in(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(atomic_write.os, "fsync", full)
    store = Store(tmp_path, pytest.fail)
    for write in (lambda: store.save(record(1)), store.write_tables):
        with pytest.raises(OSError, match="No space left"):
            write()
    assert files_in(tmp_path) == before


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "format.json").write_text(json.dumps({"format": 99}))
    for opening in (lambda: Store(tmp_path, pytest.fail), lambda: read_folder(tmp_path)):
        with pytest.raises(InputError, match="results format 99"):
            opening()


def test_an_archive_merges_and_writes_nothing_else(tmp_path):
    stored(tmp_path / "gpu", record(0))
    with tarfile.open(tmp_path / "gpu.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "gpu", "gpu")
        archive.add(tmp_path / "gpu/cells.csv", f"../../../../../..{tmp_path}/escaped")
    assert len(merge([tmp_path / "gpu.tar.gz"], tmp_path / "all", pytest.fail).cells) == 1
    assert not (tmp_path / "escaped").exists()
    (tmp_path / "cut.tgz").write_bytes((tmp_path / "gpu.tar.gz").read_bytes()[:900])
    with pytest.raises(InputError, match="is damaged"):
        merge([tmp_path / "cut.tgz"], tmp_path / "all", pytest.fail)


def test_two_clones_add_to_one_folder_and_git_merges_them(tmp_path, without_figures):
    def git(clone, *words):
        person = ("-c", "user.name=someone", "-c", "user.email=someone@example.org")
        subprocess.run(["git", *person, *words], cwd=clone, check=True, capture_output=True)

    def contribute(clone, method):
        stored(clone / "board", record(method=method))
        assert main(["report", str(clone / "board")]) == 0
        git(clone, "add", "--all")
        git(clone, "commit", "--message", method)

    git(tmp_path, "init", "origin")
    contribute(tmp_path / "origin", "first")
    for method in ("left", "right"):
        git(tmp_path, "clone", "origin", method)
        contribute(tmp_path / method, method)
    git(tmp_path / "left", "pull", "--no-rebase", "--no-edit", "../right")
    assert main(["report", str(tmp_path / "left/board")]) == 0
    for view in ("LEADERBOARD.md", "results.csv"):
        text = (tmp_path / "left/board" / view).read_text("utf-8")
        assert all(method in text for method in ("first", "left", "right"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 30))]
)
def test_no_sequence_of_commands_and_kills_loses_a_cell(
    tmp_path, monkeypatch, without_figures, seed
):
    rng = random.Random(seed)
    finished = {tmp_path / name: set() for name in "ab"}
    changes_left = [np.inf]

    def mortal(change):
        def until_killed(*args, **kwargs):
            changes_left[0] -= 1
            if changes_left[0] < 0:
                raise Killed
            return change(*args, **kwargs)

        return until_killed

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, mortal(getattr(Path, name)))

    def run(folder, _):
        store = Store(folder, pytest.fail, force=rng.random() < 0.2)
        store.create()
        kind = {"target": rng.choice("tu"), "method_version": rng.choice("12")}
        cells = [record(each, mmd=rng.random(), **kind) for each in rng.sample(range(9), 3)]
        store.renew(Cell(each.id, None, each.row) for each in cells)
        for each in (x for x in cells if not store.done(x.id)):
            possible.add((each.id, each.metrics["mmd"]))
            store.save(each)
            finished[folder].add(each.id)
        store.write_tables()

    def join(folder, other):
        if finished[other]:
            merge([other], folder, lambda _: None)
            finished[folder] |= finished[other]

    def report(folder, _):
        if finished[folder]:
            assert main(["report", str(folder)]) == 0

    possible = set()
    for _ in range(12):
        folder, other = rng.sample(list(finished), 2)
        before = files_in(folder / "store")
        changes_left[0] = rng.choice([np.inf, rng.randrange(30)])
        with contextlib.suppress(Killed):
            rng.choice([run, run, join, report])(folder, other)
        changes_left[0] = np.inf
        assert before.items() <= files_in(folder / "store").items()
        if finished[folder]:
            tables = read_folder(folder, pytest.fail)
            values = pd.concat([tables.results, tables.stale_results])
            assert finished[folder] <= set(values["cell"])
            assert set(zip(values["cell"], values["value"], strict=True)) <= possible
    assert all(finished.values())


def test_a_finished_cell_joins_a_later_sweep_and_keeps_its_result(tmp_path):
    first = record()
    stored(tmp_path, first)
    for sweep in ("m:a=*", "m:b=*", ""):
        tables = stored(tmp_path, replace(record(mmd=9), row=first.row | {"sweep": sweep}))
    assert list(tables.cells["sweep"]) == ["m:a=*\nm:b=*"]
    assert list(tables.results["value"]) == [0.1]
