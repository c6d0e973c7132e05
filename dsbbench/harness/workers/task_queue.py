"""The order in which workers take a run's tasks."""

import threading
from collections import deque

from dsbbench.harness.workers.task import Task

_Pair = tuple[str, str]


class TaskQueue:
    """Keeps a worker on one pair of target and method, and then on that target, while it can.

    A pair's tasks share their programs. A target's share its floors, and the programs of its fit.
    """

    def __init__(self, tasks: list[Task]) -> None:
        self._lock = threading.Lock()
        self._started: dict[_Pair, deque[Task]] = {}
        self._fresh: dict[_Pair, deque[Task]] = {}
        for task in tasks:
            self._fresh.setdefault(_pair(task), deque()).append(task)

    def __len__(self) -> int:
        with self._lock:
            return sum(map(len, (*self._started.values(), *self._fresh.values())))

    def take(self, last: Task | None) -> Task | None:
        with self._lock:
            if last is not None and self._started.get(_pair(last)):
                return self._started[_pair(last)].popleft()
            if self._fresh:
                pair = self._next_pair(last)
                self._started[pair] = self._fresh.pop(pair)
                return self._started[pair].popleft()
            longest = max(self._started.values(), key=len, default=None)
            return longest.pop() if longest else None

    def put_back(self, task: Task) -> None:
        with self._lock:
            self._started[_pair(task)].append(task)

    def clear(self) -> None:
        with self._lock:
            self._fresh.clear()
            self._started.clear()

    def _next_pair(self, last: Task | None) -> _Pair:
        """One of the worker's own target, or else of a target that no worker has begun."""
        own = None if last is None else last.target.identity
        begun = {target for target, _ in self._started}
        return min(self._fresh, key=lambda pair: (pair[0] != own, pair[0] in begun))


def _pair(task: Task) -> _Pair:
    return task.target.identity, task.method.identity
