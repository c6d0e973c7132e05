"""Draws from and to files, and from whatever other libraries keep them in."""

import csv
import io
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.draws import Draws
from dsbbench.errors import InputError, one_line
from dsbbench.files.arrays import array_table, columns_table, named_table
from dsbbench.files.atomic import write_atomically
from dsbbench.files.delimited import FORMULA_START
from dsbbench.files.reader import read_table
from dsbbench.files.table import Table
from dsbbench.interop.columns import Matcher, listed, weight_kind
from dsbbench.tensors import as_array, is_tensor

SUFFIXES = (".csv", ".tsv", ".parquet", ".npz", ".npy")


def read_draws(path: Path | str, parameters: Sequence[str]) -> Draws:
    """The draws of ``parameters`` in a file. The notes say how its columns were matched."""
    matcher = Matcher(parameters)
    return _draws(read_table(path, matcher.is_known, matcher.axes), matcher)


def as_draws(given: Any, parameters: Sequence[str]) -> Draws:
    """Read a Draws, an array, a tensor, a data frame, a dict of arrays, ArviZ's data or a path."""
    if isinstance(given, str | os.PathLike):
        return read_draws(Path(given), parameters)
    matcher, source = Matcher(parameters), "the draws"
    if isinstance(given, Draws):
        found = _draws(columns_table(*_columns(given), source), matcher)
        same = given.parameters == found.parameters
        notes = given.notes if same else (*given.notes, *found.notes)
        return replace(given, values=found.values, parameters=found.parameters, notes=notes)
    if hasattr(given, "columns") and not isinstance(given, Mapping):
        if hasattr(given, "iloc"):
            columns = [np.asarray(given.iloc[:, j]) for j in range(len(given.columns))]
        else:
            columns = [np.asarray(given[name]) for name in given.columns]
        return _draws(
            columns_table([str(name) for name in given.columns], columns, source), matcher
        )
    posterior = getattr(given, "posterior", given)
    if hasattr(posterior, "data_vars"):
        given = {
            name: each.transpose("chain", "draw", ..., missing_dims="ignore").values
            for name, each in posterior.data_vars.items()
        }
        axes = {str(name).casefold(): each.ndim - 2 for name, each in given.items()}
        axes = axes if {"chain", "draw"} <= set(posterior.dims) else matcher.axes
    else:
        axes = matcher.axes
    if isinstance(given, Mapping):
        arrays = {str(name): _array(each) for name, each in given.items()}
        return _draws(named_table(arrays, source, axes), matcher)
    return _draws(array_table(_array(given), source), matcher)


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
    suffix, buffer = Path(path).suffix.lower(), io.BytesIO()
    names, columns = _columns(draws)
    if len(set(names)) < len(names):
        raise InputError(f"cannot write {path}: a parameter is named log_weight, like the weights")
    if suffix == ".npy":
        if draws.log_weights is not None:
            raise InputError(f"{path} cannot hold the draws' weights; use .csv, .parquet or .npz")
        np.save(buffer, draws.values)
    elif suffix == ".npz":
        # Not np.savez, which takes a parameter named "file" for its own argument.
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, column in zip(names, columns, strict=True):
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, column)
    elif suffix == ".parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        pq.write_table(pa.table(columns, names=names), buffer)
    else:
        buffer.write(_delimited(names, columns, "\t" if suffix == ".tsv" else ",").encode())
    write_atomically(Path(path), buffer.getvalue())


def _columns(draws: Draws) -> tuple[list[str], list[np.ndarray]]:
    names, columns = list(draws.parameters), list(np.asarray(draws.values).T)
    if draws.log_weights is None:
        return names, columns
    return [*names, "log_weight"], [*columns, np.asarray(draws.log_weights)]


def _delimited(names: list[str], columns: list[np.ndarray], separator: str) -> str:
    text = io.StringIO()
    # Unquoted, a first name that starts with # would make the header a comment.
    quoting: Any = csv.QUOTE_ALL if names[0].lstrip().startswith("#") else csv.QUOTE_MINIMAL
    header = ["'" + name if name.startswith(FORMULA_START) else name for name in names]
    csv.writer(text, delimiter=separator, lineterminator="\n", quoting=quoting).writerow(header)
    for row in np.column_stack(columns):
        text.write(separator.join(map(repr, row.tolist())) + "\n")
    return text.getvalue()


def _array(given: Any) -> np.ndarray:
    try:
        array = as_array(given) if is_tensor(given) else np.asarray(given)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"the draws do not form an array ({one_line(error)})") from None
    if array.ndim == 0 and array.dtype == object:
        raise InputError(
            f"cannot read draws from {type(given).__name__}; give an array, a tensor, a data "
            "frame, a dict of arrays, ArviZ's data or a path"
        )
    return array


def _draws(table: Table, matcher: Matcher) -> Draws:
    notes = []
    warm_up = _stan_warm_up(table)
    if warm_up.all():
        raise InputError(f"{table.source} holds only warm-up draws")
    if warm_up.any():
        table = table.where(~warm_up)
        notes.append(f"left out {warm_up.sum():,} warm-up rows")
    columns, how = matcher.match(table)
    values = np.column_stack([table.numbers(j) for j in columns])
    others = sorted(set(range(len(table.names))) - set(columns))
    weighing = [j for j in others if weight_kind(table.names[j])]
    log_weights = _log_weights(table, weighing)
    if weighing:
        notes.append(f"weights from column {table.label(weighing[0])}")
    if unused := [table.names[j] or f"column {j + 1}" for j in others if j not in weighing]:
        notes.append(f"left out {listed(unused)}")
    return Draws(values, matcher.parameters, log_weights, notes=(how, *notes))


def _stan_warm_up(table: Table) -> np.ndarray:
    """With save_warmup, CmdStan ends each chain's warm-up rows with a comment."""
    warm_up, start = np.zeros(len(table), bool), 0
    for line, comment in table.comments.items():
        if "stan_version_major" in comment:
            start = line
        elif "Adaptation terminated" in comment:
            warm_up |= (start < table.rows) & (table.rows < line)
            start = np.iinfo(int).max
    return warm_up


def _log_weights(table: Table, columns: list[int]) -> np.ndarray | None:
    found = [_log_weights_in(table, j) for j in columns]
    shares = [np.exp(each - np.logaddexp.reduce(each)) for each in found]
    if any(not np.allclose(shares[0], each, rtol=1e-3, atol=1e-6) for each in shares[1:]):
        first, second = map(table.label, columns[:2])
        raise InputError(f"{table.source}: the weights in {first} and {second} differ; keep one")
    return found[0] if found else None


def _log_weights_in(table: Table, column: int) -> np.ndarray:
    if weight_kind(table.names[column]) == "log_weight":
        log_weights = table.numbers(column, minus_infinity=True)
    else:
        weights = table.numbers(column)
        if weights.min() < 0:
            fault = "the weight is negative; if these are logs, name the column log_weight"
            raise table.error(int(np.argmax(weights < 0)), column, fault)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights)
    if not np.isfinite(log_weights).any():
        raise InputError(f"{table.source}, column {table.label(column)}: every weight is zero")
    return log_weights
