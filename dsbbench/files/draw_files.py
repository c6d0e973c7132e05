"""Draws from and to files, and from whatever other libraries keep them in."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError
from dsbbench.files.arrays import Wanted
from dsbbench.files.choice import chosen_columns, entries_of
from dsbbench.files.columns import by_name, match
from dsbbench.files.delimited import FORMULA_START
from dsbbench.files.names import letters_of
from dsbbench.files.other_rows import only_draws
from dsbbench.files.sources import file_table, object_table, to_array
from dsbbench.files.table import LARGEST_FILE, Table, listed
from dsbbench.files.text import reading
from dsbbench.files.weights import log_weights_of, weight_columns

SUFFIXES = (".csv", ".tsv", ".parquet", ".npz", ".npy")
_GIVEN_WEIGHTS = "weights="
# ArviZ's to_dataframe names a column ('posterior', 'beta[0]', 0), or without the group.
_ARVIZ_COLUMN = re.compile(r"^\((?:'posterior', )?'([^']+)'(?:, .*)?\)$")


def read_draws(
    path: Path | str, parameters: Sequence[str], weights: Any = None, columns: Any = None
) -> Draws:
    """The draws of ``parameters`` in a file. The notes say how its columns were matched.

    ``weights`` and ``columns`` are those of ``dsbbench.score``.
    """
    with reading(path, LARGEST_FILE) as content:
        return _draws(partial(file_table, content), parameters, weights, columns)


def as_draws(
    given: Any, parameters: Sequence[str], weights: Any = None, columns: Any = None
) -> Draws:
    """Read a Draws, a path, or whatever another library keeps its draws in."""
    if isinstance(given, str | os.PathLike):
        return read_draws(Path(given), parameters, weights, columns)
    source = _frame(given) if isinstance(given, Draws) else given
    try:
        found = _draws(partial(object_table, source), parameters, weights, columns)
    except InputError as error:
        raise InputError(f"the draws: {error}") from error.__cause__
    if not isinstance(given, Draws):
        return found
    notes = given.notes if given.parameters == found.parameters else (*given.notes, *found.notes)
    if weights is None and columns is None:
        return replace(given, values=found.values, parameters=found.parameters, notes=notes)
    return replace(found, observation=given.observation, notes=notes)


def _frame(draws: Draws) -> pd.DataFrame:
    if draws.log_weights is not None and "log_weight" in draws.parameters:
        raise InputError("a parameter is named log_weight, like the weights; give it another name")
    return draws.to_frame()


def _draws(
    read: Callable[[Wanted], Table], parameters: Sequence[str], weights: Any, columns: Any
) -> Draws:
    is_name = isinstance(weights, str | Integral) and not isinstance(weights, bool)
    choice = str(weights) if is_name else None if weights is None else _GIVEN_WEIGHTS
    entries, name = entries_of(columns), (choice or "").removeprefix("log:")
    table = read(
        Wanted(parameters, "=".join(entries).split("="), name if letters_of(name) else None)
    )
    table = replace(table, names=tuple(_ARVIZ_COLUMN.sub(r"\1", name) for name in table.names))
    table, picked = (table, []) if columns is None else chosen_columns(table, entries)
    if choice == _GIVEN_WEIGHTS:
        table = _with_weights(table, to_array(weights).ravel())
    every = range(len(table.names))
    table = only_draws(table, picked or [*by_name(table, parameters, every).values()])
    are_logs = weight_columns(table, None) | weight_columns(table, choice)
    used, how = match(replace(table, aside=table.aside.union(are_logs)), parameters, picked)
    values, others = np.column_stack([table.numbers(j) for j in used]), sorted({*every} - {*used})
    terms, notes = log_weights_of(table, others, choice), [how, *table.notes]
    notes += [f"{'log ' * are_logs[j]}weights from column {table.label(j)}" for j in terms]
    if unused := [table.names[j] or f"column {j + 1}" for j in others if j not in terms]:
        notes.append(f"left out {listed(unused)}")
    log_weights = np.sum([*terms.values()], axis=0) if terms else None
    return Draws(values, tuple(parameters), log_weights, notes=tuple(notes))


def _with_weights(table: Table, weights: np.ndarray) -> Table:
    if len(weights) != len(table) or weights.dtype.kind not in "biuf":
        raise InputError(
            f"weights must be a column's name, 'none', or one number for each of the "
            f"{len(table):,} rows, not {len(weights):,} of type {weights.dtype}"
        )
    cells, values = table.cells.assign(weights=weights), np.column_stack([table.values, weights])
    return replace(table, names=(*table.names, _GIVEN_WEIGHTS), cells=cells, values=values)


def check_output_path(path: Path | str) -> None:
    """Refuse a place to which draws could not be written."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"cannot write {path}: its name must end in {', '.join(SUFFIXES)}")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")


def write_draws(draws: Draws, path: Path | str) -> None:
    """A column per parameter, and ``log_weight`` if weighted, in the format of the suffix."""
    check_output_path(path)
    suffix, buffer, frame = Path(path).suffix.lower(), io.BytesIO(), _frame(draws)
    if suffix == ".npy":
        if draws.log_weights is not None:
            raise InputError(f"{path} cannot hold the draws' weights; use .csv, .parquet or .npz")
        np.save(buffer, draws.values)
    elif suffix == ".npz":
        # Not np.savez, which takes a parameter named "file" for its own argument.
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, column in frame.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, column)
    elif suffix == ".parquet":
        frame.to_parquet(buffer, index=False)
    else:
        # Unquoted, a first name that starts with # would make the header a comment.
        hides = draws.parameters[0].lstrip().startswith("#")
        frame.astype(float).to_csv(
            buffer,
            sep="\t" if suffix == ".tsv" else ",",
            header=["'" + name if name.startswith(FORMULA_START) else name for name in frame],
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if hides else csv.QUOTE_MINIMAL,
        )
    write_atomically(Path(path), buffer.getvalue())
