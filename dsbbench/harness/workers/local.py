"""Running tasks on this machine, one supervised process per seat."""

import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

from dsbbench.harness.storage.store import Store
from dsbbench.harness.workers.devices import Seat
from dsbbench.harness.workers.supervisor import Supervisor, default_memory_limit
from dsbbench.harness.workers.task import Task
from dsbbench.harness.workers.task_queue import TaskQueue
from dsbbench.store.record import Record


def run_locally(
    queue: TaskQueue,
    seats: list[Seat],
    memory_limit: int | None,
    store: Store,
    finish: Callable[[Record], None],
) -> None:
    """Pass each cell's record to ``finish``, from any thread, as the cell ends."""
    stopping = threading.Event()
    limit = memory_limit or default_memory_limit(len(seats))
    locks = tempfile.TemporaryDirectory(prefix="dsbbench-")
    supervisors = [Supervisor(x, limit) for x in _with_turns(seats[: queue.outlook()], locks.name)]

    def run_unless_claimed(supervisor: Supervisor, task: Task) -> bool:
        with store.claim(task.cells[0].id) as ours:
            if not ours:
                return False
            # Another run on this folder may have finished some since they were planned.
            done = {cell.id: record for cell in task.cells if (record := store.done(cell.id))}
            left = tuple(cell for cell in task.cells if cell.id not in done)
            for record in done.values():
                finish(record)
            for record in supervisor.run(replace(task, cells=left)):
                finish(record)
            return True

    def work(supervisor: Supervisor) -> None:
        last, claimed_elsewhere = None, list[Task]()
        while not stopping.is_set() and (queue.outlook() or claimed_elsewhere):
            if task := queue.take(last):
                last = task
                if not run_unless_claimed(supervisor, task):
                    claimed_elsewhere.append(task)
            elif claimed_elsewhere and run_unless_claimed(supervisor, claimed_elsewhere[0]):
                del claimed_elsewhere[0]
            else:
                stopping.wait(0.1)
        supervisor.close(patience=2)

    with locks, ThreadPoolExecutor(max(len(supervisors), 1)) as threads:
        try:
            jobs = {threads.submit(work, supervisor) for supervisor in supervisors}
            while jobs:
                # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
                ended, jobs = wait(jobs, timeout=0.5, return_when=FIRST_EXCEPTION)
                for job in ended:
                    job.result()
        finally:
            stopping.set()
            for supervisor in supervisors:
                supervisor.close()


def _with_turns(seats: list[Seat], folder: str) -> list[Seat]:
    """Seats that share a device get a lock for it."""
    sharers = Counter(seat.index for seat in seats)
    return [
        replace(seat, turn=Path(folder, f"{seat.index}.lock")) if sharers[seat.index] > 1 else seat
        for seat in seats
    ]
