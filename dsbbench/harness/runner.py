"""A whole run: plan, find what is missing, compute it, and write the tables."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from dsbbench.core.errors import InputError, unknown
from dsbbench.files.results import Tables
from dsbbench.harness.planning.agenda import Agenda
from dsbbench.harness.planning.estimate import Estimate, estimate
from dsbbench.harness.planning.plan import Plan, make_plan
from dsbbench.harness.planning.suite import Suite, whole_number
from dsbbench.harness.planning.until_trusted import SETTLED, join_ladders
from dsbbench.harness.progress import Progress, say
from dsbbench.harness.storage.store import Store, warning_of
from dsbbench.harness.workers.cluster import connect
from dsbbench.harness.workers.devices import DEVICES, PRECISIONS, Hardware, seats_for
from dsbbench.harness.workers.gpus import choose_device, find_gpus
from dsbbench.harness.workers.local import run_locally
from dsbbench.harness.workers.machine import core_count
from dsbbench.harness.workers.task_queue import TaskQueue
from dsbbench.report.advice.posteriors import ADVISE
from dsbbench.store.record import Record

_Compute = Callable[[TaskQueue, Store, Callable[[Record], None]], None]


@dataclass(frozen=True)
class Resources:
    """Where cells run, as the user asked. The docs of ``dsbbench run`` explain each."""

    jobs: Any = None
    threads: Any = 1
    device: str = "auto"
    precision: str = "auto"
    memory_limit: Any = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Finished:
    """A run's plan, and the tables of its whole folder."""

    plan: Plan
    tables: Tables

    def own_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The run's own rows of results.csv and cells.csv, under the names that it gave them."""
        frames = []
        for frame in (self.tables.results, self.tables.cells):
            own = frame[frame["cell"].isin(self.plan.cells)].reset_index(drop=True)
            for column in ("suite", "target", "method"):
                names = {cell.id: cell.row[column] for cell in self.plan.cells.values()}
                own[column] = own["cell"].map(names)
            frames.append(own)
        return frames[0], frames[1]


def run_suite(
    suite: Suite,
    out: Path,
    resources: Resources,
    quiet: bool = False,
    work: int | None = None,
    force: bool = False,
) -> Finished:
    """Compute the cells that ``out`` lacks. Whatever stops it, finished cells stay stored."""
    tell = (lambda _: None) if quiet else say
    store = Store(out, say, force, suite.keep_draws)
    with _engine(resources, tell) as (hardware, compute):
        plan = _planned(suite, hardware, out)
        for remark in plan.remarks:
            tell(remark)
        store.create()
        _warn_of_outdating(plan, store)
        store.renew(plan.cells.values())
        plan.tasks = [replace(task, work=work) for task in plan.tasks]
        done = _done(plan, store)
        agenda, before = Agenda(plan, done), store.current()

        def skip(records: list[Record]) -> None:
            for record in records:
                old = before.get(record.id)
                # Not even --force puts a skip in the place of a result.
                if old is None or not (
                    old.succeeded or old.row["message"] == record.row["message"]
                ):
                    store.save(record)

        skip([*plan.skipped, *agenda.left_out])
        _tell_skips(plan.skipped, tell)
        more = f", and up to {len(agenda.held):,} on higher rungs" if agenda.held else ""
        tell(
            f"{agenda.count - len(agenda.held):,} cells to run{more}, {len(done):,} already done, "
            f"{len(plan.skipped) + len(agenda.left_out):,} skipped."
        )
        progress = Progress(agenda.count, quiet)

        def finish(record: Record) -> None:
            store.save(record)
            skip(left_out := agenda.note(record))
            progress.leave_out(len(left_out))
            progress.advance(record)
            _tell_skips(left_out, tell)

        try:
            compute(agenda.queue, store, finish)
        except BaseException:
            # The first error is the one to report, though a full disk will raise again here.
            with contextlib.suppress(OSError):
                store.write_tables()
            raise
        finally:
            progress.close()
    return Finished(plan, store.write_tables())


def preview_suite(
    suite: Suite, out: Path, resources: Resources, force: bool = False
) -> tuple[list[tuple[str, dict[str, Any]]], Estimate]:
    """Each cell's row with what a run would do about it, and the run's time. Nothing is written."""
    store = Store(out, say, force, suite.keep_draws)
    stored = store.records()
    with _engine(resources, say) as (hardware, _):
        plan = _planned(suite, hardware, out)
    for remark in plan.remarks:
        say(remark)
    _warn_of_outdating(plan, store)
    agenda = Agenda(plan, done := _done(plan, store))
    skipped = {record.id: record.row for record in (*plan.skipped, *agenda.left_out)}
    states = {x: "retry" for x, record in stored.items() if record.status != "skipped"}
    states |= dict.fromkeys(agenda.held, "if needed") | dict.fromkeys(done, "done")
    cells = [
        ("skip", skipped[x]) if x in skipped else (states.get(x, "to do"), cell.row)
        for x, cell in plan.cells.items()
    ]
    missing = (row for state, row in cells if state in ("to do", "retry"))
    return cells, estimate(missing, stored.values())


def _planned(suite: Suite, hardware: Hardware, out: Path) -> Plan:
    plan = make_plan(suite, hardware)
    if suite.name == ADVISE:
        join_ladders(plan, out)
    return plan


def _warn_of_outdating(plan: Plan, store: Store) -> None:
    if outdated := store.outdated_by(cell.row for cell in plan.cells.values()):
        say(warning_of(outdated))


def _done(plan: Plan, store: Store) -> dict[str, Record]:
    return {x: record for x in plan.cells if (record := store.done(x)) is not None}


def _tell_skips(records: list[Record], tell: Callable[[str], None]) -> None:
    line = "Skipping {method} on {target}: it {message}."
    rows = (record.row for record in records)
    lines = {SETTLED: "The advice on {target} is settled, so its larger budgets are left out."}
    for text in dict.fromkeys(lines.get(x["message"], line).format(**x) for x in rows):
        tell(text)


@contextlib.contextmanager
def _engine(
    resources: Resources, tell: Callable[[str], None]
) -> Iterator[tuple[Hardware, _Compute]]:
    """Check the resources, and give the hardware with the function that computes on it."""
    # Planning starts JAX in this process, which must leave a GPU's memory to the workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if resources.device not in DEVICES:
        raise unknown("device", str(resources.device), DEVICES)
    if resources.precision not in PRECISIONS:
        raise InputError(f"precision must be auto, float32 or float64, not {resources.precision!r}")
    threads = whole_number("threads", resources.threads, 1, 1024)
    jobs = None if resources.jobs is None else whole_number("jobs", resources.jobs, 1, 1024)
    limit = None if resources.memory_limit is None else _bytes(resources.memory_limit)
    if resources.scheduler is not None:
        if jobs is not None:
            raise InputError("with a scheduler, its workers set the number of jobs")
        with connect(resources.scheduler, say) as cluster:
            remote = Hardware(cluster.choose_device(resources.device), threads, resources.precision)
            yield remote, lambda queue, _, finish: cluster.run(queue, remote, limit, finish)
        return
    device = choose_device(resources.device, find_gpus, say)
    hardware = Hardware(device, threads, resources.precision)
    seats = seats_for(hardware, jobs, find_gpus().names if device == "gpu" else ())
    if len(seats) * threads > core_count():
        tell(
            f"{len(seats) * threads} threads share {core_count()} cores, so times will be too long."
        )
    yield hardware, lambda queue, store, finish: run_locally(queue, seats, limit, store, finish)


def _bytes(given: Any) -> int:
    found = re.fullmatch(r"(\d+\.?\d*)\s*(?:([mg])i?b?)?", str(given).strip().lower())
    if found is None or float(found[1]) == 0:
        raise InputError(f"a memory limit is a size such as 1500MB or 4GB, not {given!r}")
    return int(float(found[1]) * (2**30 if found[2] == "g" else 2**20))
