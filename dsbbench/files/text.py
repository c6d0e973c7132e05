"""A user's file as bytes, and as text."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import chardet

from dsbbench.core.errors import InputError

LARGEST_TEXT = 16 * 2**20
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16le", "utf-16be", "utf-32", "cp1252")


def read_text(path: Path | str, limit: int = LARGEST_TEXT) -> str:
    with reading(path, limit) as content:
        return decode(content)


@contextmanager
def reading(path: Path | str, limit: int) -> Iterator[bytes]:
    """The bytes of a file or a pipe. Any InputError that is raised meanwhile names the file."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:,.0f} MB")
    try:
        yield content
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(content: bytes) -> str:
    """The text, with ``\\n`` for every line end."""
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise InputError(f"it is {found['mime_type']}, not text; no Excel file or pickle is read")
    return io.TextIOWrapper(io.BytesIO(content), found["encoding"], errors="replace").read()
