"""From a suite to its cells. Every fault of the input shows here, before any work starts."""

import json
import platform
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from dsbbench.core.budget import Budget
from dsbbench.core.errors import InputError
from dsbbench.core.options import spell
from dsbbench.core.version import __version__
from dsbbench.harness.fingerprints.built_in import measuring_reach
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.imported_code import ImportedCode
from dsbbench.harness.fingerprints.versions import editable_files
from dsbbench.harness.measuring.calibration import SIMULATIONS, has_coverage
from dsbbench.harness.measuring.doubts import refuse_unresolved
from dsbbench.harness.measuring.pairing import (
    DEFAULT_BUDGETS,
    family_of,
    obstacle,
    shortfall,
    track_of,
)
from dsbbench.harness.planning.ladder import DEFAULT_RUNGS, Ladder, with_goals
from dsbbench.harness.planning.suite import MOST_CELLS, Grid, Suite
from dsbbench.harness.planning.sweep import settings_of, sweep_name
from dsbbench.harness.planning.tags import tags_of
from dsbbench.harness.storage.cell import Cell, joined_sweeps
from dsbbench.harness.storage.provenance import commit, library_versions
from dsbbench.harness.workers.devices import Hardware
from dsbbench.harness.workers.parcel import Parcel, open_target
from dsbbench.harness.workers.precision_choice import contained_method, remarks_on
from dsbbench.harness.workers.task import Task
from dsbbench.models.diagnosis import has_gradient
from dsbbench.models.target import Target
from dsbbench.plugins import afresh
from dsbbench.registry import Entry
from dsbbench.spec import Spec
from dsbbench.store.currency import USERS
from dsbbench.store.record import Record

DEFAULT_TIMEOUT = 7200.0


@dataclass
class Plan:
    """The cells of a run, in order: those to compute, as tasks, and those that are skipped.

    Attributes:
        certain: the cells of grids that are not ladders.
        ladders: the ladder of each cell that is on one.
        remarks: what the user should know of its models before any cell runs.
    """

    cells: dict[str, Cell] = field(default_factory=dict)
    tasks: list[Task] = field(default_factory=list)
    skipped: list[Record] = field(default_factory=list)
    certain: set[str] = field(default_factory=set)
    ladders: dict[str, Ladder] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Side:
    """A target or a method, as the planner knows it."""

    entry: Entry[Any]
    parcel: Parcel


def make_plan(suite: Suite, hardware: Hardware) -> Plan:
    _refuse_huge(sum(_size(grid, len(_expanded(grid.targets))) for grid in suite.grids))
    planner = _Planner(suite, hardware)
    planner.load_named()
    grids = [(grid, planner.places(grid), planner.methods(grid)) for grid in suite.grids]
    _refuse_huge(sum(_size(grid, sum(map(len, places.values()))) for grid, places, _ in grids))
    for number, (grid, places, methods) in enumerate(grids):
        first = len(planner.plan.tasks)
        for target, observations in places.items():
            with target.entry.value.computing():
                for method, sweep in methods:
                    planner.add(grid, target, observations, method, sweep)
        planner.plan.tasks[first:] = [replace(x, grid=number) for x in planner.plan.tasks[first:]]
    if planner.too_small and not planner.any_entrant:
        raise InputError(planner.too_small[0])
    # A worker starts again whenever the precision changes.
    planner.plan.tasks.sort(key=lambda task: task.precision)
    return planner.plan


def _kind_of(target: Target) -> str:
    if "density" not in target.tracks:
        return "no-likelihood"
    with target.computing():
        return "gradient" if has_gradient(target, "density", None) else "no-gradient"


def _size(grid: Grid, places: int) -> int:
    return places * len(_expanded(grid.methods)) * max(len(grid.budgets), 1) * len(grid.seeds)


def _expanded(names: tuple[Any, ...]) -> list[Any]:
    return [setting for given in names for setting in settings_of(given)]


def _refuse_huge(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"this grid has at least {cells:,} cells, and a run takes at most {MOST_CELLS:,}; "
            "split it, and join the folders with `dsbbench merge`"
        )


class _Planner:
    def __init__(self, suite: Suite, hardware: Hardware) -> None:
        self.plan = Plan()
        self.too_small: list[str] = []
        self.any_entrant = False
        self._suite = suite
        self._hardware = hardware
        self._sides: dict[tuple[bool, Any], _Side] = {}
        self._versions_by_label: dict[tuple[bool, str], str] = {}
        self._slots: dict[tuple[Any, ...], str] = {}
        self._ladders: dict[tuple[str, str], Ladder] = defaultdict(Ladder)
        self._code_of = cache(lambda *libraries: ImportedCode(modules=libraries).digest)

    def load_named(self) -> None:
        """Run users' files anew, since their code or data may have changed since they last ran."""
        named = [
            (given, is_target)
            for grid in self._suite.grids
            for is_target, side in ((True, grid.targets), (False, grid.methods))
            for given in _expanded(side)
            if isinstance(given, str)
        ]
        specs = (self._spec(given) for given, _ in dict.fromkeys(named))
        with afresh(editable_files(specs)):
            for given, is_target in named:
                self._side(given, is_target)

    def places(self, grid: Grid) -> dict[_Side, tuple[int | None, ...]]:
        """Each target of the grid, with the observations at which it runs."""
        targets = [self._side(given, is_target=True) for given in _expanded(grid.targets)]
        mixed = any(side.entry.value.observation_numbers != (None,) for side in targets)
        places = {}
        for side in targets:
            target = side.entry.value
            if grid.models and grid.models != _kind_of(target):
                continue
            if grid.observations == "all" or (mixed and target.observation_numbers == (None,)):
                places[side] = target.observation_numbers
            else:
                places[side] = tuple(
                    dict.fromkeys(map(target.check_observation, grid.observations))
                )
        return places

    def methods(self, grid: Grid) -> list[tuple[_Side, str]]:
        """Each method of the grid, with the name of the sweep that it is a setting of."""
        sides = ((x, self._side(each, False)) for x in grid.methods for each in settings_of(x))
        return [(side, sweep_name(given, side.entry.label)) for given, side in sides]

    def add(
        self,
        grid: Grid,
        target: _Side,
        observations: tuple[int | None, ...],
        method: _Side,
        sweep: str,
    ) -> None:
        """Plan one pair at each of the grid's budgets."""
        track = track_of(target.entry.value, method.entry.value)
        budgets = grid.budgets or (DEFAULT_BUDGETS[track],)
        if grid.ladder:
            if any(budget.timed for budget in grid.budgets):
                raise InputError("a ladder's budgets must be counts, such as 1e5, and not times")
            budgets = grid.budgets or DEFAULT_RUNGS[track]
            grid = replace(grid, metrics=with_goals(grid.metrics, track))
        for budget in budgets:
            for cell in self._add_budget(grid, target, observations, method, budget, sweep):
                if grid.ladder:
                    ladder = self._ladders[target.entry.identity, method.entry.identity]
                    ladder.add(cell, grid.ladder)
                    self.plan.ladders[cell.id] = ladder
                else:
                    self.plan.certain.add(cell.id)

    def _add_budget(
        self,
        grid: Grid,
        target: _Side,
        observations: tuple[int | None, ...],
        method: _Side,
        budget: Budget,
        sweep: str,
    ) -> list[Cell]:
        """Plan every observation and seed, and give the cells that can run, new or not."""
        model, sampler = target.entry.value, method.entry.value
        track = track_of(model, sampler)
        shared = self._shared_columns(grid, target, method, budget)
        slot = (shared["target"], shared["method"], budget)
        if self._slots.setdefault(slot, shared["settings_version"]) != shared["settings_version"]:
            raise InputError(
                f"two grids run {slot[1]} on {slot[0]} at one budget with different samples or "
                "metrics, and their rows could not be told apart; make them two suites"
            )
        reasons = {}
        for k in observations:
            reasons[k] = obstacle(model, sampler, k)
            if reasons[k] is None:
                refuse_unresolved(model, track, k)
                reasons[k] = shortfall(model, sampler, k, budget, grid.samples)
                if reasons[k]:
                    self.too_small.append(f"{shared['method']} on {shared['target']} {reasons[k]}")
                self.any_entrant |= not reasons[k] and family_of(sampler) != "control"
        timeout = grid.timeout or max(DEFAULT_TIMEOUT, 5 * budget.amount * budget.timed)
        settings = (grid.samples, grid.metrics, timeout, tuple(sampler.requires))
        template = Task((), target.parcel, method.parcel, budget, 0, *settings)
        template = replace(template, keep_draws=self._suite.keep_draws)
        asked = (template.metrics_for(model.reference(k)) for k in observations if not reasons[k])
        if model.counted and has_coverage(model, sampler):
            remark = (
                f"coverage_error will run the simulator of {shared['target']} {SIMULATIONS:,} "
                "times for each seed, outside the budget; to spare it, name other metrics."
            )
            if remark not in self.plan.remarks and any("coverage_error" in x for x in asked):
                self.plan.remarks.append(remark)
        runnable, lowest = [], min(grid.seeds)
        for seed in grid.seeds:
            new = []
            for k in observations:
                made = _cell(target, method, k, seed, shared)
                cell = self.plan.cells.setdefault(made.id, made)
                cell.row["sweep"] = joined_sweeps(cell.row.get("sweep"), sweep)
                if not (reason := reasons[k]):
                    runnable.append(cell)
                    new += [cell] if cell is made else []
                elif cell is made:
                    self.plan.skipped.append(cell.ended("skipped", reason))
            together = sampler.amortised and track == "simulator" and new
            for cells in [tuple(new)] if together else [(cell,) for cell in new]:
                task = replace(template, cells=cells, seed=seed, previewed=seed == lowest)
                self.plan.tasks.append(task)
        return runnable

    def _shared_columns(
        self, grid: Grid, target: _Side, method: _Side, budget: Budget
    ) -> dict[str, Any]:
        model, sampler, hardware = target.entry.value, method.entry.value, self._hardware
        track = track_of(model, sampler)
        libraries = library_versions(*sampler.requires)
        settings = {
            "samples": grid.samples,
            "device": hardware.device,
            "threads": hardware.threads,
            "precision": model.precision,
        }
        software = {"python": platform.python_version(), "dsbbench": __version__}
        theirs = any(side.parcel.version.startswith(USERS) for side in (target, method))
        measuring = measuring_reach(guests=theirs or bool(sampler.requires)).digest
        return settings | {
            "suite": self._suite.name,
            "target": target.entry.label,
            "method": method.entry.label,
            "budget": budget.amount,
            "budget_unit": budget.unit(track),
            "track": track,
            "target_family": model.family,
            "target_tags": " ".join(tags_of(target.entry)),
            "method_family": family_of(sampler),
            "amortised": sampler.amortised,
            "dim": model.dim,
            "target_options": _as_json(target.entry.options),
            "method_options": _as_json(method.entry.options),
            "target_version": target.parcel.version,
            "method_version": method.parcel.version,
            "settings_version": digest(
                settings, grid.metrics, self._code_of(*libraries), measuring
            ),
            "measuring_version": measuring,
            "versions": json.dumps(software | libraries),
            "commit": commit(),
        }

    def _side(self, given: Any, is_target: bool) -> _Side:
        key = (is_target, given if isinstance(given, str) else id(given))
        if key not in self._sides:
            side = self._sides[key] = self._build_side(given, is_target)
            label, version = side.entry.label, side.parcel.version
            if self._versions_by_label.setdefault((is_target, label), version) != version:
                kind = "targets" if is_target else "methods"
                raise InputError(f"two different {kind} are both named {label!r}; rename one")
        return self._sides[key]

    def _spec(self, name: str) -> Spec:
        return replace(Spec.parse(name), folder=self._suite.folder)

    def _build_side(self, given: Any, is_target: bool) -> _Side:
        given = self._spec(given) if isinstance(given, str) else given
        if is_target:
            target = open_target(given, self._hardware.precision, usual="float32")
            self.plan.remarks += remarks_on(target)
            with target.value.computing():
                return _Side(target, Parcel.of(target))
        method, wants_float64 = contained_method(given)
        if wants_float64 and self._hardware.precision == "auto":
            self.plan.remarks.append(
                f"{method.label} asks for float64, but a cell has its target's precision; "
                "--precision float64 sets it for all."
            )
        return _Side(method, Parcel.of(method))


def _cell(
    target: _Side, method: _Side, observation: int | None, seed: int, shared: dict[str, Any]
) -> Cell:
    names = (target.entry.identity, method.entry.identity)
    budget = (shared["budget"], shared["budget_unit"])
    versions = [shared[f"{part}_version"] for part in ("target", "method", "settings")]
    reference = target.entry.value.reference(observation)
    cell_id = digest(names, observation, budget, seed, versions, reference.version)
    row = shared | {
        "cell": cell_id,
        "observation": observation,
        "seed": seed,
        "reference_log_z": reference.log_z,
        "reference_log_z_se": None if reference.log_z is None else reference.log_z_se,
        "reference_version": reference.version,
    }
    return Cell(cell_id, observation, row)


def _as_json(options: dict[str, Any]) -> str:
    return json.dumps(options, default=spell, ensure_ascii=False)
