"""The order in which workers take a run's tasks."""

import threading
from collections import deque
from collections.abc import Iterable

from dsbbench.harness.workers.task import Task

# A grid's place in its suite, a target and a method.
_Pair = tuple[int, str, str]


class TaskQueue:
    """Starts a suite's grids in their order, and within one keeps a worker to what it knows.

    A pair's tasks share their programs. A target's share its floors, and the programs of its fit.
    The ``held`` tasks wait until one of their cells is released or dropped.
    """

    def __init__(self, tasks: list[Task], held: Iterable[Task] = ()) -> None:
        self._lock = threading.RLock()
        self._started: dict[_Pair, deque[Task]] = {}
        self._fresh: dict[_Pair, deque[Task]] = {}
        for task in tasks:
            self._fresh.setdefault(_pair(task), deque()).append(task)
        self._held = {cell.id: task for task in held for cell in task.cells}

    def __len__(self) -> int:
        with self._lock:
            return sum(map(len, (*self._started.values(), *self._fresh.values())))

    def outlook(self) -> int:
        """At least the number of tasks that may yet be taken, and 0 if there are none."""
        with self._lock:
            return len(self) + len(self._held)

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

    def release(self, cell_ids: Iterable[str]) -> None:
        with self._lock:
            for task in self.drop(cell_ids):
                pairs = self._started if _pair(task) in self._started else self._fresh
                pairs.setdefault(_pair(task), deque()).append(task)

    def drop(self, cell_ids: Iterable[str]) -> list[Task]:
        """Forget the held tasks of these cells, and return them."""
        tasks = []
        with self._lock:
            for task in filter(None, map(self._held.get, cell_ids)):
                tasks.append(task)
                for cell in task.cells:
                    del self._held[cell.id]
        return tasks

    def put_back(self, task: Task) -> None:
        with self._lock:
            self._started[_pair(task)].append(task)

    def _next_pair(self, last: Task | None) -> _Pair:
        """In the first grid with any left: the worker's own pair, its target, or a new target."""
        own = (None, None) if last is None else _pair(last)[1:]
        begun = {target for _, target, _ in self._started}

        def rank(pair: _Pair) -> tuple[int, ...]:
            grid, target, method = pair
            return grid, (target, method) != own, target != own[0], target in begun

        return min(self._fresh, key=rank)


def _pair(task: Task) -> _Pair:
    return task.grid, task.target.identity, task.method.identity
