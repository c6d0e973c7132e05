"""The version of a target or a method: a hash of all the code and data that it rests on."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dsbbench.harness.fingerprints.built_in import built_in_version, version_of_names
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.imported_code import ImportedCode
from dsbbench.harness.fingerprints.live_objects import Structure
from dsbbench.harness.fingerprints.model_data import data_digest
from dsbbench.harness.fingerprints.source_code import plugin_code
from dsbbench.models.target import Target
from dsbbench.registry import Entry, Kind, entry_points
from dsbbench.spec import Spec
from dsbbench.store.currency import USERS

_KINDS: tuple[Kind, ...] = ("target", "method")


def version_of_named(entry: Entry[Any]) -> str:
    spec, kind = entry.spec, _KINDS[not isinstance(entry.value, Target)]
    assert spec is not None
    ours = None if spec.file else built_in_version(kind, spec.name)
    if ours is None:
        return _users_version(users_part(entry), _code_behind(spec), entry.value)
    return USERS + digest(ours, users_part(entry)) if option_files(entry) else ours


def version_of_object(structure: Structure, value: Any) -> str:
    return _users_version(structure.digest, ImportedCode(modules=structure.imported), value)


def editable_files(specs: Iterable[Spec]) -> set[Path]:
    """The source files behind these names that are neither dsbbench's nor installed."""
    return {file for spec in specs for file in _code_behind(spec).own_files}


def option_files(entry: Entry[Any]) -> dict[Path, bytes]:
    """The files that an entry's options name."""
    paths = [each for each in entry.options.values() if isinstance(each, Path) and each.is_file()]
    return {path.resolve(): path.read_bytes() for path in paths}


def users_part(entry: Entry[Any]) -> str:
    """A hash of a plug-in's code and of the files that its options name. Upgrades keep it."""
    file = entry.spec and entry.spec.file
    return digest(file and plugin_code(file), list(option_files(entry).values()))


def _code_behind(spec: Spec) -> ImportedCode:
    if spec.file:
        return ImportedCode(spec.locate(spec.file))
    points = (entry_points(kind).get(spec.name) for kind in _KINDS)
    return ImportedCode(modules=[point.module for point in points if point])


def _users_version(own: str, code: ImportedCode, value: Any) -> str:
    bases = {f"{each.__module__}.{each.__name__}" for each in type(value).__mro__}
    ours = version_of_names(code.ours | {x for x in bases if x.startswith("dsbbench.")})
    data = data_digest(value) if isinstance(value, Target) and not value.vetted else None
    return USERS + digest(own, code.digest, ours, data)
