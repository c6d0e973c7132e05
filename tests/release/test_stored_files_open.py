"""The second promise: the results, samplers and references that a release stored still open."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsbbench
from dsbbench.cli import main
from dsbbench.files.results import TABLES, read_table
from dsbbench.store.folder import read_folder

HERE = Path(__file__).parent
RELEASES = ("9a97a8a", "99cf219")
every_release = pytest.mark.parametrize("release", RELEASES)


def assert_same_values(folder, release):
    found = read_folder(folder, pytest.fail)
    frames = (found.cells, found.results, found.results, found.stale_results, found.previews)
    for name, frame in zip(TABLES, frames, strict=True):
        if (path := HERE / release / "results" / name).exists():
            old = read_table(path)
            same_types = frame[old.columns].astype(old.dtypes.to_dict())
            pd.testing.assert_frame_equal(same_types, old, check_exact=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@every_release
@pytest.mark.parametrize("lacking", ["nothing", "cells", "results.csv", "results.parquet"])
def test_a_results_folder_opens_whole_and_becomes_a_store(tmp_path, release, lacking):
    skipped = shutil.ignore_patterns(lacking, *["cells"] * lacking.startswith("results"))
    folder = Path(shutil.copytree(HERE / release / "results", tmp_path / "old", ignore=skipped))
    before = contents(folder)
    assert_same_values(folder, release)
    assert contents(folder) == before
    assert main(["merge", str(folder), "--out", str(folder)]) == 0
    assert_same_values(folder, release)
    shutil.copytree(folder / "store", tmp_path / "store alone" / "store")
    assert_same_values(tmp_path / "store alone", release)


@every_release
def test_a_results_folder_still_reports_over_its_own_pages(tmp_path, release):
    folder = shutil.copytree(HERE / release / "results", tmp_path / "old")
    assert main(["report", str(folder)]) == main(["compare", str(folder), str(folder)]) == 0
    board = (folder / "LEADERBOARD.md").read_text("utf-8")
    assert all(name in board for name in read_folder(folder).results["target"])


@pytest.mark.parametrize(
    ("release", "name"),
    [(x, name) for x in RELEASES for name in np.load(HERE / x / "samplers" / "draws.npz")],
)
def test_a_saved_sampler_draws_as_it_did(release, name):
    folder = HERE / release / "samplers"
    expected = np.load(folder / "draws.npz")[name]
    draws = dsbbench.load(folder / f"{name}.npz").sample(samples=len(expected))
    np.testing.assert_allclose(draws, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("release", "name", "observation", "log_z"),
    [
        ("9a97a8a", "free", None, -0.4575),
        ("9a97a8a", "bounded", None, -2.2181),
        ("9a97a8a", "model", None, -5.9898),
        ("9a97a8a", "simulator", 2, -1.8572),
        ("99cf219", "free", None, 1.8347),
    ],
)
def test_a_built_reference_is_found_until_the_model_changes(
    tmp_path, monkeypatch, release, name, observation, log_z
):
    shutil.copytree(HERE / release / "references", tmp_path / "home" / "references")
    monkeypatch.setenv("DSBBENCH_HOME", str(tmp_path / "home"))
    models = Path(shutil.copy(HERE / release / "models.py", tmp_path))

    def reference():
        return dsbbench.get_target(f"{models}::{name}").reference(observation)

    assert reference().log_z == pytest.approx(log_z, abs=1e-4)
    assert len(reference().draws) == 1024
    models.write_text("# A comment.\n" + models.read_text())
    assert reference().has_draws
    models.write_text(models.read_text().replace("0.3, 1.1", "0.4, 1.1"))
    assert not reference().has_draws
