"""References that ``dsbbench reference`` built for targets that ship none."""

import re
from dataclasses import replace
from pathlib import Path

from dsbbench.harness.fingerprint import digest
from dsbbench.harness.folders import references_folder
from dsbbench.reference import load_reference, unless_lost
from dsbbench.registry import Entry
from dsbbench.target import Target


def reference_path(entry: Entry[Target], user_version: str, observation: int | None) -> Path:
    """The file's name follows from the model's code and data, so an edited model finds none."""
    version = digest(entry.identity, user_version, observation)
    return references_folder() / f"{_stem(entry)}-{version}.npz"


def may_have_built(entry: Entry[Target]) -> bool:
    """A quick look that spares most targets the hashing of their code and data."""
    return any(references_folder().glob(f"{_stem(entry)}-*.npz"))


def built_paths(entry: Entry[Target], user_version: str) -> dict[int | None, Path]:
    """The references that have been built for this very model, by observation."""
    paths = {k: reference_path(entry, user_version, k) for k in entry.value.observation_numbers}
    return {k: path for k, path in paths.items() if path.is_file()}


def _stem(entry: Entry[Target]) -> str:
    return re.sub(r"[^\w-]+", "_", entry.value.name)[:40]


def attach(target: Target, observation: int | None, path: Path) -> None:
    """Use a built reference's draws. What the target knows exactly stands."""
    own = unless_lost(target.reference, observation)
    if own.sample is not None:
        return
    built = load_reference(path, own.modes)
    if own.log_z is not None and own.stored is None:
        built = replace(built, log_z=own.log_z, log_z_se=own.log_z_se)
    target.use_reference(built, observation)
