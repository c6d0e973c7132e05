"""Cells from a CPU and from a GPU, side by side."""

import pytest
from synthetic_tables import NOISE, cells, write_run

from dsbbench.cli import main
from dsbbench.report.answers.devices import device_table
from dsbbench.report.runs import load_runs

GPU = {"device": "gpu", "device_name": "Some GPU", "settings_version": "other"}
FAST = {"fit_seconds": 0.25, "sample_seconds": 0.25}


@pytest.mark.parametrize("merged", [False, True])
def test_each_method_has_its_ratio_and_a_change_in_accuracy_is_flagged(tmp_path, merged):
    on_cpu = cells("smc", 0.1 * NOISE, device="cpu") + cells("ddgs", 0.1 * NOISE, device="cpu")
    on_gpu = cells("smc", 0.1 * NOISE[::-1], also=FAST, **GPU) + cells("ddgs", 0.3 * NOISE, **GPU)
    folders = [write_run(tmp_path / "c", on_cpu), write_run(tmp_path / "g", on_gpu)]
    if merged:
        assert main(["merge", *map(str, folders), "--out", str(tmp_path / "both")]) == 0
        folders = [tmp_path / "both"]
    table = device_table(load_runs(folders))
    rows = [dict(zip(table.header, row, strict=True)) for row in table.rows]
    assert [(x["Method"], x["Ratio"], x["Flag"]) for x in rows] == [
        ("ddgs", "1", "the GPU needs more evaluations for the same mmd"),
        ("smc", "4", ""),
    ]
    assert main(["report", *map(str, folders), "--out", str(tmp_path / "site")]) == 0
    for name in ("index.html", "LEADERBOARD.md"):
        assert "the GPU needs more" in (tmp_path / "site" / name).read_text("utf-8")
