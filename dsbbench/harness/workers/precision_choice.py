"""Deciding a target's precision, once, and building it in that precision."""

import contextlib
import importlib.util
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from dsbbench.core.errors import InputError, unknown
from dsbbench.core.method import Method
from dsbbench.core.options import parameters_of
from dsbbench.core.precision import computing_in, current_precision, noticing_float64
from dsbbench.harness.fingerprints.model_data import holds_float32
from dsbbench.harness.fingerprints.source_code import plugin_files
from dsbbench.harness.measuring.doubts import warnings_about
from dsbbench.harness.workers.devices import PRECISIONS
from dsbbench.models.checks import check_target
from dsbbench.models.host_calls import HostDensity
from dsbbench.models.survey.findings import findings_of
from dsbbench.models.target import Target
from dsbbench.plugins import afresh, forget
from dsbbench.registry import Entry, entry_points, load_registered, resolve_method, resolve_target
from dsbbench.spec import Spec

T = TypeVar("T")

# Each costs a compilation. Later observations are surveyed as their cells are planned.
_OBSERVATIONS_THAT_DECIDE = 3


def settled_target(given: Any, asked: str, usual: str | None = None) -> Entry[Target]:
    """The target, checked and in the precision that every call of it will have.

    Args:
        asked: a precision, or ``"auto"``.
        usual: what a built-in target gets under ``"auto"``. The default is JAX's present setting.
    """
    if asked not in PRECISIONS:
        raise unknown("precision", str(asked), PRECISIONS)
    given = Spec.parse(given) if isinstance(given, str) else given
    free = asked == "auto"
    if _is_built_in(given):
        precision = (usual or current_precision()) if free else asked
        with computing_in(precision):
            entry = _in_precision(resolve_target(given), precision)
        entry.value.vetted = True
        return entry
    if isinstance(given, Target):
        return _settled_object(resolve_target(given), asked)
    files = _files_of(given)
    if (current_precision() if free else asked) == "float64":
        return _examined(_built_in_float64(given, files))
    with computing_in("float32"):
        first, wants_float64 = _built_in_float32(lambda: resolve_target(given), files, free)
    if first is None or (free and (wants_float64 or first.value.precision == "float64")):
        return _examined(_built_in_float64(given, files), "it asks for float64")
    if not isinstance(given, Spec):
        return _settled_object(first, asked)
    entry = _examined(_in_precision(first, "float32"))
    if free and (reason := _need_of_float64(entry.value)):
        # A model that holds its own float32 may fail in float64. It is then refused.
        with contextlib.suppress(InputError):
            return _examined(_built_in_float64(given, files), reason)
    return entry


def contained_method(given: Any) -> tuple[Entry[Method], bool]:
    """The method, built in the present precision, and whether it asked for float64 in vain."""
    given = Spec.parse(given) if isinstance(given, str) else given
    files = plugin_files(given.locate(given.file)) if _names_a_file(given) else {}
    with computing_in(current_precision()):
        entry, wants_float64 = _built_in_float32(lambda: resolve_method(given), files, False)
    assert entry is not None
    return entry, wants_float64


def remarks_on(entry: Entry[Target], warnings: bool = True) -> list[str]:
    """Lines for the terminal: why the target has float64, and what its survey warns of."""
    target = entry.value
    reason = target.precision_reason
    lines = [f"{entry.label} runs in float64 precision, since {reason}."] if reason else []
    for found in target.findings.values() if warnings else ():
        lines += [f"Warning: {entry.label}: {text}." for text in warnings_about(target, found)]
    return list(dict.fromkeys(lines))


def _settled_object(entry: Entry[Target], asked: str) -> Entry[Target]:
    """An object cannot be made again, so it gets float64 only if float32 has rounded none of it."""
    if asked != "auto":
        return _examined(_in_precision(entry, asked))
    entry = _examined(entry)
    if reason := _need_of_float64(entry.value):
        with contextlib.suppress(InputError):
            twin = _examined(_in_precision(entry, "float64"), reason)
            with twin.value.computing():
                # The host's arrays have lost nothing.
                if twin.value.counted or not holds_float32(twin.value):
                    return twin
    return entry


def _built_in_float32(
    build: Callable[[], T], files: Collection[Path], may_retry: bool
) -> tuple[T | None, bool]:
    """What it builds, and whether it asked for float64, without which it may have failed."""
    try:
        with noticing_float64() as request:
            built = build()
        return built, request.made
    except InputError:
        if not (request.made and may_retry):
            raise
        return None, True
    finally:
        if request.made:
            # Only by running again would these files ask again, for another model.
            forget(files)


def _built_in_float64(given: Any, files: Collection[Path]) -> Entry[Target]:
    # Modules that this process ran in float32 hold data that float32 has rounded, or drawn.
    with afresh(files), computing_in("float64"):
        return _in_precision(resolve_target(given), "float64")


def _in_precision(entry: Entry[Target], precision: str) -> Entry[Target]:
    return replace(entry, value=entry.value.in_precision(precision))


def _examined(entry: Entry[Target], reason: str = "") -> Entry[Target]:
    target = entry.value
    target.precision_reason = reason or target.precision_reason
    with target.computing():
        if target.family == "user":
            check_target(target)
        for track in target.tracks:
            for observation in target.observation_numbers[:_OBSERVATIONS_THAT_DECIDE]:
                findings_of(target, track, observation)
    return entry


def _need_of_float64(target: Target) -> str:
    if target.precision == "float64":
        return ""
    density = getattr(target, "_log_density", None) or getattr(target, "log_likelihood", None)
    if isinstance(density, HostDensity):
        tensors = getattr(density.density, "tensors", None)
        if tensors is None or tensors.dtype == "float64":
            return "its density is computed in float64"
    troubles = (each.unresolved or each.improper for each in target.findings.values())
    return next((f"in float32 {trouble}" for trouble in troubles if trouble), "")


def _is_built_in(given: Any) -> bool:
    """Whether it is one of ours, on our own data."""
    if not isinstance(given, Spec):
        return isinstance(given, Target) and given.vetted
    point = None if given.file else entry_points("target").get(given.name)
    if point is None or not point.module.startswith("dsbbench."):
        return False
    options = parameters_of(load_registered("target", given.name)).values()
    return not any(each.kind is Path for each in options)


def _names_a_file(given: Any) -> bool:
    return isinstance(given, Spec) and given.file is not None


def _files_of(given: Any) -> Collection[Path]:
    """The files to run again, to have the model in another precision."""
    if _names_a_file(given):
        return plugin_files(given.locate(given.file))
    point = entry_points("target").get(given.name) if isinstance(given, Spec) else None
    if point is None or point.module.startswith("dsbbench."):
        return ()
    # Finding a module runs the packages above it.
    with contextlib.suppress(ImportError), computing_in(current_precision()):
        found = importlib.util.find_spec(point.module)
        return {Path(found.origin).resolve()} if found and found.origin else ()
    return ()
