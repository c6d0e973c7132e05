"""References that ``dsbbench reference`` built for targets that ship none.

A file's name follows from the model's code, so an edited model finds none. The model's data may
come from anywhere, so a witness is kept beside the file: the log density at a few of its draws.
"""

import contextlib
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError
from dsbbench.core.reference import load_reference, unless_lost
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.versions import users_part
from dsbbench.harness.storage.folders import references_folder
from dsbbench.harness.storage.release_1_references import built_by_release_1
from dsbbench.models.target import Target
from dsbbench.registry import Entry

Witness = dict[str, list[Any]]

_WITNESS_POINTS = 8
# The model may now run in float32. A smaller change than this moves log Z by less than this too.
_ROUNDING: Any = {"atol": 5e-3, "rtol": 2e-6}


def keep(entry: Entry[Target], observation: int | None, built: Path) -> Path:
    """Copy a reference to where later runs of this model find it, and say where that is."""
    return _store(entry, observation, built, _witness(entry.value, observation, built))


def built_paths(entry: Entry[Target]) -> dict[int | None, Path]:
    """The references that have been built for this very model, by observation."""
    target, folder, stem = entry.value, references_folder(), _stem(entry)
    if entry.spec is None or not any(folder.glob(f"{stem}-*.npz")):
        return {}
    found = {}
    for k in target.observation_numbers:
        for path in sorted(folder.glob(f"{_prefix(entry, k)}-*.npz")):
            if _agrees(target, k, _read_witness(path)):
                found[k] = path
    missing = [k for k in target.observation_numbers if k not in found]
    with built_by_release_1(entry, stem, missing) as (model, paths):
        witnesses = {k: _witness(model, k, path) for k, path in paths.items()}
    for k, witness in witnesses.items():
        if _agrees(target, k, witness):
            found[k] = paths[k]
            # Under its present name it outlives a comment added to the model's file.
            with contextlib.suppress(OSError):
                _store(entry, k, paths[k], witness)
    return found


def attach(target: Target, observation: int | None, path: Path) -> None:
    """Use a built reference's draws. What the target knows exactly stands."""
    own = unless_lost(target.reference, observation)
    if own.sample is not None:
        return
    built = load_reference(path, own.modes, own.features)
    if own.log_z is not None and own.stored is None:
        built = replace(built, log_z=own.log_z, log_z_se=own.log_z_se)
    target.use_reference(built, observation)


def _stem(entry: Entry[Target]) -> str:
    return re.sub(r"[^\w-]+", "_", entry.value.name)[:40]


def _prefix(entry: Entry[Target], observation: int | None) -> str:
    return f"{_stem(entry)}-{digest(entry.identity, users_part(entry), observation)}"


def _store(entry: Entry[Target], observation: int | None, built: Path, witness: Witness) -> Path:
    """It replaces any for the same data, and leaves those for other data."""
    folder, prefix = references_folder(), _prefix(entry, observation)
    earlier = sorted(folder.glob(f"{prefix}-*.npz"))
    path = folder / f"{prefix}-{digest(witness)}.npz"
    write_atomically(path.with_suffix(".json"), json.dumps(witness))
    write_atomically(path, built.read_bytes())
    for other in earlier:
        if other != path and _agrees(entry.value, observation, _read_witness(other)):
            other.unlink()
            other.with_suffix(".json").unlink()
    return path


def _witness(target: Target, observation: int | None, built: Path) -> Witness:
    draws = load_reference(built).draws
    points = draws[:: max(len(draws) // _WITNESS_POINTS, 1)][:_WITNESS_POINTS]
    # Points that float32 holds exactly, unless that would move them by much of their spread.
    rounded = points.astype(np.float32).astype(float)
    points = np.where(np.abs(rounded - points) < 1e-3 * draws.std(axis=0), rounded, points)
    return {"points": points.tolist(), "values": _heights(target, observation, points).tolist()}


def _read_witness(reference: Path) -> Witness | None:
    try:
        witness = json.loads(reference.with_suffix(".json").read_bytes())
        return {"points": list(witness["points"]), "values": list(witness["values"])}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _agrees(target: Target, observation: int | None, witness: Witness | None) -> bool:
    if witness is None:
        return False
    try:
        values = _heights(target, observation, np.array(witness["points"], float))
    except InputError:
        # Other data can give a model another number of parameters.
        return False
    return bool(np.allclose(values, witness["values"], equal_nan=True, **_ROUNDING))


def _heights(target: Target, observation: int | None, points: np.ndarray) -> np.ndarray:
    if "density" not in target.tracks:
        return np.zeros(len(points))
    return np.asarray(target.numpy.log_density(points, observation), float)
