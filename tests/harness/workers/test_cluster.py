"""Runs on real Dask clusters on loopback, whose workers come, go and are unfit."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from toys import PLUGIN, accuracy

import dsbbench
from dsbbench.harness import runner
from dsbbench.harness.workers import cluster as cluster_module
from dsbbench.harness.workers.gpus import Gpus

distributed = pytest.importorskip("distributed")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
GRID = {"targets": [f"{PLUGIN}::normal"], "samples": 50, "metrics": ["mmd"], "progress": False}
WAITING = "Waiting for a Dask worker"

# Code that a worker runs before it joins.
NO_DSBBENCH = "import sys; sys.modules['dsbbench'] = None"
BAD_FLAG = "import os; os.environ['XLA_FLAGS'] = '--xla_no_such_flag'"
OLD_JAX = (
    "from importlib import metadata as m; real = m.version;"
    "m.version = lambda name: '0.0.1' if name == 'jax' else real(name)"
)
# It passes for a GPU worker, and computes on the CPU.
POSES_AS_GPU = (
    "from dataclasses import replace; from dsbbench.harness.workers import remote as r;"
    "seat = r.Seat; r.Seat = lambda hardware: seat(replace(hardware, device='cpu'));"
    "r.find_gpus = lambda: r.Gpus(('0',))"
)


class Gated(dsbbench.Method):
    """Says that it has begun, and draws once the test allows."""

    family = "control"
    folder: str = ""

    def sample(self, problem, run, state):
        Path(self.folder, "begun").touch()
        while not Path(self.folder, "open").exists():
            time.sleep(0.05)
        return problem.initial.sample(run.next_key(), run.samples)


class Site:
    """A scheduler, the workers that a test starts, and one run with what it has said."""

    def __init__(self, scheduler, folder, threads):
        self.scheduler, self.folder, self.workers, self.said = scheduler, folder, [], []
        self._threads = threads

    def add_worker(self, setup="pass"):
        program = f"{setup}\nfrom distributed.cli.dask_worker import main; main()"
        command = [sys.executable, "-c", program, self.scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | {"CUDA_VISIBLE_DEVICES": ""}}
        self.workers.append(subprocess.Popen(command, cwd=self.folder, **quiet))
        return self.workers[-1]

    def start(self, **options):
        options |= {"scheduler": self.scheduler.scheduler_address, "methods": [self.method]}
        self.run = self._threads.submit(dsbbench.run, **GRID, **options)

    @property
    def method(self):
        return Gated(folder=str(self.folder))

    def wait_until(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert not self.run.done(), (self.run.exception(), self.said)
            assert time.monotonic() < deadline, self.said
            time.sleep(0.05)

    def hear(self, words, times=1):
        self.wait_until(lambda: sum(words in line for line in self.said) >= times)

    def wait_for_a_cell_to_begin(self):
        self.wait_until((self.folder / "begun").exists)
        (self.folder / "begun").unlink()

    def finish(self):
        (self.folder / "open").touch()
        return self.run.result(timeout=300)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 5)
    with (
        ThreadPoolExecutor() as threads,
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as scheduler,
    ):
        site = Site(scheduler, tmp_path, threads)
        monkeypatch.setattr(runner, "say", site.said.append)
        try:
            yield site
        finally:
            for worker in site.workers:
                worker.kill()
                worker.wait()


def test_a_run_waits_for_workers_outlives_them_all_and_sets_aside_an_unfit_one(site):
    site.start(seeds=3)
    site.hear(WAITING)
    first = site.add_worker()
    site.wait_for_a_cell_to_begin()
    site.add_worker(NO_DSBBENCH)
    site.hear("is set aside: ModuleNotFoundError")
    first.kill()
    site.hear(WAITING, times=2)
    site.add_worker()
    table = site.finish()
    assert set(table["status"]) == {"ok"}
    assert set(table["seed"]) == {0, 1, 2}
    assert sum("Lost the Dask worker" in line for line in site.said) == 1


@pytest.mark.slow
def test_a_ladder_climbs_on_a_cluster(site):
    site.add_worker()
    grid = GRID | {"methods": f"{PLUGIN}::Thrifty:price=100", "samples": 400, "ladder": 1000}
    address = site.scheduler.scheduler_address
    table = dsbbench.run(**grid, budgets=[400, 4e4, 4e5], scheduler=address)
    assert list(table.groupby("budget")["status"].agg(set)) == [{"ok"}, {"ok"}, {"skipped"}]


@pytest.mark.slow
@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_again(site, device):
    site.scheduler.adapt(minimum=0, maximum=2, interval="200ms")
    site.start(seeds=4, device=device)
    site.wait_until(lambda: len(site.scheduler.scheduler.workers) == 2)
    table = site.finish()
    assert accuracy(table) == accuracy(dsbbench.run(**GRID, methods=[site.method], seeds=4))
    deadline = time.monotonic() + 60
    while site.scheduler.scheduler.workers:
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "late", "reason"),
    [
        (POSES_AS_GPU, "pass", "it has no GPU"),
        ("pass", OLD_JAX, "it has jax 0.0.1"),
        ("pass", BAD_FLAG, "its process does not start"),
    ],
    ids=["no GPU", "another JAX", "cannot start"],
)
def test_an_unfit_worker_that_joins_late_fails_no_cell(site, first, late, reason):
    site.add_worker(first)
    site.start(seeds=4)
    site.wait_for_a_cell_to_begin()
    site.add_worker(late)
    site.hear(f"is set aside: {reason}")
    table = site.finish()
    assert set(table["status"]) == {"ok"}
    assert set(table["seed"]) == {0, 1, 2, 3}


@pytest.mark.slow
@pytest.mark.parametrize("setup", [NO_DSBBENCH, BAD_FLAG], ids=["no dsbbench", "cannot start"])
def test_a_run_stops_if_its_only_workers_are_unfit(site, setup):
    site.add_worker(setup)
    site.start(seeds=2)
    with pytest.raises(dsbbench.InputError, match="no Dask worker can run the cells"):
        site.finish()


@pytest.mark.slow
def test_a_cell_that_outlives_too_many_workers_fails(site, monkeypatch):
    monkeypatch.setattr(cluster_module, "_MOST_LOSSES", 2)
    site.start(seeds=1, device="cpu")
    for _ in range(2):
        worker = site.add_worker()
        site.wait_for_a_cell_to_begin()
        worker.kill()
    (message,) = site.finish().attrs["messages"].values()
    assert message == "2 Dask workers were lost while they ran this cell"


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run(site):
    site.start(seeds=1, device="cpu")
    site.hear(WAITING)
    site.scheduler.close()
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        site.finish()


def test_a_mixed_cluster_uses_its_gpus_only_on_request():
    mixed = {"a": Gpus(("0",)), "b": Gpus()}
    assert cluster_module._in_common(mixed, "gpu").names
    assert cluster_module._in_common(mixed, "auto") == Gpus(
        fault="on the Dask worker b, there is no GPU"
    )
    assert cluster_module._in_common({"b": Gpus()}, "auto") == Gpus()
