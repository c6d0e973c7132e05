"""Draws from and to files, and from whatever other libraries keep them in."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError, one_line
from dsbbench.core.tensors import as_array, is_tensor
from dsbbench.files.arrays import Wanted, array_table, columns_table, named_table
from dsbbench.files.columns import Matcher, listed
from dsbbench.files.delimited import FORMULA_START
from dsbbench.files.labelled_axes import has_labelled_axes, xarray_table
from dsbbench.files.other_rows import only_draws
from dsbbench.files.reader import read_table
from dsbbench.files.table import Table
from dsbbench.files.weights import Choice, set_weights_aside, weights_of

SUFFIXES = (".csv", ".tsv", ".parquet", ".npz", ".npy")
_IN_MEMORY, _GIVEN_WEIGHTS = "the draws", "weights="
# How NumPyro's MCMC, emcee's sampler, CmdStanPy's fit and dynesty's results give their draws.
_GETTERS = ("get_samples", "get_chain", "draws_pd", "asdict")
# ArviZ's to_dataframe names a column ('posterior', 'beta[0]', 0), or without the group.
_ARVIZ_COLUMN = re.compile(r"^\((?:'posterior', )?'([^']+)'(?:, .*)?\)$")


def read_draws(
    path: Path | str, parameters: Sequence[str], weights: Any = None, columns: Any = None
) -> Draws:
    """The draws of ``parameters`` in a file. The notes say how its columns were matched.

    ``weights`` is ``COLUMN``, ``log:COLUMN``, ``none``, or an array with a weight for each row.
    """
    matcher, name = Matcher(parameters), _choice(weights).name
    table = read_table(path, lambda x: x == name or matcher.is_known(x), _wanted(matcher, weights))
    if columns is not None:
        table = _with_names(table, parameters, ",".join(columns).split(","))
    return _draws(table, matcher, weights)


def _with_names(table: Table, parameters: Sequence[str], entries: list[str]) -> Table:
    if len(entries) == len(table.names) and set(parameters) <= set(entries):
        return replace(table, names=tuple(entries))
    if len(entries) != len(parameters):
        raise InputError(f"--columns must give a column for each of {listed(parameters)}")
    picked = [table.column_named(entry, "each parameter") for entry in entries]
    names = dict(enumerate(table.names)) | dict(zip(picked, parameters, strict=True))
    return replace(table, names=tuple(names.values()))


def as_draws(given: Any, parameters: Sequence[str], weights: Any = None) -> Draws:
    """Read a Draws, a path, or whatever another library keeps its draws in."""
    if isinstance(given, str | os.PathLike):
        return read_draws(Path(given), parameters, weights)
    matcher = Matcher(parameters)
    if not isinstance(given, Draws):
        return _draws(_table_of(given, _wanted(matcher, weights)), matcher, weights)
    found = _draws(columns_table(*_columns(given), _IN_MEMORY), matcher, weights)
    same = given.parameters == found.parameters
    notes = given.notes if same else (*given.notes, *found.notes)
    if weights is not None:
        given = Draws(
            found.values, found.parameters, found.log_weights, observation=given.observation
        )
    return replace(given, values=found.values, parameters=found.parameters, notes=notes)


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


def _table_of(given: Any, wanted: Wanted) -> Table:
    if has_labelled_axes(given):
        return xarray_table(given, _IN_MEMORY, wanted)
    for getter in _GETTERS:
        if callable(getattr(type(given), getter, None)):
            try:
                given = getattr(given, getter)()
            except Exception as error:
                raise InputError(f"the draws' {getter}() fails: {one_line(error)}") from error
            break
    if isinstance(given, Mapping):
        if any(hasattr(each, "data_vars") for each in given.values()):
            raise InputError(f"the draws have no posterior group, only {listed([*given])}")
        return named_table(_arrays(given, wanted), _IN_MEMORY, wanted)
    if not hasattr(given, "columns"):
        return array_table(_array(given), _IN_MEMORY)
    if hasattr(given, "iloc"):
        columns = [np.asarray(given.iloc[:, j]) for j in range(len(given.columns))]
        names, index = [str(name) for name in given.columns], given.index
        # anesthetic keeps the weights as a level of the index.
        levels = [x for x in index.names if isinstance(x, str) and wanted.may_weigh(x)]
        levels = [name for name in levels if name not in names]
        columns += [np.asarray(index.get_level_values(name)) for name in levels]
        return columns_table([*names, *levels], columns, _IN_MEMORY)
    columns = [np.asarray(given[name]) for name in given.columns]
    return columns_table([str(name) for name in given.columns], columns, _IN_MEMORY)


def _arrays(given: Mapping[Any, Any], wanted: Wanted) -> dict[str, np.ndarray]:
    """A result's arrays, without its other contents, such as a sampler's settings."""
    arrays = {}
    for name, each in given.items():
        try:
            arrays[str(name)] = _array(each)
        except InputError:
            if wanted.needs(str(name)):
                raise
    return arrays


def _choice(weights: Any) -> Choice:
    if isinstance(weights, str | int) and not isinstance(weights, bool):
        return Choice(str(weights))
    return Choice(None if weights is None else _GIVEN_WEIGHTS)


def _wanted(matcher: Matcher, weights: Any) -> Wanted:
    return Wanted(matcher.axes, len(matcher.parameters), _choice(weights).name)


def _with_weights(table: Table, weights: Any) -> Table:
    """The table with an array of weights as its last column."""
    values = _array(weights).ravel()
    if len(values) != len(table):
        raise InputError(
            f"weights must be a column's name, 'none', or one number for each of the "
            f"{len(table):,} rows, not {len(values):,}"
        )
    return replace(table, names=(*table.names, _GIVEN_WEIGHTS), columns=[*table.columns, values])


def _draws(table: Table, matcher: Matcher, weights: Any) -> Draws:
    choice = _choice(weights)
    table = replace(table, names=tuple(_ARVIZ_COLUMN.sub(r"\1", name) for name in table.names))
    if choice.text == _GIVEN_WEIGHTS:
        table = _with_weights(table, weights)
    table, on_rows = only_draws(table, matcher.named_columns(table))
    table = set_weights_aside(table, choice)
    columns, how = matcher.match(table)
    values = np.column_stack([table.numbers(j) for j in columns])
    others = sorted(set(range(len(table.names))) - set(columns))
    log_weights, weighing, on_weights = weights_of(table, others, choice)
    notes = [how, *table.notes, *on_rows, *on_weights]
    if unused := [table.names[j] or f"column {j + 1}" for j in others if j not in weighing]:
        notes.append(f"left out {listed(unused)}")
    return Draws(values, matcher.parameters, log_weights, notes=tuple(notes))
