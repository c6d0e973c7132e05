"""Suites: grids of targets, methods, budgets, observations and seeds, read from TOML."""

import math
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

from dsbbench.core.budget import Budget
from dsbbench.core.errors import InputError, unknown
from dsbbench.files.text import read_text
from dsbbench.metrics.catalogue import METRICS, optional_metrics

SUITE_FOLDER = Path(__file__).parents[2] / "suites"
MOST_CELLS = 1_000_000
MOST_SAMPLES = 10_000_000
DEFAULT_SAMPLES = 2000
DEFAULT_LADDER_SECONDS = 60.0
MODELS = ("gradient", "no-gradient", "no-likelihood")
# What text picks up when it is copied from a page, and is hard to see.
_PASTED = {
    "[“”‘’]": 'TOML needs straight quotes (")',
    "\u00a0": "replace its no-break spaces with plain ones",
    "```": "remove the lines with ```",
}


@dataclass(frozen=True)
class Grid:
    """Every combination of its lists is a cell.

    No budgets means each track's default, and ``metrics=None`` each cell's default metrics.
    With ``ladder``, the budgets are rungs, and it is the most seconds that a higher one may take.
    With ``models``, it holds only those of its targets that are of that one of ``MODELS``.
    """

    targets: tuple[Any, ...] = ()
    methods: tuple[Any, ...] = ()
    budgets: tuple[Budget, ...] = ()
    observations: tuple[int, ...] | Literal["all"] = (1,)
    seeds: Sequence[int] = range(3)
    samples: int = DEFAULT_SAMPLES
    metrics: tuple[str, ...] | None = None
    timeout: float | None = None
    ladder: float | None = None
    heavy: bool = False
    keep_draws: bool = False
    models: str | None = None


@dataclass(frozen=True)
class Suite:
    """Named grids. Relative paths in their targets and methods start from ``folder``."""

    name: str
    grids: tuple[Grid, ...]
    description: str = ""
    folder: Path | None = None

    @property
    def keep_draws(self) -> bool:
        return any(grid.keep_draws for grid in self.grids)


def built_in_suites() -> list[str]:
    return sorted(path.stem for path in SUITE_FOLDER.glob("*.toml"))


def choose_suite(name: str | Path | None, overrides: Mapping[str, Any], heavy: bool) -> Suite:
    """The suite that a call describes: a named one, changed by ``overrides``, or those alone."""
    given = read_settings({key: value for key, value in overrides.items() if value is not None})
    if name is None and given.keys() & {"targets", "methods"}:
        for key, flag in (("targets", "-t"), ("methods", "-m")):
            if key not in given:
                raise InputError(f"no {key}: name some ({flag}), or a suite to take them from")
        return Suite("custom", (Grid(**given),))
    suite = load_suite("quick" if name is None else name)
    grids = [grid for grid in suite.grids if heavy or not grid.heavy]
    if not grids:
        raise InputError(f"every grid of {suite.name} is heavy; --heavy runs them")
    if overrides.get("ladder") is True:
        seconds = given.pop("ladder")
        grids = [replace(grid, ladder=grid.ladder or seconds) for grid in grids]
    elif "budgets" in given:
        # Budgets that are asked for by name are all run.
        given.setdefault("ladder", None)
    if "methods" in given:
        # A method that is asked for by name runs wherever it can.
        given["models"] = None
    for key in ("targets", "methods"):
        if key in given:
            grids = _narrowed(grids, key, given.pop(key))
    grids = [replace(grid, **given) for grid in grids if grid.targets and grid.methods]
    if not grids:
        raise InputError(f"no grid of {suite.name} has both those targets and those methods")
    return replace(suite, grids=tuple(grids))


def _narrowed(grids: list[Grid], key: str, wanted: tuple[Any, ...]) -> list[Grid]:
    """A name that the suite has keeps its own grids; any other name joins every grid.

    The suite has ``ddgs`` also where it lists only ``ddgs:weighted=true``.
    """
    listed = [name for grid in grids for name in getattr(grid, key)]
    bare = {name: name.partition(":")[0] for name in listed}
    known = [*listed, *bare.values()]
    narrowed = []
    for grid in grids:
        own = [*getattr(grid, key), *(bare[x] for x in getattr(grid, key) if bare[x] not in listed)]
        kept: Any = tuple(x for x in wanted if x in own or x not in known)
        narrowed.append(replace(grid, **{key: kept}))
    return narrowed


def load_suite(name: str | Path) -> Suite:
    """Read a built-in suite by its name, or a TOML file."""
    path = Path(name)
    if str(name) in built_in_suites():
        path = SUITE_FOLDER / f"{name}.toml"
    elif not path.suffix and len(path.parts) == 1 and not path.is_file():
        raise unknown("suite", str(name), built_in_suites())
    text = read_text(path)
    try:
        return _suite_from(path, tomllib.loads(text, parse_float=_plain_float))
    except tomllib.TOMLDecodeError as error:
        hint = "".join(f"; {advice}" for marks, advice in _PASTED.items() if re.search(marks, text))
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a suite") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plain_float(text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", text):
        readings = f"{text.replace('.', '')} or {float(text):g}"
        raise InputError(f"{text} could hold a thousands separator; write {readings}")
    return float(text)


def _suite_from(path: Path, document: dict[str, Any]) -> Suite:
    document = _lower_case(document)
    name, description = document.pop("name", path.stem), document.pop("description", "")
    tables = document.pop("grid", [{}])
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(x, dict) for x in tables):
        raise InputError("write each grid as a [[grid]] table")
    shared = read_settings(document, also_known=("name", "description", "grid"))
    grids = []
    for number, table in enumerate(tables, 1):
        try:
            grid = Grid(**(shared | read_settings(_lower_case(table))))
            for key in ("targets", "methods"):
                if not getattr(grid, key) or not all(
                    isinstance(x, str) for x in getattr(grid, key)
                ):
                    raise InputError(f'it needs {key} = ["name", ...]')
        except InputError as error:
            raise InputError(f"grid {number}: {error}" if table else str(error)) from None
        grids.append(grid)
    return Suite(str(name), tuple(grids), str(description), path.parent)


def _lower_case(table: dict[str, Any]) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError("a key is given twice, in different letter case")
    return lowered


def read_settings(given: Mapping[str, Any], also_known: Iterable[str] = ()) -> dict[str, Any]:
    """Check and convert a grid's settings, whether from a file, flags or arguments."""
    for key in given:
        if key not in _READERS:
            raise unknown("key", key, [*_READERS, *also_known])
    return {key: _READERS[key](key, value) for key, value in given.items()}


def whole_number(what: str, value: Any, least: int, most: int) -> int:
    """Read an int, or a float or text that spells one."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (least <= number <= most and number.is_integer()):
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(number)


def _listed(key: str, value: Any) -> tuple[Any, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items = tuple(value) if several else (value,)
    if not items:
        raise InputError(f"{key} is empty")
    return tuple(item.strip() if isinstance(item, str) else item for item in items)


def _observations(key: str, value: Any) -> tuple[int, ...] | str:
    items = _listed(key, value)
    if "all" in items:
        return "all"
    return tuple(whole_number("an observation", item, 1, MOST_CELLS) for item in items)


def _seeds(key: str, value: Any) -> Sequence[int]:
    if isinstance(value, Real | str):
        return range(whole_number(key, value, 1, MOST_CELLS))
    return tuple(whole_number("a seed", item, 0, 2**32 - 1) for item in _listed(key, value))


def _metrics(key: str, value: Any) -> tuple[str, ...]:
    names = [str(name) for name in _listed(key, value)]
    for name in names:
        if name not in METRICS:
            raise unknown("metric", name, METRICS)
    return optional_metrics(names)


def _seconds(key: str, value: Any) -> float:
    text = str(value).strip()
    try:
        return Budget.parse(text if text[-1:].isalpha() else text + "s").amount
    except InputError:
        raise InputError(f"{key} must be a positive number of seconds, not {value!r}") from None


def _ladder(key: str, value: Any) -> float | None:
    if isinstance(value, bool):
        return DEFAULT_LADDER_SECONDS if value else None
    return _seconds(key, value)


def _flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")
    return value


def _models(key: str, value: Any) -> str:
    if value not in MODELS:
        raise unknown("kind of model", str(value), MODELS)
    return str(value)


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "targets": _listed,
    "methods": _listed,
    "budgets": lambda key, value: tuple(map(Budget.parse, _listed(key, value))),
    "observations": _observations,
    "seeds": _seeds,
    "samples": lambda key, value: whole_number(key, value, 1, MOST_SAMPLES),
    "metrics": _metrics,
    "timeout": _seconds,
    "ladder": _ladder,
    "heavy": _flag,
    "keep_draws": _flag,
    "models": _models,
}
