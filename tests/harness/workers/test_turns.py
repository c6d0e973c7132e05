"""Workers that share a device. The CPU stands in for the GPU."""

import math
import os
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from filelock import FileLock, Timeout
from toys import PLUGIN, accuracy

import dsbbench
from dsbbench.harness import runner
from dsbbench.harness.measuring import clock
from dsbbench.harness.storage.cell import Cell
from dsbbench.harness.workers import supervisor
from dsbbench.harness.workers.devices import Hardware, Seat
from dsbbench.harness.workers.task import Task
from dsbbench.harness.workers.turns import taking_turns


def is_free(lock_file):
    try:
        with FileLock(lock_file, timeout=0):
            return True
    except Timeout:
        return False


def test_the_device_is_given_up_for_compiling_and_after_a_failure(tmp_path):
    lock_file, free = tmp_path / "turn", []
    with pytest.raises(ZeroDivisionError), taking_turns(lock_file, print):
        free.append(is_free(lock_file))
        jax.jit(lambda x: free.append(is_free(lock_file)) or x + 1)(np.ones(2))
        free.append(is_free(lock_file))
        jax.jit(lambda x: 1 / 0)(np.ones(2))
    assert [*free, is_free(lock_file)] == [False, True, False, True]


def test_a_wait_for_the_device_is_on_no_clock(tmp_path, monkeypatch):
    seconds, said, other = [1.0], [], FileLock(tmp_path / "turn", thread_local=False)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: sum(seconds)))
    monkeypatch.setattr(clock, "_stops", clock._Stops())

    def announce(event):
        said.append(event)
        if event == "wait":
            seconds.append(100)
            other.release()

    def traced(x):
        seconds.append(2)
        other.acquire()
        return x + 1

    def fit():
        jax.jit(traced)(np.ones(2))
        seconds.append(3)

    with taking_turns(tmp_path / "turn", announce):
        timing = clock.timed(fit)[1]
    assert (said, timing.compiling, timing.working) == (["wait", "resume"], 2, 3)


def test_the_time_limit_leaves_out_the_waits(monkeypatch):
    now, deadlines = [0], []
    record = Cell("id", None, {}).ended("ok", "")
    events = iter([(0, "fit"), (4, "wait"), (104, "resume"), (105, "sample"), (106, record)])

    def next_event(deadline, limit):
        deadlines.append(deadline)
        now[0], event = next(events)
        return event

    monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=lambda: now[0]))
    watching = supervisor.Supervisor(Seat(Hardware()), 2**30)
    watching._send, watching._next_event = lambda task: None, next_event
    assert list(watching._attempt(SimpleNamespace(cells=[None], timeout=10))) == [record]
    assert deadlines[1:] == [10, math.inf, 110, 110]


@pytest.mark.parametrize(("status", "stops"), [("ok", 0), ("failed", 1)])
def test_a_gpu_worker_lasts_until_a_cell_fails(status, stops):
    cell, stopped = Cell("id", None, {"precision": "float32"}), []
    watching = supervisor.Supervisor(Seat(Hardware("gpu", precision="float32")), 2**34)
    watching._attempt = lambda task: [cell.ended(status, "")]
    watching._resident = lambda: 3 * 2**30
    watching._stop = lambda patience: stopped.append(patience)
    assert len(list(watching.run(Task((cell,), *8 * [None])))) == 1
    assert len(stopped) == stops


@pytest.mark.slow
def test_two_workers_are_never_timed_together_and_give_the_same_values(tmp_path, monkeypatch):
    log = tmp_path / "log"

    class Logged(dsbbench.Method):
        def sample(self, problem, run, state):
            run.charge(1)
            for word in ("in", "out"):
                with log.open("a") as file:
                    print(word, os.getpid(), file=file)
                time.sleep(0.3)
            return problem.initial.sample(run.next_key(), run.samples)

    grid = {"targets": [f"{PLUGIN}::normal"], "methods": [Logged], "samples": 50, "seeds": 12}
    alone = dsbbench.run(**grid, metrics=["mmd"], jobs=1)
    log.unlink()
    monkeypatch.setattr(runner, "seats_for", lambda hardware, *_: 2 * [Seat(hardware)])
    assert accuracy(dsbbench.run(**grid, metrics=["mmd"])) == accuracy(alone)
    words, workers = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert words == 12 * ("in", "out")
    assert len(set(workers)) == 2
