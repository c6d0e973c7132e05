"""One worker process, watched: a hang, a crash or a swelling costs one cell, with its reason."""

import contextlib
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import psutil

from dsbbench.harness.workers.devices import Seat
from dsbbench.harness.workers.machine import memory_size
from dsbbench.harness.workers.task import Task
from dsbbench.store.record import Record

_POLL_SECONDS = 0.1
# Starting and scoring are off the cell's clock, yet they may not hang for ever.
_OFF_CLOCK_SECONDS = 1800
# Compiled programs pile up in a long-lived process, so it is replaced once it is this large.
# CUDA's libraries alone make a GPU's worker larger than a CPU's may be.
_RECYCLE_BYTES = {"cpu": 1200 * 2**20, "gpu": 6 * 2**30}
_ON_WINDOWS = sys.platform == "win32"


class _Lost(Exception):
    """The worker is gone. The arguments are the cell's status and message."""


class Supervisor:
    """Runs tasks in a child process, which it starts, replaces and stops as needed.

    Attributes:
        phase: how far the latest task got. In ``"start"``, none of its own code has run yet.
    """

    def __init__(self, seat: Seat, memory_limit: int) -> None:
        self._seat = seat
        self._memory_limit = memory_limit
        self._process: subprocess.Popen[bytes] | None = None
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.phase = "start"
        self._closed = False
        self._changing = threading.RLock()

    def run(self, task: Task) -> Iterator[Record]:
        """A record for each cell, as it ends. It yields no more once ``close`` has been called."""
        waiting, failed = list(task.cells), False
        if waiting and task.precision != self._seat.hardware.precision:
            # A process keeps one precision, so that nothing in it is ever called in two.
            self._stop(patience=2)
            hardware = replace(self._seat.hardware, precision=task.precision)
            self._seat = replace(self._seat, hardware=hardware)
        while waiting and not self._closed:
            try:
                for record in self._attempt(replace(task, cells=tuple(waiting))):
                    waiting.pop(0)
                    failed |= record.status == "failed"
                    yield record
            except _Lost as lost:
                self._stop()
                if self._closed:
                    return
                # The cells of a task share their training, and would each lose it the same way.
                lost_cells = 1 if self.phase in ("sample", "score") else len(waiting)
                for _ in range(lost_cells):
                    yield waiting.pop(0).ended(*lost.args)
        device = self._seat.hardware.device
        large = self._resident() > min(_RECYCLE_BYTES[device], self._memory_limit / 2)
        # An error of CUDA's can last as long as the process does.
        if large or (failed and device == "gpu"):
            self._stop(patience=2)

    def close(self, patience: float = 0) -> None:
        """Stop the process for good. Any thread may call this."""
        with self._changing:
            self._closed = True
            self._stop(patience)

    def _attempt(self, task: Task) -> Iterator[Record]:
        self.phase, began, spent_fitting = "start", time.monotonic(), 0.0
        self._send(task)
        for _ in task.cells:
            while True:
                on_clock = self.phase in ("fit", "sample")
                limit = task.timeout if on_clock else max(task.timeout, _OFF_CLOCK_SECONDS)
                used = spent_fitting if self.phase == "sample" else 0.0
                event = self._next_event(began + limit - used, limit)
                if isinstance(event, Record):
                    break
                if event == "wait":
                    # Another worker has the device, and its own limit bounds the wait.
                    waiting_since = time.monotonic()
                    self._next_event(math.inf, limit)
                    began += time.monotonic() - waiting_since
                    continue
                if self.phase == "fit":
                    spent_fitting = time.monotonic() - began
                self.phase, began = event, time.monotonic()
            yield event

    def _next_event(self, deadline: float, limit: float) -> Any:
        while True:
            with contextlib.suppress(queue.Empty):
                event = self._events.get(timeout=_POLL_SECONDS)
                if event is None:
                    raise _Lost("failed", self._cause_of_death())
                return event
            process = self._process
            # A child that the method forked can hold the pipe open after the worker has died.
            if process is None or (process.poll() is not None and self._events.empty()):
                raise _Lost("failed", self._cause_of_death())
            if time.monotonic() > deadline:
                raise _Lost("timeout", f"stopped at the time limit of {limit:g} s")
            if self._resident() > self._memory_limit:
                megabytes = self._memory_limit / 2**20
                raise _Lost("failed", f"stopped at the memory limit of {megabytes:,.0f} MB")

    def _send(self, task: Task) -> None:
        with self._changing:
            if self._closed:
                raise _Lost
            fresh = self._process is None or self._process.poll() is not None
            process = self._start() if fresh else self._process
        assert process is not None and process.stdin is not None
        # If the pipe is broken, the next event says why.
        with contextlib.suppress(OSError, ValueError):
            for message in (self._seat, task) if fresh else (task,):
                pickle.dump(message, process.stdin)
            process.stdin.flush()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._stop()
        search_path = {"PYTHONPATH": os.pathsep.join(folder or os.curdir for folder in sys.path)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dsbbench.harness.workers.worker", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | search_path | self._seat.environment(),
            # Ctrl-C then reaches the caller alone, which stops its workers itself. POSIX heeds
            # the first of these, and Windows the second.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._events = queue.SimpleQueue()
        channel = (self._process.stdout, self._events)
        threading.Thread(target=_relay, args=channel, daemon=True).start()
        return self._process

    def _stop(self, patience: float = 0) -> None:
        with self._changing:
            process, self._process = self._process, None
            if process is None:
                return
            assert process.stdin is not None
            if patience:
                with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                    process.stdin.close()
                    process.wait(patience)
            _kill(process)
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def _resident(self) -> int:
        process = self._process
        if process is None:
            return 0
        try:
            own = psutil.Process(process.pid)
            # On Windows, a virtual environment's python is a launcher, and the worker its child.
            return max(each.memory_info().rss for each in [own, *_children_on_windows(process)])
        except psutil.Error:
            return 0

    def _cause_of_death(self) -> str:
        process, code = self._process, None
        if process is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                code = process.wait(5)
        if code is None or code >= 0:
            return f"the worker exited with status {code} in phase {self.phase}"
        name = signal.Signals(-code).name
        hint = ", perhaps by the system for want of memory" if name == "SIGKILL" else ""
        return f"the worker was killed by {name} in phase {self.phase}{hint}"


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End a worker, and whatever it has started."""
    for child in _children_on_windows(process):
        with contextlib.suppress(psutil.Error):
            child.kill()
    with contextlib.suppress(OSError):
        if not _ON_WINDOWS:
            os.killpg(process.pid, signal.SIGKILL)
    with contextlib.suppress(OSError):
        process.kill()


def _children_on_windows(process: "subprocess.Popen[bytes]") -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        if _ON_WINDOWS:
            return psutil.Process(process.pid).children(recursive=True)
    return []


def _relay(pipe: IO[bytes], events: "queue.SimpleQueue[Any]") -> None:
    """Pass on a worker's events, then None once it is gone."""
    with pipe, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            events.put(pickle.load(pipe))
    events.put(None)


def default_memory_limit(workers: int) -> int:
    return int(0.9 * memory_size() / workers)
