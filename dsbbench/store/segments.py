"""The store's files. Each holds some cells of one target, and is named by its own checksum."""

import hashlib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsbbench.core.atomic_write import write_atomically
from dsbbench.files.results import FORMAT_VERSION, kind_of, refuse_newer
from dsbbench.metrics.catalogue import METRICS
from dsbbench.store.columns import COLUMNS
from dsbbench.store.record import Record

NAME = re.compile(r"[\d-]*(?P<checksum>[0-9a-f]{16})\.parquet")

_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
# Whether a cell is stale follows from the other cells, so it is not stored.
_ROW = {name: _TYPES[kind_of(name)] for name in COLUMNS if name != "stale"}
_HISTORY = {
    "trace": pa.list_(pa.string()),
    "asked": pa.string(),
    "forced": pa.bool_(),
    "withdrawn": pa.bool_(),
}
_PREVIEWS = {"draws": "preview_draws", "reference": "preview_reference"}


def write_segment(store: Path, records: Sequence[Record]) -> Path:
    """Add one file, which holds these records of one target."""
    metrics = dict.fromkeys([*METRICS, *(name for each in records for name in each.metrics)])
    columns = {
        **{x: pa.array([each.row.get(x) for each in records], kind) for x, kind in _ROW.items()},
        **{x: pa.array([each.metrics.get(x) for each in records], pa.float64()) for x in metrics},
        **{x: pa.array([getattr(each, x) for each in records], k) for x, k in _HISTORY.items()},
        **{column: _packed(records, name) for name, column in _PREVIEWS.items()},
    }
    buffer = io.BytesIO()
    table = pa.table({"format": pa.array([FORMAT_VERSION] * len(records)), **columns})
    pq.write_table(
        table,
        buffer,
        compression="zstd",
        compression_level=15,
        use_dictionary=False,
        use_byte_stream_split=[f"{column}.list.element" for column in _PREVIEWS.values()],
        write_statistics=False,
        store_schema=False,
    )
    content, day = buffer.getvalue(), max(each.stamp for each in records)[:10]
    target = "-".join(re.findall("[a-z0-9]+", records[0].row["target"].lower()))[:60] or "target"
    path = store / target / f"{day}-{_checksum(content)}.parquet".lstrip("-")
    write_atomically(path, content)
    return path


def read_segment(path: Path) -> list[Record] | None:
    """The file's records, or None if it is damaged."""
    content = path.read_bytes()
    if not path.stem.endswith(_checksum(content)):
        return None
    table = pq.ParquetFile(io.BytesIO(content)).read(use_threads=False)
    refuse_newer(path, table["format"][0].as_py())
    plain = table.drop_columns(["format", *_PREVIEWS.values()])
    metrics = [name for name in plain.column_names if name not in _ROW and name not in _HISTORY]
    return [
        Record(
            {name: row.get(name) for name in _ROW},
            {name: row[name] for name in metrics if row[name] is not None},
            {
                name: points.values.to_numpy().reshape(2, -1).T
                for name, column in _PREVIEWS.items()
                if (points := table[column][place]).is_valid
            },
            **{name: row[name] for name in _HISTORY},
        )
        for place, row in enumerate(plain.to_pylist())
    ]


def points_of(rows: Any) -> np.ndarray:
    """A preview as two columns, of which the second is NaN for a target of one parameter."""
    given = np.asarray(rows, np.float32).reshape(len(rows), -1 if len(rows) else 2)
    return np.pad(given, ((0, 0), (0, 2 - given.shape[1])), constant_values=np.nan)


def _packed(records: Sequence[Record], name: str) -> pa.Array:
    """Each preview as one list: every x, and then every y."""
    lists = [points_of(x.previews[name]).T.ravel() if name in x.previews else None for x in records]
    return pa.array(lists, pa.list_(pa.float32()))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
