"""A table of features with a column of two classes."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsbbench.core.errors import InputError
from dsbbench.files.arrays import Wanted
from dsbbench.files.numerals import is_missing
from dsbbench.files.sources import file_table
from dsbbench.files.table import LARGEST_FILE, Table
from dsbbench.files.text import reading

_YES = ("yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "sí", "si", "positive", "pos", "1")
_NO = ("no", "n", "false", "f", "nein", "falsch", "non", "faux", "negative", "neg", "0")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)


@dataclass(frozen=True, eq=False)
class Labelled:
    """Features, shaped (rows, names), and a label of 0 or 1 for each row."""

    names: tuple[str, ...]
    features: np.ndarray
    labels: np.ndarray


def read_labelled(path: Path | str, label: str) -> Labelled:
    """Every column but the row names and ``label``, a name or a number from 1, is a feature."""
    with reading(path, LARGEST_FILE) as content:
        table = file_table(content, Wanted(names=(label,)))
        column = table.column_named(label)
        kept = [j for j in range(len(table.names)) if j != column and not _names_rows(table, j)]
        if not kept:
            raise InputError(f"there is no column of features beside {table.label(column)}")
        if len(kept) > 1 and kept[0] == 0 and table.counts_rows(0):
            remedy = "call it id to leave it out, or move it further right if it is a feature"
            raise InputError(f"column {table.label(0)} counts the rows; {remedy}")
        names = tuple(table.names[j] or f"x{i + 1}" for i, j in enumerate(kept))
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}")
        features = np.column_stack([_feature(table, j) for j in kept])
        return Labelled(names, features, _labels(table, column))


def _names_rows(table: Table, column: int) -> bool:
    # R calls its row names X once they have been read and written again.
    if column > 0 or table.names[0] not in ("", "X") or table.is_index(0):
        return table.is_index(column)
    return table.counts_rows(0) or (table.is_text(0) and table.texts(0).nunique() == len(table) > 2)


def _feature(table: Table, column: int) -> np.ndarray:
    if not np.isnan(table.values[0, column]) or table.texts(column).iloc[0].lower() not in _ANSWERS:
        return table.numbers(column)
    answers = table.texts(column).str.lower().map(_ANSWERS)
    for row in np.flatnonzero(answers.isna()):
        raise table.error(row, column, f"{table.texts(column).iloc[row]!r} is neither yes nor no")
    return answers.to_numpy(float)


def _labels(table: Table, column: int) -> np.ndarray:
    """1 for yes or true, else for the larger number, else for the later word in the alphabet."""
    words = table.texts(column).str.lower()
    for row in np.flatnonzero([is_missing(x) and x not in ("none", "-") for x in words]):
        raise table.error(row, column, "the label is missing")
    classes = words.map(_ANSWERS) if words.isin(_ANSWERS).all() else words
    classes = table.values[:, column] if np.isfinite(table.values[:, column]).all() else classes
    common = [each for each, _ in Counter(classes).most_common(2)]
    if len(common) < 2:
        raise table.error(0, column, f"every label is {words.iloc[0]!r}; there must be two classes")
    for row in np.flatnonzero(~np.isin(classes, common)):
        raise table.error(row, column, f"{words.iloc[row]!r} is a third class; there must be two")
    return np.asarray(classes == max(common), float)
