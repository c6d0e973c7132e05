"""Start-up and resuming."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import choose_suite
from dsbbench.harness.storage.store import Store
from dsbbench.harness.workers.devices import Hardware
from dsbbench.metrics.catalogue import METRICS

COMMAND = [sys.executable, "-m", "dsbbench"]


def test_help(benchmark):
    benchmark.pedantic(subprocess.check_output, ([*COMMAND, "--help"],), rounds=10)


@pytest.mark.parametrize("cells", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_resume(benchmark, tmp_path, monkeypatch, cells):
    """A finished store, filled with made-up values so that no cell has to run."""
    suite = choose_suite(None, {"targets": "funnel", "methods": "prior", "seeds": cells}, False)
    store, rng = Store(tmp_path, print), np.random.default_rng(0)
    store.create()
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        for cell in make_plan(suite, Hardware()).cells.values():
            store.save(replace(cell.ended("ok", ""), metrics={x: rng.random() for x in METRICS}))
    store.write_tables()
    resume = [*COMMAND, "run", "-t", "funnel", "-m", "prior", "--device", "cpu"]
    resume += ["--seeds", str(cells), "--out", str(tmp_path)]
    printed = benchmark.pedantic(subprocess.check_output, (resume,), {"stderr": subprocess.STDOUT})
    assert printed.startswith(b"0 cells to run")
