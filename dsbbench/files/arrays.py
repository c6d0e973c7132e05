"""Tables from arrays and data frames."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsbbench.core.errors import InputError
from dsbbench.core.parameter_names import entry_names, split_name
from dsbbench.files.names import letters_of, may_be_weight, role_of
from dsbbench.files.numerals import is_number
from dsbbench.files.table import Table, check_size, listed

# arviz.extract stacks the first two into the third, and puts it last.
DRAW_AXES = ("chain", "draw", "sample", "__sample__")
_NAME_LISTS = ("names", "parameters", "columns", "labels", "param_names", "paramnames")
# What people call the one array that holds every parameter, likeliest first.
_MATRICES = (
    *("samples", "draws", "posterior_samples", "posterior", "flat_samples", "flatchain"),
    *("chain", "chains", "points", "particles", "theta", "params"),
)


@dataclass(frozen=True)
class Wanted:
    """What the caller looks for: a target's parameters, and the names that the user gave."""

    parameters: Sequence[str] = ()
    names: Sequence[str] = ()
    weights: str | None = None

    @cached_property
    def axes(self) -> dict[str, int]:
        """How many axes one draw has, by the lower-case name under which it may be stored."""
        arrays = {stem.casefold(): len(at) for stem, at in map(split_name, self.parameters)}
        return arrays | {name.casefold(): 0 for name in self.parameters}

    @cached_property
    def _letters(self) -> set[str]:
        return {*map(letters_of, (*self.parameters, *self.names, self.weights or ""))} - {""}

    def is_known(self, name: str) -> bool:
        similar = letters_of(name) in self._letters and not is_number(name)
        return similar or name.casefold() in self.axes or self.weighs(name)

    def weighs(self, name: str) -> bool:
        return role_of(name) in ("weight", "log weight") or name == self.weights

    def may_weigh(self, name: str) -> bool:
        return name == self.weights or may_be_weight(name)

    def needs(self, name: str) -> bool:
        """Whether leaving this array out could change the draws."""
        return name in _NAME_LISTS + _MATRICES or name.casefold() in self.axes or self.weighs(name)


def frame_table(frame: pd.DataFrame, wanted: Wanted) -> Table:
    """pandas' default names, 0, 1, 2, ..., count as none."""
    names = [str(name) for name in frame.columns]
    if names == [*map(str, range(len(names)))]:
        names = [""] * len(names)
    # anesthetic keeps the weights as a level of the index.
    levels = [x for x in frame.index.names if x and wanted.may_weigh(str(x)) and x not in names]
    return _joined([*names, *levels], [frame, frame.index.to_frame()[levels]])


def array_table(array: np.ndarray, wanted: Wanted) -> Table:
    """One draw per row, under one axis of chains or none. Named fields become columns."""
    if array.dtype.names:
        return named_table({name: array[name] for name in array.dtype.names}, wanted)
    if not 1 <= array.ndim <= 3:
        raise InputError(f"it has shape {array.shape}, not (rows, columns)")
    rows = _as_rows(array, array.shape[: max(array.ndim - 1, 1)])
    return _joined([""] * rows.shape[1], [rows])


def named_table(arrays: Mapping[str, Any], wanted: Wanted, leading: tuple[int, ...] = ()) -> Table:
    """Arrays by name, whose entries become columns such as ``beta[0]``.

    ``leading`` is the shape of the draws, such as (chains, draws), if that is known.
    """
    lists = [k for k, v in arrays.items() if k in _NAME_LISTS and v.dtype.kind in "SUTO"]
    given = arrays[lists[0]].astype(str).ravel().tolist() if lists else []
    shapes = {name: x.shape for name, x in arrays.items() if name not in lists and x.ndim}
    check_size(columns=len(shapes))
    main, likely = _main_array(shapes, wanted)
    leading, names, parts, aside, left_out = leading or likely, list[str](), [], set(), []
    for name, shape in shapes.items():
        fits, own = shape[: len(leading)] == leading, shape[len(leading) :]
        is_parameter = name.casefold() in wanted.axes
        is_flat = wanted.may_weigh(name) and math.prod(shape) == math.prod(leading)
        if not fits and (is_parameter or is_flat or not main or wanted.weighs(name)):
            raise InputError(f"{name!r} has shape {shape}, but the draws have shape {leading}")
        own = () if own == (1,) and wanted.may_weigh(name) and not is_parameter else own
        beside_matrix = main not in ("", name) and main.casefold() not in wanted.axes
        if not fits or (beside_matrix and own):
            left_out.append(name)
            continue
        if beside_matrix:
            aside.add(len(names))
        parts.append(_as_rows(arrays[name], leading))
        names += given if own == (len(given),) else entry_names(name, own)
    notes = (f"left out the arrays {listed(left_out)}",) if left_out else ()
    return _joined(names, parts, aside=frozenset(aside), notes=notes)


def xarray_table(posterior: Any, statistics: Any, wanted: Wanted) -> Table:
    """A Dataset or a DataArray, with any weights in the Dataset ``statistics``."""
    variables = {x: statistics[x] for x in statistics or () if wanted.may_weigh(str(x))}
    variables |= getattr(posterior, "data_vars", None) or {posterior.name or "draws": posterior}
    check_size(values=sum(each.size for each in variables.values()))
    axes = [axis for axis in DRAW_AXES if axis in posterior.sizes]
    arrays = {
        str(name): each.transpose(*axes, ..., missing_dims="ignore").to_numpy()
        for name, each in variables.items()
    }
    return named_table(arrays, wanted, tuple(posterior.sizes[axis] for axis in axes))


def _main_array(shapes: dict[str, tuple[int, ...]], wanted: Wanted) -> tuple[str, tuple[int, ...]]:
    """An array of one parameter, or else of all, if there is one; and the shape of the draws."""
    for name, shape in shapes.items():
        if (axes := len(shape) - wanted.axes.get(name.casefold(), len(shape))) in (1, 2):
            return name, shape[:axes]
    for name in _MATRICES:
        if len(shape := shapes.get(name, ())) in (2, 3) and shape[-1] == len(wanted.parameters):
            return name, shape[:-1]
    fewest, most = min(shapes.values(), key=len), max(shapes.values(), key=len)
    return "", fewest[: 2 if len(most) > 2 else 1]


def _as_rows(array: np.ndarray, leading: tuple[int, ...]) -> pd.DataFrame:
    size = math.prod(leading), math.prod(array.shape[len(leading) :])
    check_size(*size)
    return pd.DataFrame(array.reshape(size).astype(float if array.dtype.kind in "biuf" else object))


def _joined(names: list[str], parts: list[pd.DataFrame], **more: Any) -> Table:
    numbered = [part.set_axis(pd.RangeIndex(1, len(part) + 1)) for part in parts]
    return Table.of(names, pd.concat(numbered, axis=1, ignore_index=True), **more)
