"""A target or method packed for a worker that may share no files with the caller."""

import atexit
import pickle
import shutil
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from dsbbench.checks import check_target
from dsbbench.errors import InputError, one_line
from dsbbench.harness.fingerprint import Structure, digest, package_code, plugin_files
from dsbbench.harness.user_references import attach, built_paths, may_have_built
from dsbbench.registry import Entry, Kind, entry_points, resolve_method, resolve_target
from dsbbench.spec import Spec
from dsbbench.target import Target


@dataclass(frozen=True)
class Contents:
    """What an entry is made of, beyond installed code.

    Attributes:
        files: its plug-in files and the files that its options name.
        user_version: a hash of those, or of a live object. Upgrading dsbbench leaves it alone.
        version: a hash of that and of the installed code behind it.
    """

    files: dict[Path, bytes]
    own_modules: set[str]
    user_version: str
    version: str


def contents_of(entry: Entry[Any]) -> Contents:
    spec, own_modules = entry.spec, set()
    files = plugin_files(spec.file) if spec and spec.file else {}
    for path in entry.options.values():
        if isinstance(path, Path) and path.is_file():
            files[path.resolve()] = path.read_bytes()
    made_of: list[Any] = sorted((path.name, content) for path, content in files.items())
    modules = {each.__module__ for each in type(entry.value).__mro__}
    if spec is None:
        structure = Structure(entry.value)
        made_of.append(structure.digest)
        own_modules, modules = structure.own_modules, structure.library_modules
    elif spec.file and isinstance(entry.value, Target):
        made_of.append(_data_behind(entry.value))
    modules = {name for name in modules if name.startswith("dsbbench.")}
    if spec and not spec.file:
        kind: Kind = "target" if isinstance(entry.value, Target) else "method"
        modules.add(entry_points(kind)[spec.name].module)
    user_version = digest(made_of)
    version = digest(user_version, package_code(*sorted(modules)))
    return Contents(files, own_modules, user_version, version)


def open_target(given: Any) -> Entry[Target]:
    """Build a target, check it if it is a user's, and attach any references built for it."""
    entry = resolve_target(given)
    if entry.value.family == "user":
        check_target(entry.value)
    if may_have_built(entry):
        for observation, path in built_paths(entry, contents_of(entry).user_version).items():
            attach(entry.value, observation, path)
    return entry


def _data_behind(target: Target) -> str:
    """A hash of the arrays that a plug-in's model holds, which it may have read from any file."""
    arrays = [getattr(target, "observations", None)]
    if "density" in target.tracks and not target.counted:
        problem: Any = target.problem("density")
        point = jax.ShapeDtypeStruct((problem.dim,), "float32")
        arrays += jax.make_jaxpr(problem.log_density)(point).consts
    return Structure(arrays).digest


@dataclass(frozen=True, eq=False)
class Parcel:
    """Enough to build an entry again in another process, with the code that was planned."""

    is_target: bool
    label: str
    identity: str
    version: str
    source: Spec | bytes
    files: dict[Path, bytes]
    path_options: dict[str, Path]
    references: dict[int | None, bytes]

    @classmethod
    def of(cls, entry: Entry[Any]) -> "Parcel":
        spec, contents = entry.spec, contents_of(entry)
        paths = {k: v.resolve() for k, v in entry.options.items() if isinstance(v, Path)}
        if spec is None:
            source: Spec | bytes = _pickled(entry, contents.own_modules)
        else:
            source = replace(spec, file=spec.file and spec.file.resolve())
        is_target = isinstance(entry.value, Target)
        names = (entry.label, entry.identity, contents.version)
        built = built_paths(entry, contents.user_version) if is_target else {}
        references = {k: path.read_bytes() for k, path in built.items()}
        return cls(is_target, *names, source, contents.files, paths, references)

    def open(self) -> Entry[Any]:
        if isinstance(self.source, bytes):
            given = pickle.loads(self.source)
        else:
            place = self._unpack()
            paths = {key: str(place.get(path, path)) for key, path in self.path_options.items()}
            file = self.source.file and place[self.source.file]
            given = Spec(self.source.name, self.source.options | paths, file)
        entry: Entry[Any] = resolve_target(given) if self.is_target else resolve_method(given)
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
            copies[path] = _scratch().joinpath(self.version, *path.parts[1:])
            copies[path].parent.mkdir(parents=True, exist_ok=True)
            copies[path].write_bytes(content)
        return copies


@cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="dsbbench-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _pickled(entry: Entry[Any], own_modules: set[str]) -> bytes:
    """Pickles pass only from a caller to its own workers. None is ever stored."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in own_modules - already if name in sys.modules]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(entry.value))
    except Exception as error:
        raise InputError(
            f"{entry.label} cannot be sent to a worker process ({one_line(error)}); "
            "define it in a file and name it as file.py::object"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
