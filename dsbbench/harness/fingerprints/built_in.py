"""The versions of dsbbench's own targets, methods and measuring code. None of it is imported."""

from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.modules import folders_of
from dsbbench.harness.fingerprints.reach import Reach, reach_of
from dsbbench.store.currency import USERS

# The code between a method and its numbers.
_MEASURING = tuple(
    f"dsbbench.harness.measuring.{name}"
    for name in ("trial", "summaries", "floors", "upper_bound", "calibration", "time_budget")
)
# Code that a cell names, but that none runs.
_NEVER_RUN = tuple(
    f"dsbbench.{name}"
    for name in (
        *("core.draws.Draws.to_arviz", "core.draws.Draws.to_frame"),
        *("core.atomic_write", "core.reference.save_reference"),
        *("targets.references.agreement", "targets.references.moves"),
        *("targets.references.particles", "targets.references.rejection"),
        "targets.references.unimodal",
    )
)
# Code that runs only for models and methods from outside JAX, or from outside dsbbench.
_FOR_GUESTS = tuple(
    f"dsbbench.{name}"
    for name in (
        *("core.views", "core.torch_arrays", "models.host_calls", "models.survey"),
        *("models.scipy_laws", "models.torch_laws", "models.unit_cube"),
    )
)


def measuring_reach(guests: bool) -> Reach:
    """``guests`` says that the target or the method is not dsbbench's own work in JAX."""
    if not guests:
        return reach_of(_MEASURING, _NEVER_RUN + _FOR_GUESTS)
    adapters = ("target_kinds", "numpy_models", "numpyro_models", "pymc_models", "torch_models")
    return reach_of((*_MEASURING, *(f"dsbbench.models.{x}" for x in adapters)), _NEVER_RUN)


def built_in_reach(kind: str, name: str) -> Reach | None:
    root = _roots(kind).get(name)
    return None if root is None else reach_of((root,), _NEVER_RUN + _FOR_GUESTS)


def version_of_names(names: set[str]) -> str:
    """Of whatever a user's code names in dsbbench."""
    return reach_of(tuple(sorted(names)), _NEVER_RUN).digest


@cache
def built_in_version(kind: str, name: str) -> str | None:
    """Of a target's or method's code and data files. It is None if dsbbench has no such name."""
    reach = built_in_reach(kind, name)
    if reach is None:
        return None
    tables = sorted(
        x for folder in folders_of("dsbbench.targets") for x in Path(folder).glob("data/*.csv*")
    )
    named = [x for x in tables if kind == "target" and {x.name, x.stem} & reach.texts]
    return digest(reach.digest, [x.read_bytes().replace(b"\r\n", b"\n") for x in named])


def is_outdated(row: Mapping[str, Any]) -> bool:
    """Whether a cell came from other code than this dsbbench has. A user's code is not judged."""
    for kind in ("target", "method"):
        version = row.get(f"{kind}_version") or ""
        now = built_in_version(kind, row[kind].partition(":")[0])
        if now not in (None, version) and not version.startswith(USERS):
            return True
    return all(row.get("measuring_version") != measuring_reach(x).digest for x in (False, True))


@cache
def _roots(kind: str) -> dict[str, str]:
    points = metadata.entry_points(group=f"dsbbench.{kind}s")
    return {x.name: f"{x.module}.{x.attr}" for x in points if x.module.startswith("dsbbench.")}
