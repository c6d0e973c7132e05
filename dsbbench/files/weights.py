"""Which column of a table of draws holds their weights."""

import re

import numpy as np
import pandas as pd

from dsbbench.core.errors import InputError
from dsbbench.files.names import key_of, letters_of, may_be_weight, role_of
from dsbbench.files.table import Table

_WEIGHTS = "--weights (weights= in Python)"
_SETTLE = f"name the weights with {_WEIGHTS}, or give 'none' there"
_FEWEST_RISES = 20
_SUM_TOLERANCE = 1e-3


def weight_columns(table: Table, choice: str | None) -> dict[int, bool]:
    """The columns that the choice names, or else that show themselves, and whether each is logs."""
    if choice is None or choice == "none":
        roles = {j: _weight_role(table, j) for j in range(len(table.names))}
        return {j: x == "log weight" for j, x in roles.items() if x in ("weight", "log weight")}
    if choice.startswith("log:"):
        return {table.column_named(term): True for term in choice[4:].split("+")}
    name = table.names[column := table.column_named(choice)]
    if re.search(r"log_?(10|2)|(neg|negative|minus)_?(log|ln)", name.casefold()):
        raise InputError(f"column {name!r} must first be turned into weights or their natural logs")
    says_log = any(re.match("log|ln", str(word)) for word in key_of(name))
    return {column: says_log or role_of(name) == "log weight"}


def log_weights_of(table: Table, others: list[int], choice: str | None) -> dict[int, np.ndarray]:
    """The log weights by column, to be summed, among ``others``, which are no parameters."""
    if choice == "none":
        return {}
    columns = weight_columns(table, choice)
    found = {j: _log_weights(table, j, is_log) for j, is_log in columns.items() if j in others}
    if choice is not None:
        for j in columns.keys() - others:
            raise InputError(f"column {table.label(j)} is a parameter")
        return found
    for j in found or others:
        if doubt := _lacks_likelihood(table, j, others) if found else _doubt(table, j):
            raise InputError(f"column {table.label(j)} {doubt}; {_SETTLE}")
    shares = {j: np.exp(logs - np.logaddexp.reduce(logs)) for j, logs in found.items()}
    first = min(found, default=0)
    for j in found:
        if not np.allclose(shares[first], shares[j], rtol=1e-3, atol=1e-6):
            both = f"{table.label(first)} and {table.label(j)}"
            raise InputError(f"the weights in {both} differ; choose one with {_WEIGHTS}")
    return {first: found[first]} if found else {}


def _weight_role(table: Table, column: int) -> str | None:
    name = table.names[column]
    if role_of(name) in ("weight", "log weight"):
        return role_of(name)
    of_the_draws = may_be_weight(name) and not re.search("prior|proposal|vol", letters_of(name))
    return _normalised_as(table.values[:, column]) if of_the_draws else None


def _normalised_as(values: np.ndarray) -> str | None:
    """``weight`` if the values vary and sum to one, ``log weight`` if their exponentials do."""
    # A column of 0s with a single 1 is a flag.
    if not values.min() < values.max() <= 1 or np.isin(values, (0, 1)).all():
        return None
    if values.min() >= 0:
        return "weight" if abs(values.sum() - 1) < _SUM_TOLERANCE else None
    return "log weight" if abs(np.logaddexp.reduce(values)) < _SUM_TOLERANCE else None


def _doubt(table: Table, column: int) -> str | None:
    """Why the draws may not have equal weights, if this column gives a reason."""
    name, values = table.names[column], table.values[:, column]
    role = role_of(name)
    if role == "nested" or key_of(name) == ("logx",) or _is_sorted_likelihood(table, column):
        return "suggests nested sampling, whose points are draws only with their weights"
    if np.all(values == values[0]) or table.is_text(column):
        return None
    # GetDist and MultiNest write the weights first, and most people write them last.
    unnamed = not name and column in (0, len(table.names) - 1) and not table.counts_rows(column)
    if role == "maybe weight" or ((unnamed or may_be_weight(name)) and not np.any(values < 0)):
        return "may hold weights"
    is_quantity = role == "diagnostic" or re.search(r"[.\[]\d", name)
    return "is normalised like weights" if not is_quantity and _normalised_as(values) else None


def _is_sorted_likelihood(table: Table, column: int) -> bool:
    values = pd.Series(
        table.values[:, column] if role_of(table.names[column]) == "likelihood" else []
    )
    is_sorted = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return is_sorted and values.nunique() > _FEWEST_RISES


def _lacks_likelihood(table: Table, column: int, others: list[int]) -> str | None:
    """UltraNest's logw is each point's share of the prior, which falls as the likelihood rises."""
    name = table.names[column]
    for j in (j for j in others if role_of(table.names[j]) == "likelihood" and name != "logwt"):
        falls = pd.DataFrame(table.values[:, [column, j]]).corr("spearman").iloc[0, 1] < -0.9
        if name.casefold() == "logw" or (falls and _is_sorted_likelihood(table, j)):
            return (
                f"may hold the posterior's weights ({name}), or log prior volumes that lack the "
                f"likelihood, as UltraNest's logw does (log:{name}+{table.names[j]})"
            )
    return None


def _log_weights(table: Table, column: int, is_log: bool) -> np.ndarray:
    values, name = table.numbers(column, minus_infinity=True), table.names[column] or column + 1
    if not is_log and values.min() < 0:
        fault = f"the weight is negative; if these are logs, give log:{name} to {_WEIGHTS}"
        raise table.error(int(np.argmax(values < 0)), column, fault)
    with np.errstate(divide="ignore"):
        logs = values if is_log else np.log(values)
    if not np.isfinite(logs).any():
        raise InputError(f"column {table.label(column)}: every weight is zero")
    return logs
