"""The result tables as files: their columns and types, and the format of their folder."""

import io
import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError, one_line

FORMAT_VERSION = 4
CELL_COLUMNS = [
    "cell",
    "suite",
    "target",
    "observation",
    "method",
    "budget",
    "budget_unit",
    "seed",
    "status",
]
RESULT_COLUMNS = [*CELL_COLUMNS, "metric", "value"]
PREVIEW_COLUMNS = ["target", "observation", "cell", "x", "y"]
TABLES = {
    "cells.csv": CELL_COLUMNS,
    "results.parquet": RESULT_COLUMNS,
    "results.csv": RESULT_COLUMNS,
    "stale-results.csv": RESULT_COLUMNS,
    "previews.parquet": PREVIEW_COLUMNS,
}

_WHOLE = {
    *("observation", "seed", "dim", "samples", "work", "threads", "device_index"),
    "draw_evaluations",
}
_REAL = {
    *("budget", "value", "calibration_seconds", "device_memory_mb", "x", "y"),
    *("reference_log_z", "reference_log_z_se"),
}
_FLAGS = {"stale", "amortised"}
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "'")
# Every cell that ended well has it, as its last row.
_LAST_METRIC = "peak_memory_mb"


@dataclass(frozen=True, eq=False)
class Tables:
    """The tables of docs/running.md. Absent text is the empty string."""

    results: pd.DataFrame
    cells: pd.DataFrame
    previews: pd.DataFrame
    stale_results: pd.DataFrame


def check_format(folder: Path) -> None:
    """Refuse a folder that a newer dsbbench wrote."""
    marker = folder / "format.json"
    if not marker.is_file():
        return
    try:
        content = json.loads(marker.read_bytes())
        version = int(content["format"])
    except (ValueError, KeyError, TypeError):
        content, version = {}, 0
    refuse_newer(folder, version)
    if len(content) != 1:
        raise InputError(
            f'{marker} is damaged, or is not ours: dsbbench writes {{"format": {FORMAT_VERSION}}}'
        )


def refuse_newer(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has results format {version}, and this dsbbench reads up to format "
            f"{FORMAT_VERSION}; upgrade dsbbench"
        )


def write_format(folder: Path) -> None:
    write_atomically(folder / "format.json", json.dumps({"format": FORMAT_VERSION}) + "\n")


def write_tables(folder: Path, tables: Tables) -> None:
    """Write every table, each atomically."""
    write_format(folder)
    write_atomically(folder / "cells.csv", csv_text(tables.cells))
    write_atomically(folder / "results.csv", csv_text(tables.results))
    for name, frame in (("results", tables.results), ("previews", tables.previews)):
        buffer = io.BytesIO()
        frame.to_parquet(buffer, index=False, compression="zstd")
        write_atomically(folder / f"{name}.parquet", buffer.getvalue())
    if tables.stale_results.empty:
        (folder / "stale-results.csv").unlink(missing_ok=True)
    else:
        write_atomically(folder / "stale-results.csv", csv_text(tables.stale_results))


def read_tables(folder: Path) -> Tables:
    """The tables as they lie in a folder. A file that is absent or unreadable gives no rows.

    Parquet cannot be cut short or rounded unseen, so results.csv only fills its gaps.
    """
    check_format(folder)
    cells = read_table(folder / "cells.csv")
    exact, text, stale, previews = (_read_or_empty(folder / name) for name in list(TABLES)[1:])
    ended = text.loc[text["metric"] == _LAST_METRIC, "cell"]
    if len(ended):
        text = text[text["cell"].isin(ended) | (text["status"] != "ok")]
    held = [pd.MultiIndex.from_frame(each[["cell", "status"]]) for each in (text, exact)]
    results = pd.concat([exact, text[~held[0].isin(held[1])]], ignore_index=True)
    return Tables(results, cells, previews, stale)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which no text cell can run as a spreadsheet formula."""
    guarded = frame.copy()
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            risky = [
                each
                for each in frame[name].unique()
                if isinstance(each, str) and each.startswith(_FORMULA_START)
            ]
            if risky:
                guarded[name] = frame[name].replace({each: "'" + each for each in risky})
    return guarded.to_csv(index=False, lineterminator="\n")


def typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Give each known column its type. Raises ValueError naming a column that has a bad value."""
    columns = {}
    for name in frame.columns:
        try:
            columns[name] = _typed_column(name, frame[name])
        except (ValueError, TypeError) as error:
            raise ValueError(f"column {name}: {error}") from None
    return pd.DataFrame(columns)


def kind_of(column: str) -> type:
    if column in _REAL or column.startswith("floor_"):
        return float
    return int if column in _WHOLE else bool if column in _FLAGS else str


def _typed_column(name: str, column: pd.Series) -> pd.Series:
    if kind_of(name) is bool:
        return column.astype(str).str.lower().eq("true")
    if kind_of(name) is str:
        return column.astype(object).fillna("").astype(str)
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object).mask(column.isna() | column.eq(""), float("nan"))
    numbers = column.astype(float)
    if name == "seed" or (name == "budget" and (numbers % 1 == 0).all()):
        return numbers.astype("int64")
    return numbers.astype("Int64") if name in _WHOLE else numbers


def _read_or_empty(path: Path) -> pd.DataFrame:
    try:
        return read_table(path)
    except InputError:
        return typed(pd.DataFrame(columns=TABLES[path.name]))


def read_table(path: Path) -> pd.DataFrame:
    """One of the ``TABLES``."""
    try:
        frame = pd.read_parquet(path) if path.suffix == ".parquet" else _read_csv(path.read_bytes())
        missing = [name for name in TABLES[path.name] if name not in frame.columns]
        if missing:
            raise ValueError(f"it has no column {missing[0]!r}")
        return typed(frame)
    except (ValueError, OSError) as error:
        reason = one_line(error).removeprefix("ValueError: ")
        raise InputError(f"{path} is not a table as dsbbench writes it: {reason}") from None


def _read_csv(content: bytes) -> pd.DataFrame:
    if not content.endswith(b"\n"):
        raise ValueError("it ends within a line, so it may have been cut short")
    frame = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False, encoding="utf-8-sig")
    return frame.apply(lambda column: column.str.removeprefix("'")) if len(frame) else frame
