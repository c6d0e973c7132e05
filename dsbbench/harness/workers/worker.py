"""A worker process: it reads tasks from its input and writes events to its output.

An event is a cell's record, the name of the phase that is starting, or "wait" and then "resume".
"""

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any

_PR_SET_PDEATHSIG = 1


def main() -> None:
    _end_with_parent(int(sys.argv[1]))
    tasks, events = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A method that prints or prompts must not touch the two channels.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def send(event: Any) -> None:
        pickle.dump(event, events)
        events.flush()

    from dsbbench.harness.workers.compile_cache import discard_damaged_entries
    from dsbbench.harness.workers.devices import dispatch_inline
    from dsbbench.harness.workers.machine import claim_cores

    seat = pickle.load(tasks)
    # Before JAX starts its threads, which inherit the cores.
    claim_cores(seat.hardware.cores)
    dispatch_inline()
    discard_damaged_entries()
    from dsbbench.harness.workers.execute import Executor

    executor = Executor(seat, send)
    # Tracing sets off many collections, and each would walk through all that was imported.
    gc.freeze()
    while True:
        try:
            task = pickle.load(tasks)
        except EOFError:
            return
        for record in executor.run(task):
            sys.stdout.flush()
            send(record)


def _end_with_parent(parent: int) -> None:
    """Leave no stray worker, even if the caller is killed outright."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        import psutil

        while psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    main()
