"""Tables from arrays, in memory or as .npy, .npz and Parquet. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from dsbbench.errors import InputError, one_line
from dsbbench.files.table import MOST_COLUMNS, MOST_VALUES, Table, check_size

_NAME_LISTS = ("names", "parameters", "columns")
_MOST_UNPACKED = 16 * MOST_VALUES


def array_table(array: np.ndarray, source: str) -> Table:
    """One draw per row, under one axis of chains or none. Named fields become columns."""
    if array.dtype.names:
        return named_table({name: array[name] for name in array.dtype.names}, source, {})
    if not 1 <= array.ndim <= 3:
        raise InputError(f"{source} has shape {array.shape}, not (rows, columns)")
    leading = array.shape[: max(array.ndim - 1, 1)]
    columns = list(_as_rows(array, leading, source).T)
    return _table(source, [""] * len(columns), columns)


def named_table(arrays: Mapping[str, np.ndarray], source: str, axes: Mapping[str, int]) -> Table:
    """Arrays by name, whose entries become columns such as ``beta[0]``.

    Args:
        axes: for the names that are expected, in lower case, how many axes one draw has.
    """
    listed = [k for k, v in arrays.items() if k in _NAME_LISTS and v.dtype.kind in "SUT"]
    given = arrays[listed[0]].astype(str).ravel().tolist() if listed else []
    arrays = {name: array for name, array in arrays.items() if name not in listed and array.ndim}
    check_size(source, len(arrays), 1)
    leading = _leading_shape(arrays, axes)
    names: list[str] = []
    columns: list[np.ndarray] = []
    for name, array in arrays.items():
        if array.shape[: len(leading)] != leading:
            raise InputError(
                f"{source}: {name!r} has shape {array.shape}, but the draws have shape {leading}"
            )
        shape = array.shape[len(leading) :]
        check_size(source, math.prod(leading), len(columns) + math.prod(shape))
        columns += list(_as_rows(array, leading, source).T)
        names += given if shape == (len(given),) else entry_names(name, shape)
    return _table(source, names, columns)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """``name`` for a scalar, else ``name[0,0]``, ``name[0,1]``, ..."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]


def columns_table(names: list[str], columns: list[np.ndarray], source: str) -> Table:
    """A data frame's columns. pandas' default names, 0, 1, 2, ..., count as none."""
    bare = names == [str(i) for i in range(len(names))]
    return _table(source, [""] * len(names) if bare else names, columns)


def read_npy(content: bytes, source: str) -> Table:
    return array_table(_load_array(io.BytesIO(content), source), source)


def read_npz(content: bytes, source: str, axes: Mapping[str, int]) -> Table:
    arrays: dict[str, np.ndarray] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if not members or not all(each.filename.endswith(".npy") for each in members):
                raise InputError(
                    f"{source} is a zip archive, such as an Excel workbook or a torch file, and "
                    "not .npz; save the table as CSV"
                )
            size = sum(each.file_size for each in members)
            if size > _MOST_UNPACKED or len(members) > MOST_COLUMNS:
                raise InputError(
                    f"{source} unpacks to {size:,} bytes in {len(members):,} arrays, and the "
                    f"limits are {_MOST_UNPACKED:,} and {MOST_COLUMNS:,}"
                )
            for member in members:
                with archive.open(member) as file:
                    name = member.filename.removesuffix(".npy")
                    arrays[name] = _load_array(file, f"{name!r} in {source}")
    except InputError:
        raise
    except Exception as error:
        raise _damaged(source, error) from None
    if list(arrays) == ["arr_0"]:
        return array_table(arrays["arr_0"], source)
    return named_table(arrays, source, axes)


def read_parquet(content: bytes, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_size(source, about.num_rows, about.num_columns)
        for field in file.schema_arrow:
            if pa.types.is_nested(field.type):
                raise InputError(f"{source}: column {field.name!r} holds lists, not numbers")
        table = file.read()
        columns = [each.to_numpy() for each in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise _damaged(source, error) from None
    return columns_table(table.column_names, columns, source)


def _load_array(file: IO[bytes], source: str) -> np.ndarray:
    formats: Any = np.lib.format
    try:
        first = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise InputError(f"{source} holds pickled objects, which are never loaded")
        size = math.prod(shape)
        if size > MOST_VALUES or size * dtype.itemsize > _MOST_UNPACKED:
            raise InputError(f"{source} has {size:,} values, and the limit is {MOST_VALUES:,}")
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except Exception as error:
        raise _damaged(source, error) from None


def _leading_shape(arrays: Mapping[str, np.ndarray], axes: Mapping[str, int]) -> tuple[int, ...]:
    """(draws,) or (chains, draws), as the expected names show it, or else the arrays' shapes."""
    for name, array in arrays.items():
        if name.casefold() in axes and array.ndim - axes[name.casefold()] in (1, 2):
            return array.shape[: array.ndim - axes[name.casefold()]]
    shapes = sorted((array.shape for array in arrays.values()), key=len)
    return shapes[0][:2] if len(shapes[0]) > 1 and len(shapes[-1]) > 2 else shapes[0][:1]


def _as_rows(array: np.ndarray, leading: tuple[int, ...], source: str) -> np.ndarray:
    size = math.prod(leading), math.prod(array.shape[len(leading) :])
    check_size(source, *size)
    return array.reshape(size)


def _table(source: str, names: list[str], columns: list[np.ndarray]) -> Table:
    check_size(source, len(columns[0]) if columns else 0, len(columns))
    return Table(source, tuple(names), columns, np.arange(1, len(columns[0]) + 1))


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(f"{source} is damaged or cut short ({one_line(error)})")
