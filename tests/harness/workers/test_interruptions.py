"""Runs that are killed, stopped, doubled or spread over a cluster end with the same values."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from toys import PLUGIN, accuracy

from dsbbench.files.results import read_tables
from dsbbench.store.folder import Folder


def start(folder, out, seeds, *flags):
    """``dsbbench run`` on a grid of short cells, which log each start."""
    if not (folder / "toys.py").exists():
        shutil.copy(PLUGIN, folder)
    command = [sys.executable, "-m", "dsbbench", "run", "-t", "toys.py::normal", "--out", out]
    command += ["-m", "toys.py::Importance:pause=0.2", "--seeds", str(seeds), "--samples", "50"]
    return subprocess.Popen(
        [*command, "--metric", "mmd", *flags],
        cwd=folder,
        env=os.environ | {"TOY_LOG": str(folder / "calls.log")},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A shell ignores Ctrl-C in its background jobs, and their children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process):
    errors = process.communicate(timeout=600)[1]
    assert process.returncode == 0, errors


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def cells_of(out):
    """When each stored cell finished."""
    return {each.id: each.finished for each in Folder(out, pytest.fail).new_records()}


def gone(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(alive, processes))


SEEDS = 24


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    finish(start(folder, "out", SEEDS, "--jobs", "1"))
    return accuracy(read_tables(folder / "out").results)


@pytest.mark.slow
def test_signals_end_a_run_cleanly_and_lose_nothing(tmp_path, undisturbed):
    out, kept = tmp_path / "out", {}
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        process = start(tmp_path, "out", SEEDS, "--jobs", "1")
        wait_until(lambda before=kept: len(cells_of(out)) > len(before))
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        errors = process.communicate(timeout=60)[1]
        assert workers
        wait_until(lambda started=workers: gone(started), 30)
        if stop != signal.SIGKILL:
            assert process.returncode == 128 + stop
            assert "run the same command again" in errors
            assert "Traceback" not in errors
            assert set(read_tables(out).cells["status"]) == {"ok"}
        assert kept.items() <= cells_of(out).items()
        kept = cells_of(out)
    finish(start(tmp_path, "out", SEEDS, "--jobs", "2"))
    assert kept.items() <= cells_of(out).items()
    assert accuracy(read_tables(out).results) == undisturbed
    assert len((tmp_path / "calls.log").read_text().split()) <= SEEDS + 3


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    seeds, out, log, rng = 120, tmp_path / "out", tmp_path / "calls.log", random.Random(0)
    for kill in range(20):
        kept = cells_of(out)
        process = start(tmp_path, "out", seeds, "--jobs", "1")
        # Three kills in four land among the cells; the others during start-up.
        if kill % 4:
            wait_until(lambda before=kept: len(cells_of(out)) > len(before))
        time.sleep(rng.uniform(0, 1 if kill % 4 else 4))
        assert process.poll() is None
        process.kill()
        process.communicate()
        assert kept.items() <= cells_of(out).items()
    finish(start(tmp_path, "out", seeds))
    assert len(log.read_text().split()) <= seeds + 20
    finish(start(tmp_path, "calm", seeds))
    assert accuracy(read_tables(out).results) == accuracy(read_tables(tmp_path / "calm").results)


@pytest.mark.slow
def test_two_runs_on_one_folder_share_the_work(tmp_path, undisturbed):
    for process in [start(tmp_path, "out", SEEDS, "--jobs", "1") for _ in range(2)]:
        finish(process)
    assert accuracy(read_tables(tmp_path / "out").results) == undisturbed
    assert len((tmp_path / "calls.log").read_text().split()) == SEEDS


@pytest.fixture
def cluster(tmp_path_factory):
    """A real scheduler and two workers on loopback, in a folder of their own."""
    distributed = pytest.importorskip("distributed")
    home = tmp_path_factory.mktemp("cluster")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **loopback) as scheduler:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(scheduler) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_dask_gives_the_same_values_though_a_worker_is_killed(tmp_path, undisturbed, cluster):
    client, workers = cluster
    process = start(tmp_path, "out", SEEDS, "--scheduler", client.scheduler.address)
    # Once planned, the plug-in exists only inside the tasks, as on a machine without our files.
    wait_until((tmp_path / "out" / "format.json").exists)
    (tmp_path / "toys.py").unlink()
    wait_until(lambda: cells_of(tmp_path / "out"))
    assert len(cells_of(tmp_path / "out")) < SEEDS
    workers[0].kill()
    finish(process)
    assert accuracy(read_tables(tmp_path / "out").results) == undisturbed
    assert not psutil.Process(workers[1].pid).children()

    def pretend_another_release():
        from dsbbench.harness.workers import remote

        remote._own_version = lambda: "0.0.1"

    client.run(pretend_another_release)
    process = start(tmp_path, "other", 1, "--scheduler", client.scheduler.address)
    assert "has dsbbench 0.0.1" in process.communicate(timeout=120)[1]
    assert process.returncode == 2
    assert not Path(tmp_path / "other").exists()
