"""Joining results folders, and archives of them."""

import tarfile
import tempfile
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError
from dsbbench.files.results import Tables
from dsbbench.harness.storage.store import Store, warning_of
from dsbbench.store.currency import stale_ids, standing
from dsbbench.store.folder import Warn, records_of
from dsbbench.store.kept_draws import draws_path


def merge(sources: Iterable[Path], out: Path, warn: Warn) -> Tables:
    """Add the sources' cells to ``out``. Of two versions of one thing, the later is current."""
    with ExitStack() as unpacked:
        return _merged([_folders(source, unpacked) for source in sources], out, warn)


def _merged(sources: list[list[Path]], out: Path, warn: Warn) -> Tables:
    found = {folder: records_of(folder, warn) for folders in sources for folder in folders}
    groups = [[record for folder in folders for record in found[folder]] for folders in sources]
    store = Store(out, warn)
    store.create()
    apart = [store.records(), *map(standing, groups)]
    together = standing(record for cells in apart for record in cells.values())
    current = {x for cells in apart for x in cells.keys() - stale_ids(cells)}
    if outdated := current & stale_ids(together):
        warn(warning_of([together[each] for each in outdated]))
    for folder, records in found.items():
        home = folder if folder.is_dir() else folder.parent
        for old, new in ((draws_path(home, x.row), draws_path(out, x.row)) for x in records):
            if old.is_file() and not new.exists():
                write_atomically(new, old.read_bytes())
    store.add(record for records in groups for record in records)
    return store.write_tables()


def _folders(source: Path, unpacked: ExitStack) -> list[Path]:
    if not (source.is_file() and source.name.endswith((".tar", ".tar.gz", ".tgz"))):
        return [source]
    scratch = Path(unpacked.enter_context(tempfile.TemporaryDirectory(prefix="dsbbench-")))
    _unpack(source, scratch)
    folders = [marker.parent for marker in sorted(scratch.rglob("format.json"))]
    if not folders:
        raise InputError(f"{source} holds no folder of results")
    return folders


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
