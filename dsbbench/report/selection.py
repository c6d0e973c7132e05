"""Which folders a report reads, and which of their targets, methods and budgets it shows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dsbbench.core.budget import Budget
from dsbbench.core.errors import InputError, unknown
from dsbbench.report.runs import SHOWN_METRICS, Entry, Run, grouped, with_shared_names
from dsbbench.report.text import budget_text, listed

STANDARD = "standard"


def published_board() -> Path:
    """It lies in the package of a wheel, and in results/ of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / STANDARD
    return installed if installed.is_dir() else package.parent / "results" / STANDARD


def means_published(path: Path) -> bool:
    """A folder of results that has the same name comes first."""
    has_results = any((path / name).exists() for name in ("store", "cells", "cells.csv"))
    return path == Path(STANDARD) and not has_results


@dataclass(frozen=True)
class Selection:
    """The flags -t, -m, --budget and --metric. An empty one leaves nothing out."""

    targets: Sequence[str] = ()
    methods: Sequence[str] = ()
    budgets: Sequence[str] = ()
    metrics: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in self.metrics:
            if name not in SHOWN_METRICS:
                raise unknown("metric", name, SHOWN_METRICS)
        for text in self.budgets:
            Budget.parse(text)

    def applied_to(self, runs: list[Run]) -> list[Run]:
        entries = [entry for run in runs for entry in run.entries]
        if self.targets:
            chosen = _matching("target", self.targets, entries)
            entries = [x for x in entries if (x.run, x.target) in chosen]
        if self.methods:
            entries = _of_methods(self.methods, entries)
        if self.budgets:
            entries = _of_budgets(self.budgets, entries)
        kept = grouped(_on_shared_observations(entries), lambda x: x.run)
        return with_shared_names(
            [replace(x, entries=kept[x.label]) for x in runs if x.label in kept]
        )


def _matching(kind: str, wanted: Iterable[str], entries: list[Entry]) -> set[tuple[str, str]]:
    """Each run's names that are wanted. One that a run has only with options stands for those."""
    names = {(x.run, getattr(x, kind)) for x in entries}
    chosen: set[tuple[str, str]] = set()
    for text in wanted:
        found = [
            x
            for own in grouped(names, lambda x: x[0]).values()
            for x in [x for x in own if x[1] == text] or [x for x in own if text in _stems(x[1])]
        ]
        if not found:
            raise unknown(kind, text, {name for _, name in names})
        chosen.update(found)
    return chosen


def _stems(name: str) -> set[str]:
    """file.py::Mine:steps=3 also goes by file.py::Mine, and by Mine."""
    file, separator, rest = name.rpartition("::")
    return {rest.partition(":")[0], file + separator + rest.partition(":")[0]}


def _of_methods(wanted: Sequence[str], entries: list[Entry]) -> list[Entry]:
    """Beside the published board, -m picks rivals: a user's methods stay unless it names some."""
    chosen = _matching("method", wanted, entries)
    named = [x for x in entries if x.guest and (x.run, x.method) in chosen]

    def stays(entry: Entry) -> bool:
        alike = (x for x in named if entry.family != "user" or x.family == "user")
        return (entry.run, entry.method) in chosen or (entry.guest and not any(alike))

    return list(filter(stays, entries))


def _of_budgets(wanted: Sequence[str], entries: list[Entry]) -> list[Entry]:
    kept: set[Entry] = set()
    for text, budget in zip(wanted, map(Budget.parse, wanted), strict=True):
        found = {
            x for x in entries if (x.budget, x.unit == "seconds") == (budget.amount, budget.timed)
        }
        if not found:
            ran = [budget_text(y, x) for x, y in sorted({(x.unit, x.budget) for x in entries})]
            raise InputError(f"no chosen cell has the budget {text}; they have {listed(ran)}")
        kept |= found
    return [x for x in entries if x in kept]


def _on_shared_observations(entries: list[Entry]) -> list[Entry]:
    """Runs are compared on the observations that all of them have, if there are any."""
    shared = {}
    for target, own in grouped(entries, lambda x: x.target).items():
        runs = grouped(own, lambda x: x.run).values()
        sets = [frozenset().union(*(x.observations for x in run)) for run in runs]
        shared[target] = sets[0].intersection(*sets) or sets[0].union(*sets)
    narrowed = (
        replace(entry, cells=[x for x in entry.cells if x["observation"] in shared[entry.target]])
        for entry in entries
    )
    return [entry for entry in narrowed if entry.cells]
