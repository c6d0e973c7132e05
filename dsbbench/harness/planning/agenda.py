"""What a run has still to do. It shrinks as cells end, and as ladders stop."""

import threading
from collections.abc import Mapping
from dataclasses import replace

from dsbbench.harness.planning.plan import Plan
from dsbbench.harness.workers.task import Task
from dsbbench.harness.workers.task_queue import TaskQueue
from dsbbench.store.record import Record


class Agenda:
    """The tasks of a plan that have not ended, with each ladder's higher rungs held back.

    Attributes:
        held: the cells that wait for a lower rung.
        left_out: the cells past the end of a ladder that had already stopped.
    """

    def __init__(self, plan: Plan, ended: Mapping[str, Record]) -> None:
        self._plan, self._ended, self._lock = plan, dict(ended), threading.Lock()
        steps = [ladder.next_step(ended) for ladder in dict.fromkeys(plan.ladders.values())]
        self.held = plan.ladders.keys() - plan.certain - ended.keys()
        self.held -= {cell for step in steps for cell in step.due}
        self.left_out = self._leave_out([each for step in steps for each in step.left_out])
        gone = ended.keys() | {each.id for each in self.left_out}
        ready: list[Task] = []
        waiting: list[Task] = []
        for task in plan.tasks:
            if cells := tuple(cell for cell in task.cells if cell.id not in gone):
                waits = all(cell.id in self.held for cell in cells)
                (waiting if waits else ready).append(replace(task, cells=cells))
        self.count = sum(len(task.cells) for task in (*ready, *waiting))
        self.queue = TaskQueue(ready, waiting)

    def note(self, record: Record) -> list[Record]:
        """Take in a cell that has ended, from any thread. It returns the cells now left out."""
        if record.id not in self._plan.ladders:
            return []
        with self._lock:
            self._ended[record.id] = record
            due, left_out = self._plan.ladders[record.id].next_step(self._ended)
            self.held.difference_update(due)
            self.queue.release(due)
            self.queue.drop(each.id for each in left_out)
            return self._leave_out(left_out)

    def _leave_out(self, records: list[Record]) -> list[Record]:
        """Those that nothing else asks for."""
        unwanted = [each for each in records if each.id in self.held]
        self.held.difference_update(each.id for each in unwanted)
        return unwanted
