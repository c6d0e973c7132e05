"""The draws that cells keep: one Parquet file each, under draws/, which is only ever added to."""

import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError

_OUR_KEY = b"dsbbench"


@dataclass(frozen=True, eq=False)
class Kept:
    """A cell's draws and, for a simulator, what its answer predicts.

    Attributes:
        simulated: a row of data for each of some draws. A failed simulation has NaN.
    """

    draws: Draws
    simulated: np.ndarray | None = None
    observed: np.ndarray | None = None

    def to_bytes(self) -> bytes:
        """The columns are those that ``dsbbench sample`` writes. The rest is metadata."""
        draws = self.draws
        columns, names = list(draws.values.T), list(draws.parameters)
        if draws.log_weights is not None:
            columns, names = [*columns, draws.log_weights], [*names, "log_weight"]
        about: dict[str, Any] = {"parameters": len(draws.parameters)}
        if self.simulated is not None and self.observed is not None:
            about |= {"simulated": self.simulated.tolist(), "observed": self.observed.tolist()}
        table = pa.table(columns, names=names, metadata={_OUR_KEY: json.dumps(about)})
        pq.write_table(
            table,
            buffer := io.BytesIO(),
            compression="zstd",
            use_dictionary=False,
            use_byte_stream_split=True,
            store_schema=True,
            write_page_checksum=True,
        )
        return buffer.getvalue()


def draws_path(folder: Path, row: Mapping[str, Any]) -> Path:
    """The name holds the time too, since a cell that is forced may give other draws."""
    name = "-".join(re.sub(r"\W", "", str(row.get(x) or "")) for x in ("cell", "finished"))
    return folder / "draws" / f"{name}.parquet"


def read_kept(path: Path) -> Kept:
    try:
        file = pq.ParquetFile(io.BytesIO(path.read_bytes()), page_checksum_verification=True)
        table = file.read(use_threads=False)
        about = json.loads(table.schema.metadata[_OUR_KEY])
        count, rows = about["parameters"], np.column_stack([x.to_numpy() for x in table.columns])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; delete it, and repeat the run") from None
    log_weights = rows[:, count] if rows.shape[1] > count else None
    data = (np.array(about[x], float) for x in ("simulated", "observed") if x in about)
    return Kept(Draws(rows[:, :count], tuple(table.column_names[:count]), log_weights), *data)
