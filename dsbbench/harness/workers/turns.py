"""Workers that share a device take turns on it, so that none is timed beside another.

A worker gives up its turn while it compiles or scores. One GPU thus keeps several cores busy.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from dsbbench.harness.measuring.clock import CompileWatch, stopped, wait_for_device

_POLL_SECONDS = 0.005


@contextmanager
def taking_turns(lock_file: Path | None, announce: Callable[[str], None]) -> Iterator[None]:
    """Have the device alone, except while JAX compiles. No file means that it is not shared.

    A wait is on no clock, and is announced so that the time limit can leave it out too.
    """
    if lock_file is None:
        yield
        return
    lock = FileLock(lock_file)

    def take() -> None:
        with stopped():
            try:
                lock.acquire(blocking=False)
            except Timeout:
                announce("wait")
                lock.acquire(poll_interval=_POLL_SECONDS)
                announce("resume")

    take()
    try:
        with CompileWatch(before=lock.release, after=take).listening():
            yield
    finally:
        wait_for_device()
        lock.release()
