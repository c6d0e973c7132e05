"""The two ways in for a table: a file, and another library's object. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from dsbbench.core.errors import InputError, one_line
from dsbbench.core.tensors import as_array, is_tensor
from dsbbench.files.arrays import (
    DRAW_AXES,
    Wanted,
    array_table,
    frame_table,
    named_table,
    xarray_table,
)
from dsbbench.files.delimited import parse_table
from dsbbench.files.table import MOST_VALUES, Table, check_size, listed
from dsbbench.files.text import decode

# How NumPyro's MCMC, emcee's sampler, CmdStanPy's fit and dynesty's results give their draws.
_GETTERS = ("get_samples", "get_chain", "draws_pd", "asdict")
_MOST_UNPACKED = 16 * MOST_VALUES


def file_table(content: bytes, wanted: Wanted) -> Table:
    """Delimited text, Parquet, .npy, .npz, or the HDF5 of ArviZ or emcee, by its first bytes."""
    readers = {b"\x93NUM": _npy, b"PK\x03\x04": _npz, b"\x89HDF": _hdf5, b"PAR1": _parquet}
    # A header may start with PAR1 too.
    if content[:4] not in readers or b"\0" not in content:
        return parse_table(decode(content), wanted)
    try:
        return readers[content[:4]](io.BytesIO(content), wanted)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is damaged or cut short ({one_line(error)})") from None


def object_table(given: Any, wanted: Wanted) -> Table:
    posterior = getattr(given, "posterior", given)
    if getattr(posterior, "data_vars", None) or set(getattr(given, "dims", ())) & set(DRAW_AXES):
        return xarray_table(posterior, getattr(given, "sample_stats", None), wanted)
    if getter := next((x for x in _GETTERS if callable(getattr(type(given), x, None))), None):
        try:
            given = getattr(given, getter)()
        except Exception as error:
            raise InputError(f"{getter}() fails: {one_line(error)}") from error
    if isinstance(given, Mapping):
        if any(hasattr(each, "data_vars") for each in given.values()):
            raise InputError(f"there is no posterior group, only {listed([*given])}")
        arrays = {}
        for name, each in given.items():
            try:
                arrays[str(name)] = to_array(each)
            except InputError:
                # A result also holds what is no array, such as the sampler's settings.
                if wanted.needs(str(name)):
                    raise
        return named_table(arrays, wanted)
    if isinstance(given, pd.DataFrame):
        return frame_table(given, wanted)
    if hasattr(given, "columns"):
        return frame_table(pd.DataFrame({x: np.asarray(given[x]) for x in given.columns}), wanted)
    return array_table(to_array(given), wanted)


def to_array(given: Any) -> np.ndarray:
    try:
        array = as_array(given) if is_tensor(given) else np.asarray(given)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"they do not form an array ({one_line(error)})") from None
    if array.ndim == 0 and array.dtype == object:
        raise InputError(
            f"cannot read {type(given).__name__}; give an array, a tensor, a data frame, a dict "
            "of arrays, ArviZ's data or a path"
        )
    return array


def _npy(file: IO[bytes], wanted: Wanted) -> Table:
    if (array := _load_array(file)) is None:
        raise InputError("it holds pickled objects, which are never loaded")
    return array_table(array, wanted)


def _npz(file: IO[bytes], wanted: Wanted) -> Table:
    archive, arrays = zipfile.ZipFile(file), {}
    members = archive.infolist()
    if not all(each.filename.endswith(".npy") for each in members):
        raise InputError(
            "it is a zip archive, such as an Excel workbook, and not .npz; save it as CSV"
        )
    if (size := sum(each.file_size for each in members)) > _MOST_UNPACKED:
        raise InputError(f"it unpacks to {size:,} bytes, and the limit is {_MOST_UNPACKED:,}")
    check_size(columns=len(members))
    for member in members:
        name = member.filename.removesuffix(".npy")
        if (array := _load_array(archive.open(member))) is not None:
            arrays[name] = array
        elif wanted.needs(name) or wanted.may_weigh(name) or len(members) == 1:
            raise InputError(f"{name!r} holds pickled objects, which are never loaded")
    if [*arrays] == ["arr_0"]:
        return array_table(arrays["arr_0"], wanted)
    return named_table(arrays, wanted)


def _load_array(file: IO[bytes]) -> np.ndarray | None:
    """The array, or None if it is pickled. Its size is checked first."""
    formats: Any = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    check_size(values=math.prod(shape))
    file.seek(0)
    return None if dtype.hasobject else formats.read_array(file, allow_pickle=False)


def _parquet(file: IO[bytes], wanted: Wanted) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    check_size(parquet.metadata.num_rows, parquet.metadata.num_columns)
    for column in parquet.schema_arrow:
        if pa.types.is_nested(column.type):
            raise InputError(f"column {column.name!r} holds lists, not numbers")
    return frame_table(parquet.read().to_pandas(ignore_metadata=True), wanted)


def _hdf5(file: IO[bytes], wanted: Wanted) -> Table:
    try:
        import h5py
        import xarray
    except ImportError:
        raise InputError('netCDF and HDF5 need: pip install "dsbbench[arviz]"') from None
    with h5py.File(file, "r") as root:
        groups = [*root]
        for group in root.values():
            if "iteration" in group.attrs and "chain" in group:
                # emcee makes room for the whole run at its start, and counts the steps it fills.
                chain, steps = group["chain"], int(group.attrs["iteration"])
                check_size(steps * chain.shape[1], chain.shape[2])
                note = f"all {steps:,} steps of emcee's chain are read, with any burn-in"
                return replace(array_table(chain[:steps], wanted), notes=(note,))
    posterior, statistics = (
        xarray.open_dataset(
            file, engine="h5netcdf", group=x if x in groups else None, phony_dims="sort"
        )
        for x in ("posterior", "sample_stats")
    )
    if not set(posterior.dims) & set(DRAW_AXES):
        raise InputError(f"there is no posterior group or chain of emcee's, only {listed(groups)}")
    return xarray_table(posterior, statistics, wanted)
