"""Which columns of a table hold which parameters."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from dsbbench.core.errors import InputError
from dsbbench.core.parameter_names import split_name
from dsbbench.files.choice import COLUMNS
from dsbbench.files.names import Key, key_of, may_be_weight, role_of
from dsbbench.files.table import Table, listed


def match(table: Table, parameters: Sequence[str], picked: list[int]) -> tuple[list[int], str]:
    """Each parameter's column, among any that the user picked, and how they were found."""
    columns, dim = picked or [*range(len(table.names))], len(parameters)
    found = by_name(table, parameters, columns)
    named = set(found.values())
    advice = (
        f"the target has {dim} parameters ({listed(parameters)}); pick their columns, by name or "
        f"by number, with {COLUMNS}, and any weights with --weights"
    )
    if len(found) == dim:
        for j in _past_the_end(table, parameters, [j for j in columns if j not in named]):
            raise InputError(f"column {table.label(j)} is one too many; {advice}")
        return [found[i] for i in range(dim)], "columns matched by name"
    if len(picked) != dim:
        columns = [j for j in columns if j in named or not _is_aside(table, j)]
    if not picked and len(columns) > 1 and (first := columns[0]) not in named:
        columns = columns[
            table.counts_rows(first) or (table.is_text(first) and len(columns) > dim) :
        ]
    if len(table.names) == 1:
        # Its commas may have been meant as separators, which this error shows best.
        table.numbers(0)
    if (count := len(columns)) != dim:
        absent = [name for i, name in enumerate(parameters) if i not in found]
        fault = f"there is no column for {listed(absent if found else absent[count:])}"
        if count > dim and not found:
            fault = f"column {table.label(columns[dim])} is one too many"
        hint = "; put one draw in each row" if len(table) == dim and not found else ""
        raise InputError(f"row {table.cells.index[0]}: {fault}{hint}; {advice}")
    for i, j in enumerate(columns):
        if found.get(i, j) != j:
            fault = f"is not in the place of {parameters[i]!r}, and other names match no parameter"
            raise InputError(f"column {table.label(found[i])} {fault}; {advice}")
        if not picked and j not in named and table.is_whole(j) and np.ptp(table.numbers(j)) > 0:
            fault = "holds only whole numbers, as a counter or a weight does"
            raise InputError(f"column {table.label(j)} {fault}; {advice}")
    labels = listed([table.names[j] or str(j + 1) for j in columns])
    return columns, f"columns matched by position: {labels} as {listed(parameters)}"


def by_name(table: Table, parameters: Sequence[str], among: Sequence[int]) -> dict[int, int]:
    """The column of each parameter that has one, in any case and counting from 0 or from 1."""
    keyed = defaultdict(list)
    for j in among:
        keyed[key_of(table.names[j]) or table.names[j]].append(j)
    found: dict[int, int] = {}
    for stem, members in _arrays(parameters).items():
        lowest = min((k for index in members.values() for k in index), default=-1)
        options = [
            {
                i: keyed[(*stem, *(k + shift for k in at)) or parameters[i]]
                for i, at in members.items()
            }
            for shift in (0, {0: 1, 1: -1}.get(lowest, 0))
        ]
        shifted = all(options[1].values()) and not all(options[0].values())
        for i, columns in options[shifted].items():
            columns = [j for j in columns if table.names[j] == parameters[i]] or columns
            if len(columns) > 1:
                both = f"columns {columns[0] + 1} and {columns[1] + 1} are both named"
                raise InputError(f"{both} {parameters[i]!r}; pick by number with {COLUMNS}")
            found.update((i, j) for j in columns)
    # Parameters that differ only in case or punctuation cannot share a column.
    claims = Counter(found.values())
    return {i: j for i, j in found.items() if claims[j] == 1 or table.names[j] == parameters[i]}


def _arrays(parameters: Sequence[str]) -> dict[Key, dict[int, tuple[int, ...]]]:
    """For each array, the index of each parameter in it."""
    arrays: dict[Key, dict[int, tuple[int, ...]]] = defaultdict(dict)
    for i, (stem, index) in enumerate(map(split_name, parameters)):
        arrays[key_of(stem)][i] = index
    return arrays


def _past_the_end(table: Table, parameters: Sequence[str], others: list[int]) -> list[int]:
    """x1 to x10 hold x1 and x2, but they are draws of another target."""
    whole = set()
    for stem, members in _arrays(parameters).items():
        axes = [*zip(*members.values(), strict=False)]
        size = math.prod(max(axis) - min(*axis, 1) + 1 for axis in axes)
        # Only some entries of a masked site are parameters.
        if axes and size == len(members) and stem[-1:] != ("unobserved",):
            whole.add((*stem, *[int] * len(axes)))
    forms = {j: tuple(int if type(x) is int else x for x in key_of(table.names[j])) for j in others}
    return [j for j in others if forms[j] in whole]


def _is_aside(table: Table, column: int) -> bool:
    name = table.names[column]
    # These may as well be parameters, except beside dynesty's logwt.
    of_dynesty = name in ("logz", "information") and "logwt" in table.names
    special = of_dynesty or (role_of(name) is not None and not may_be_weight(name))
    return special or column in table.aside or table.is_index(column)
