"""Joining results folders, and archives of them."""

import tarfile
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from dsbbench.core.errors import InputError
from dsbbench.files.results import Tables
from dsbbench.harness.storage.store import Store, warning_of
from dsbbench.store.currency import stale_ids, standing
from dsbbench.store.folder import Warn, records_of
from dsbbench.store.record import Record


def merge(sources: Iterable[Path], out: Path, warn: Warn) -> Tables:
    """Add the sources' cells to ``out``. Of two versions of one thing, the later is current."""
    groups = [_records(source, warn) for source in sources]
    store = Store(out, warn)
    store.create()
    apart = [store.records(), *map(standing, groups)]
    together = standing(record for cells in apart for record in cells.values())
    current = {x for cells in apart for x in cells.keys() - stale_ids(cells)}
    if outdated := current & stale_ids(together):
        warn(warning_of([together[each] for each in outdated]))
    store.add(record for records in groups for record in records)
    return store.write_tables()


def _records(source: Path, warn: Warn) -> list[Record]:
    if not (source.is_file() and source.name.endswith((".tar", ".tar.gz", ".tgz"))):
        return records_of(source, warn)
    with tempfile.TemporaryDirectory(prefix="dsbbench-") as scratch:
        _unpack(source, Path(scratch))
        folders = [marker.parent for marker in sorted(Path(scratch).rglob("format.json"))]
        if not folders:
            raise InputError(f"{source} holds no folder of results")
        return [record for folder in folders for record in records_of(folder, warn)]


def _unpack(archive: Path, into: Path) -> None:
    """Plain files alone, and none outside ``into``."""
    try:
        with tarfile.open(archive) as members:
            for member in members:
                path = into.joinpath(*PurePosixPath(member.name).parts).resolve()
                inside = member.isfile() and path.is_relative_to(into.resolve())
                if content := inside and members.extractfile(member):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content.read())
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise InputError(f"{archive} is damaged, or is not a tar archive ({error})") from None
