"""Running tasks on Dask, whose workers may come, go or be unfit at any time.

Tasks carry their plug-in files and results come back over the network, so no files are shared.
Dask cannot keep a task away from one worker, so the caller gives each task to a worker by name.
"""

import contextlib
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from dsbbench.core.errors import InputError, one_line
from dsbbench.harness.storage.cell import describe
from dsbbench.harness.workers import remote
from dsbbench.harness.workers.devices import Hardware
from dsbbench.harness.workers.gpus import Gpus, choose_device
from dsbbench.harness.workers.task import Task
from dsbbench.harness.workers.task_queue import TaskQueue
from dsbbench.store.record import Record

_CONNECT_SECONDS = 15
_POLL_SECONDS = 0.5
_REMINDER_SECONDS = 300
# A task that outlives this many workers is taken to be what ends them.
_MOST_LOSSES = 4
# By default, an adaptive cluster adds a thread for this many tasks of unknown length.
_PLACEHOLDERS_PER_THREAD = 10
_MOST_PLACEHOLDERS = 2000


class Cluster:
    """A connection to a scheduler, and what this run has learnt of its workers."""

    def __init__(self, client: Any, say: Callable[[str], None]) -> None:
        self._client, self._say, self._token = client, say, uuid.uuid4().hex
        self._set_aside: dict[str, str] = {}
        self._seen: set[str] = set()
        self._placeholders: list[Any] = []
        self._next_reminder = 0.0

    def choose_device(self, asked: str) -> str:
        """``"auto"`` means the GPUs if every fit worker that is present has one."""
        wants_gpu = asked != "cpu"
        found = self._inspect_workers(wants_gpu)
        while wants_gpu and not found:
            self._fit_workers(wanted=1)
            time.sleep(_POLL_SECONDS)
            found = self._inspect_workers(wants_gpu)
        return choose_device(asked, lambda: _in_common(found, asked), self._say)

    def run(
        self,
        queue: TaskQueue,
        hardware: Hardware,
        memory_limit: int | None,
        finish: Callable[[Record], None],
    ) -> None:
        """Pass each cell's record to ``finish``. A lost or unfit worker's tasks go to another."""
        changed = threading.Event()
        sent: dict[Any, tuple[Task, str]] = {}
        last: dict[str, Task] = {}
        losses: Counter[str] = Counter()

        def send(task: Task, address: str) -> None:
            ours = remote.software(*task.requires)
            call = _packed(remote.run_task, task, self._token, hardware, memory_limit, ours)
            key = f"dsbbench-{uuid.uuid4().hex}"
            future = self._client.submit(pickle.loads, call, key=key, workers=[address])
            future.add_done_callback(lambda _: changed.set())
            sent[future], last[address] = (task, address), task

        try:
            while queue or sent:
                free = Counter(self._fit_workers(wanted=len(queue)))
                free.subtract(address for _, address in sent.values())
                for address in free.elements():
                    if task := queue.take(last.get(address)):
                        send(task, address)
                changed.wait(_POLL_SECONDS)
                changed.clear()
                present = self._workers()
                for future, (task, address) in list(sent.items()):
                    records = self._outcome(future, address, address in present)
                    if records is None:
                        continue
                    del sent[future]
                    future.release()
                    if not records and address not in self._set_aside:
                        losses[task.cells[0].id] += 1
                        self._say(
                            f"Lost the Dask worker {address} with {describe(task.cells[0].row)}"
                        )
                    if not records and losses[task.cells[0].id] >= _MOST_LOSSES:
                        reason = f"{_MOST_LOSSES} Dask workers were lost while they ran this cell"
                        records = [cell.ended("failed", reason) for cell in task.cells]
                    if not records:
                        queue.put_back(task)
                    for record in records:
                        finish(record)
        finally:
            if self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(sent))
                    self._on_each_worker(remote.close_supervisors, self._token)

    def _outcome(self, future: Any, address: str, is_present: bool) -> list[Record] | None:
        """A task's records, none if it must run elsewhere, or None if it is too early to say."""
        from distributed import KilledWorker

        if not is_present or future.cancelled():
            return []
        if not future.done():
            return None
        try:
            # The result is on the worker, which may leave even now.
            return list(future.result(timeout=_CONNECT_SECONDS))
        except KilledWorker:
            return []
        except Exception as error:
            if future.status != "error":
                return None if isinstance(error, TimeoutError) else []
            self._put_aside(address, error)
            return []

    def _inspect_workers(self, wants_gpu: bool) -> dict[str, Gpus]:
        """The GPUs of each fit worker that is present."""
        answers = self._on_each_worker(remote.inspect, remote.software(), wants_gpu)
        for address, answer in answers.items():
            # An OSError is the lost connection to a worker that has just left.
            if not isinstance(answer, Gpus | OSError):
                self._put_aside(address, answer)
        self._stop_if_hopeless(self._workers())
        return {address: each for address, each in answers.items() if isinstance(each, Gpus)}

    def _fit_workers(self, wanted: int) -> dict[str, int]:
        """The threads of each fit worker. It asks for ``wanted`` more, and says if it has none."""
        present = self._workers()
        self._stop_if_hopeless(present)
        fit = {address: n for address, n in present.items() if address not in self._set_aside}
        # An adaptive cluster counts the unfit workers among those that it has provided.
        self._ask_for_threads(wanted and wanted + sum(present.values()) - sum(fit.values()))
        if fit:
            self._next_reminder = 0.0
        elif time.monotonic() >= self._next_reminder:
            self._say("Waiting for a Dask worker to join the scheduler.")
            self._next_reminder = time.monotonic() + _REMINDER_SECONDS
        return fit

    def _stop_if_hopeless(self, present: dict[str, int]) -> None:
        """Every worker so far has been unfit, so the next is likely to be no better."""
        self._seen.update(present)
        if present and self._seen <= self._set_aside.keys():
            address = next(iter(present))
            raise InputError(f"no Dask worker can run the cells. {self._set_aside[address]}")

    def _put_aside(self, address: str, error: BaseException) -> None:
        if address not in self._set_aside:
            self._set_aside[address] = f"The worker {address} is set aside: {one_line(error)}"
            self._say(f"{self._set_aside[address]}.")

    def _ask_for_threads(self, count: int) -> None:
        """Show an adaptive cluster the work that waits here, as tasks that no worker can take."""
        size = min(count * _PLACEHOLDERS_PER_THREAD, _MOST_PLACEHOLDERS)
        while len(self._placeholders) > size:
            self._placeholders.pop().release()
        if missing := size - len(self._placeholders):
            keys = [f"waiting-{uuid.uuid4().hex}" for _ in range(missing)]
            nowhere = {"dsbbench-placeholder": 1}
            self._placeholders += self._client.map(int, [0] * missing, key=keys, resources=nowhere)

    def _workers(self) -> dict[str, int]:
        with _scheduler_needed():
            return dict(self._client.nthreads())

    def _on_each_worker(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        with _scheduler_needed():
            call = _packed(function, *arguments)
            return dict(self._client.run(pickle.loads, call, on_error="return"))


@contextlib.contextmanager
def connect(address: str, say: Callable[[str], None]) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "dsbbench[cluster]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {one_line(error)}") from None
    with client:
        yield Cluster(client, say)


@contextlib.contextmanager
def _scheduler_needed() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ConnectionError(f"the Dask scheduler was lost: {one_line(error)}") from None


def _in_common(found: dict[str, Gpus], asked: str) -> Gpus:
    """One worker's GPUs to stand for all. If GPUs were asked for, one worker with any is enough."""
    having = [gpus for gpus in found.values() if gpus.names]
    if having and (asked == "gpu" or len(having) == len(found)):
        return having[0]
    for address, gpus in found.items():
        if gpus.fault or (having and not gpus.names):
            return Gpus(fault=f"on the Dask worker {address}, {gpus.fault or 'there is no GPU'}")
    return Gpus()


def _packed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Bytes whose unpickling makes the call.

    Dask sees nothing of ours, so on a worker that lacks dsbbench this is a task's ordinary error,
    and not a message that it cannot read.
    """

    class Call:
        def __reduce__(self) -> tuple[Any, ...]:
            return function, arguments

    return pickle.dumps(Call())
