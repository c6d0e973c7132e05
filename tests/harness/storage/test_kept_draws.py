"""Draws that cells keep: when they are kept, and that no command loses them."""

import shutil

import numpy as np
import pytest
from toys import PLUGIN

import dsbbench
from dsbbench.core.draws import Draws
from dsbbench.files.results import read_tables
from dsbbench.harness.storage.merging import merge
from dsbbench.store.kept_draws import Kept, draws_path, read_kept

METHOD, KNOWN, UNKNOWN = (f"{PLUGIN}::{x}" for x in ("Importance", "normal", "unknown"))


def test_draws_are_kept_on_request_or_without_a_reference_and_merge_carries_them(tmp_path):
    out = tmp_path / "out"
    grid = {"methods": METHOD, "seeds": 1, "samples": 50, "metrics": "mmd", "jobs": 1, "out": out}
    dsbbench.run(targets=[KNOWN, UNKNOWN], **grid)
    before = {path: path.read_bytes() for path in out.glob("[sd]*/**/*.parquet")}
    assert len(list(out.glob("draws/*"))) == 1
    table = dsbbench.run(targets=[KNOWN, UNKNOWN], keep_draws=True, **grid)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len(list(out.glob("draws/*"))) == 2

    archive = shutil.make_archive(tmp_path / "packed", "gztar", out)
    merge([tmp_path / archive], tmp_path / "joined", print)
    cells = read_tables(tmp_path / "joined").cells.to_dict("records")
    normal, unknown = (draws_path(tmp_path / "joined", row) for row in cells)
    assert read_kept(unknown).draws.shape == (50, 2)
    mmd = table.loc[table["metric"] == "mmd", "value"].item()
    assert dsbbench.score(normal, KNOWN)["mmd"] == pytest.approx(mmd)


def test_a_file_reads_back_exactly_or_is_called_damaged(tmp_path):
    values = np.random.default_rng(0).normal(size=(200, 3))
    draws = Draws(values[:, :2], ("=a", "log_weight"), values[:, 2])
    content = Kept(draws, np.array([[1.0, np.nan]]), np.ones(2)).to_bytes()
    (path := tmp_path / "draws.parquet").write_bytes(content)
    kept = read_kept(path)
    assert kept.draws.parameters == draws.parameters
    np.testing.assert_array_equal(np.c_[kept.draws.values, kept.draws.log_weights], values)
    np.testing.assert_array_equal(kept.simulated, [[1.0, np.nan]])
    for broken in (content[:-20], content[:500] + b"spoilt" + content[506:]):
        path.write_bytes(broken)
        with pytest.raises(dsbbench.InputError, match="damaged"):
            read_kept(path)
