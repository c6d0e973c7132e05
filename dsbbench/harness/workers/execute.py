"""Running a task's cells and scoring them. This is what a worker process does."""

import json
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax

from dsbbench.core.errors import MethodFailure, OverBudget, one_line
from dsbbench.core.precision import computing_in
from dsbbench.harness.measuring import memory
from dsbbench.harness.measuring.calibration import Calibration, calibration_of
from dsbbench.harness.measuring.floors import floors_of
from dsbbench.harness.measuring.keeping import kept_of
from dsbbench.harness.measuring.summaries import moments_of, previews_of, scores_of
from dsbbench.harness.measuring.time_budget import fill_time
from dsbbench.harness.measuring.trial import Outcome, Training, Trial
from dsbbench.harness.measuring.upper_bound import eubo_of
from dsbbench.harness.storage.cell import Cell
from dsbbench.harness.storage.provenance import processor_name, without_folders
from dsbbench.harness.workers.devices import Seat
from dsbbench.harness.workers.parcel import Parcel
from dsbbench.harness.workers.task import Task
from dsbbench.harness.workers.turns import taking_turns
from dsbbench.metrics.worth import worth_score
from dsbbench.registry import Entry
from dsbbench.store.record import Record


class Executor:
    """Runs tasks on one device, keeping what makes the next task cheaper."""

    def __init__(self, seat: Seat, announce: Callable[[str], None]) -> None:
        self._turn = partial(taking_turns, seat.turn, announce)
        with self._turn():
            devices = jax.devices(seat.hardware.device)
        self._device = devices[seat.index % len(devices)]
        jax.config.update("jax_default_device", self._device)
        on_cpu = seat.hardware.device == "cpu"
        self._columns = {
            "device_name": processor_name() if on_cpu else self._device.device_kind,
            "device_index": self._device.id if on_cpu else seat.index,
        }
        self._announce = announce
        self._entries: dict[tuple[Any, ...], Entry[Any]] = {}
        self._work_found: dict[tuple[Any, ...], int] = {}

    def run(self, task: Task) -> Iterator[Record]:
        """A record for each cell, whatever the method does."""
        self._announce("load")
        # No file that this task loads can change the precision, for itself or for later tasks.
        with computing_in(task.precision), ExitStack() as stack:
            yield from self._run(task, stack)

    def _run(self, task: Task, stack: ExitStack) -> Iterator[Record]:
        memory.reset_peak()
        device_peak_mb = memory.watch_device(self._device)
        try:
            with self._turn():
                target, method = self._open(task.target), self._open(task.method)
                stack.enter_context(target.value.computing())
                first = task.cells[0].observation
                trial = Trial(target, method, first, task.budget, task.seed, task.samples)
                training, ready, columns = self._train(task, trial)
        except (Exception, SystemExit) as error:
            yield from (self._failure(cell, error) for cell in task.cells)
            return
        training_peak = memory.peak_mb()
        calibrate = cache(partial(calibration_of, trial, training, task.timeout))
        for cell in task.cells:
            try:
                self._announce("sample")
                memory.reset_peak()
                trial = replace(trial, observation=cell.observation)
                with self._turn():
                    outcome = ready or trial.draw(training)
                peak = max(training_peak, memory.peak_mb())
                columns["device_memory_mb"] = device_peak_mb()
                self._announce("score")
                record = self._scored(task, cell, trial, outcome, columns, calibrate)
                record.metrics["peak_memory_mb"] = peak
            except (Exception, SystemExit) as error:
                record = self._failure(cell, error)
            ready = None
            yield record

    def _open(self, parcel: Parcel) -> Entry[Any]:
        key = (parcel.is_target, parcel.label, parcel.version)
        if key not in self._entries:
            self._entries[key] = parcel.open()
        return self._entries[key]

    def _train(self, task: Task, trial: Trial) -> tuple[Training, Outcome | None, dict[str, Any]]:
        """The fit, the first cell's draws if finding the work made them, and columns about both."""
        if not task.budget.timed or task.work is not None:
            self._announce("fit")
            return trial.train(task.work), None, {"work": task.work}
        pair = (task.target.identity, task.method.identity, task.budget, task.samples)
        filled = fill_time(trial, self._work_found.get(pair), lambda: self._announce("fit"))
        self._work_found[pair] = filled.work
        columns = {"work": filled.work, "calibration_seconds": filled.calibration_seconds}
        return filled.outcome.training, filled.outcome, columns

    def _scored(
        self,
        task: Task,
        cell: Cell,
        trial: Trial,
        outcome: Outcome,
        columns: dict[str, Any],
        calibrate: Callable[[], Calibration],
    ) -> Record:
        draws, reference = outcome.draws, trial.target.value.reference(cell.observation)
        wanted = task.metrics_for(reference)
        # These two run the method again.
        with self._turn() if {"eubo", "coverage_error"} & set(wanted) else nullcontext():
            bound, remarks = eubo_of(trial, outcome.training) if "eubo" in wanted else ({}, [])
            calibration = calibrate() if "coverage_error" in wanted else Calibration()
        # A reference may make its draws in JAX, and the device is now another worker's.
        with jax.default_device(jax.devices("cpu")[0]):
            floors = floors_of(reference, task.samples, wanted)
            metrics = scores_of(draws, reference, wanted) | draws.info | bound | calibration.metrics
            if floors:
                metrics |= worth_score(metrics | floors, task.samples, len(reference.draws))
            previews = previews_of(draws, reference) if task.previewed else {}
        remarks += calibration.remarks
        kept = None
        # With no reference, the draws are all that an answer can be judged by.
        if task.keep_draws or not reference.has_draws:
            with self._turn():
                kept, troubles = kept_of(trial, draws)
            remarks += troubles
        record = cell.ended(
            "ok",
            "; ".join([*draws.notes, *map(without_folders, remarks)]),
            draw_evaluations=outcome.draw_calls,
            diagnostics=json.dumps(draws.diagnostics) if draws.diagnostics else "",
            moments=moments_of(draws),
            preview_axes=json.dumps(reference.features.labels(draws.parameters)),
            compile_cache=_cache_state(outcome),
            **self._columns,
            **columns,
            **floors,
            **calibration.columns,
        )
        return replace(record, metrics=metrics, previews=previews, kept=kept)

    def _failure(self, cell: Cell, error: BaseException) -> Record:
        frames = traceback.extract_tb(error.__traceback__)
        trace = [f"{Path(each.filename).name}:{each.lineno} in {each.name}" for each in frames]
        message = without_folders(one_line(error))
        if not isinstance(error, MethodFailure):
            outside = [
                step
                for step, frame in zip(trace, frames, strict=True)
                if "site-packages" not in frame.filename and "<" not in frame.filename
            ]
            message += f" ({(outside or trace)[-1]})"
        status = "over_budget" if isinstance(error, OverBudget) else "failed"
        return replace(cell.ended(status, message, **self._columns), trace=trace)


def _cache_state(outcome: Outcome) -> str:
    timings = (outcome.training.timing, outcome.sampling)
    programs = sum(timing.programs for timing in timings)
    if programs == 0:
        return "reused"
    return "warm" if sum(timing.cache_hits for timing in timings) == programs else "cold"
