"""A target or method packed for a worker that may share no files with the caller."""

import atexit
import io
import pickle
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from dsbbench.core.errors import InputError, one_line
from dsbbench.core.precision import current_precision
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.live_objects import Structure
from dsbbench.harness.fingerprints.source_code import plugin_files
from dsbbench.harness.fingerprints.versions import option_files, version_of_named, version_of_object
from dsbbench.harness.storage.user_references import attach, built_paths
from dsbbench.harness.workers.precision_choice import settled_target
from dsbbench.models.target import Target
from dsbbench.registry import Entry, resolve_method, resolve_target
from dsbbench.spec import Spec

_DECIDED = ("precision_reason", "vetted", "findings")


def open_target(given: Any, precision: str = "auto", usual: str | None = None) -> Entry[Target]:
    """Build a target as ``settled_target`` does, and attach any references built for it."""
    if isinstance(given, Entry):
        return given
    entry = settled_target(given, precision, usual)
    entry.value.precision_is_forced = precision != "auto"
    with entry.value.computing():
        for observation, path in built_paths(entry).items():
            attach(entry.value, observation, path)
    return entry


@dataclass(frozen=True, eq=False)
class Parcel:
    """Enough to build an entry again in another process, with the code that was planned.

    Attributes:
        decided: what planning found out about a target, as values of its attributes.
    """

    is_target: bool
    label: str
    identity: str
    version: str
    source: Spec | bytes
    files: dict[Path, bytes]
    path_options: dict[str, Path]
    references: dict[int | None, bytes]
    decided: dict[str, Any]

    @classmethod
    def of(cls, entry: Entry[Any]) -> "Parcel":
        spec = entry.spec
        paths = {k: v.resolve() for k, v in entry.options.items() if isinstance(v, Path)}
        files = (plugin_files(spec.file) if spec and spec.file else {}) | option_files(entry)
        if spec is None:
            structure = Structure(entry.value)
            with _by_value(entry, structure.own_modules):
                pickled = bytes(cloudpickle.dumps(entry.value))
                # A target is tried out, which must not advance the caller's own generators.
                copy = _copied(entry.value)
            version = version_of_object(structure, copy)
        else:
            spec = replace(spec, file=spec.file and spec.file.resolve())
            version = version_of_named(entry)
        source = spec or pickled
        is_target = isinstance(entry.value, Target)
        names = (entry.label, entry.identity, version)
        built = built_paths(entry) if is_target else {}
        references = {k: path.read_bytes() for k, path in built.items()}
        decided = {name: getattr(entry.value, name) for name in _DECIDED if is_target}
        return cls(is_target, *names, source, files, paths, references, decided)

    def open(self) -> Entry[Any]:
        if isinstance(self.source, bytes):
            given = pickle.loads(self.source)
        else:
            place = self._unpack()
            paths = {key: str(place.get(path, path)) for key, path in self.path_options.items()}
            file = self.source.file and place[self.source.file]
            given = Spec(self.source.name, self.source.options | paths, file)
        entry: Entry[Any] = resolve_target(given) if self.is_target else resolve_method(given)
        if self.is_target:
            entry = replace(entry, value=entry.value.in_precision(current_precision()))
            vars(entry.value).update(self.decided)
        for observation, content in self.references.items():
            path = _scratch() / f"{digest(content)}.npz"
            path.write_bytes(content)
            attach(entry.value, observation, path)
        return replace(entry, label=self.label, identity=self.identity)

    def _unpack(self) -> dict[Path, Path]:
        """Where each file is: in its own place if all are there unchanged, else in a copy."""
        if all(path.is_file() and path.read_bytes() == data for path, data in self.files.items()):
            return {path: path for path in self.files}
        copies = {}
        for path, content in self.files.items():
            copies[path] = _scratch().joinpath(digest(list(self.files.values())), *path.parts[1:])
            copies[path].parent.mkdir(parents=True, exist_ok=True)
            copies[path].write_bytes(content)
        return copies


@cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="dsbbench-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _copied(value: Any) -> Any:
    """A copy, closures and all. Its classes are the same ones, which unpickling would rewrite."""
    classes: dict[int, type] = {}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            return id(classes.setdefault(id(each), each)) if isinstance(each, type) else None

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: int) -> type:
            return classes[key]

    Packer(buffer := io.BytesIO()).dump(value)
    return Unpacker(io.BytesIO(buffer.getvalue())).load()


@contextmanager
def _by_value(entry: Entry[Any], own_modules: set[str]) -> Iterator[None]:
    """Pickles pass only from a caller to its own workers. None is ever stored."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in own_modules - already if name in sys.modules]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        yield
    except Exception as error:
        raise InputError(
            f"{entry.label} cannot be sent to a worker process ({one_line(error)}); "
            "define it in a file and name it as file.py::object"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
