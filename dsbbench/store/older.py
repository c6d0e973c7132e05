"""The store of formats 1 and 3: one JSON file for each cell, under cells/."""

import hashlib
import json
from pathlib import Path

from dsbbench.files.results import CELL_COLUMNS
from dsbbench.store.record import Record


def cell_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"cells/??/{'[0-9a-f]' * 16}.json"))


def read_cell_file(path: Path) -> Record | None:
    """The file's record, or None if it is damaged."""
    content = path.read_bytes()
    body = hashlib.sha256(content.partition(b"\n")[2].rstrip()[:-1]).hexdigest()
    checksum = hashlib.sha256(json.dumps([body]).encode()).hexdigest()[:16]
    try:
        document = json.loads(content)
        record = Record(**document["cell"])
        intact = document["checksum"] == checksum and record.row.keys() >= {*CELL_COLUMNS}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    return record if intact else None
