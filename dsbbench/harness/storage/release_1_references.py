"""Finding the references that release 0.1.0 built, by the names that it gave them.

Such a name hashes the bytes of the model's files, and the arrays that JAX met as it traced the
density, loaded in float64, through that release's map to a box. None of this may change.
"""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.support import Box
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.source_code import plugin_files
from dsbbench.harness.storage.folders import references_folder
from dsbbench.models.target import Target
from dsbbench.plugins import afresh
from dsbbench.registry import Entry, resolve_target


@contextmanager
def built_by_release_1(
    entry: Entry[Target], stem: str, observations: list[int | None]
) -> Iterator[tuple[Target, dict[int | None, Path]]]:
    """The model as that release loaded it, for use in this context alone, and its references."""
    folder, spec = references_folder(), entry.spec
    named = re.compile(re.escape(stem) + r"-[0-9a-f]{16}\.npz")
    if (
        spec is None
        or not observations
        or not any(named.fullmatch(x.name) for x in folder.iterdir())
    ):
        yield entry.value, {}
        return
    files = plugin_files(spec.file) if spec.file else {}
    with afresh(files), jax.enable_x64(True):
        target = resolve_target(spec).value
        for path in entry.options.values():
            if isinstance(path, Path) and path.is_file():
                files[path.resolve()] = path.read_bytes()
        made_of: list[Any] = sorted((path.name, content) for path, content in files.items())
        version = digest([*made_of, _arrays_behind(target)] if spec.file else made_of)
        paths = {
            k: folder / f"{stem}-{digest(entry.identity, version, k)}.npz" for k in observations
        }
        yield target, {k: path for k, path in paths.items() if path.is_file()}


def _arrays_behind(target: Any) -> str:
    arrays = [getattr(target, "observations", None)]
    if "density" in target.tracks and not target.counted:
        density = target._log_joint(1) if "simulator" in target.tracks else target._log_density
        support = _Box(target.support) if isinstance(target.support, Box) else target.support
        point = jax.ShapeDtypeStruct((target.support.free_dim,), "float32")
        program = jax.make_jaxpr(lambda z: (density(support.constrain(z)), support.log_jacobian(z)))
        arrays += program(point).consts
    return _hashed(arrays)


def _hashed(arrays: list[Any]) -> str:
    """That release's walk through a list of arrays, which went from the end."""
    text, seen = "listtuple", set()
    for array in reversed(arrays):
        text += type(array).__qualname__ + "None" * (array is None)
        if array is not None and id(array) not in seen:
            seen.add(id(array))
            values = np.asarray(array)
            sizes = "".join(f"int{n}" for n in reversed((values.ndim, *values.shape)))
            text += f"str{digest(values.tobytes())!r}tuple{sizes}"
    return hashlib.sha256(f"{text}int{len(arrays)}".encode()).hexdigest()[:16]


class _Box:
    """It meets the same arrays, in the same order, as that release's map."""

    def __init__(self, box: Box) -> None:
        below, above = np.isfinite(box.lower), np.isfinite(box.upper)
        self.interval, self.half_line = below & above, below ^ above
        self.origin = np.where(below, box.lower, np.where(above, box.upper, 0.0))
        self.width = np.where(self.interval, box.upper - box.lower, np.where(above, -1.0, 1.0))

    def constrain(self, z: Array) -> Array:
        unit = z
        if self.half_line.any():
            unit = jnp.where(self.half_line, jnp.where(self.half_line, z, 0), unit)
        if self.interval.any():
            unit = jnp.where(self.interval, z, unit)
        return z if unit is z else self.origin + self.width * unit

    def log_jacobian(self, z: Array) -> list[Array]:
        terms = [jnp.where(self.half_line, z, 0)] if self.half_line.any() else []
        if self.interval.any():
            terms.append(jnp.where(self.interval, np.log(np.abs(self.width)) - z, 0))
        return terms
