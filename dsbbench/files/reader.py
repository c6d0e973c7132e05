"""The one way in for a user's table. Its content decides the format, not its suffix."""

from collections.abc import Callable, Mapping
from pathlib import Path

from dsbbench.files.arrays import read_npy, read_npz, read_parquet
from dsbbench.files.delimited import parse_table
from dsbbench.files.table import LARGEST_FILE, Table
from dsbbench.files.text import decode, read_bytes


def read_table(
    path: Path | str, is_known: Callable[[str], bool], axes: Mapping[str, int] | None = None
) -> Table:
    """Read delimited text, Parquet, .npy or .npz.

    Args:
        is_known: whether a name is one that the caller expects. It tells a header from a title.
        axes: for expected arrays in a .npz, by name in lower case, how many axes one row has.
    """
    content, source = read_bytes(path, LARGEST_FILE), str(path)
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content, source)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(content, source, axes or {})
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content, source)
    return parse_table(decode(content, path), source, is_known)
