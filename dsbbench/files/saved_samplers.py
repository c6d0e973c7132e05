"""The file of a saved sampler: JSON and plain arrays in an .npz archive. Nothing is pickled."""

import hashlib
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dsbbench.core.atomic_write import write_atomically
from dsbbench.core.errors import InputError, one_line

KIND = "dsbbench sampler"
FORMAT_VERSION = 4
LARGEST_BYTES = 2**31
_ONCE_TOOK_ONE_ROUND = (
    *("ddgs", "pis", "cmcd", "scld", "ddps", "ddps-sequential", "ddps-gaussian"),
    *("flow-matching", "guided"),
)
_DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_sampler(path: Path, content: dict[str, Any]) -> None:
    """Store a tree of dicts, tuples, lists, numeric arrays and plain values, atomically."""
    arrays: list[np.ndarray] = []
    tree = _flatten(content, arrays)
    about = {"kind": KIND, "format": FORMAT_VERSION, "sha256": _digest(tree, arrays), "tree": tree}
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, about=np.frombuffer(json.dumps(about).encode(), np.uint8))
    try:
        write_atomically(path, buffer.getvalue())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None


def read_sampler(path: Path) -> dict[str, Any]:
    """The tree that ``write_sampler`` stored."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(path, archive)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a saved sampler ({one_line(error)})"
        ) from None


def _read(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    def array(name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    if sum(member.file_size for member in archive.infolist()) > LARGEST_BYTES:
        raise InputError(f"{path} holds over {LARGEST_BYTES >> 30} GB, too much for a sampler")
    about = json.loads(array("about").tobytes())
    if about["kind"] != KIND:
        raise ValueError("it holds something else")
    if about["format"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has sampler format {about['format']}, and this dsbbench reads up to format "
            f"{FORMAT_VERSION}; upgrade dsbbench"
        )
    arrays = [array(f"arr_{index}") for index in range(len(archive.namelist()) - 1)]
    if about["sha256"] != _digest(about["tree"], arrays):
        raise ValueError("its checksum does not match")
    return _migrated(dict(_rebuild(about["tree"], arrays)), about["format"])


def _migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:
        # That format did not name the precision of the fit, which its networks' weights show.
        kinds = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(content["state"])}
        content["fit"]["precision"] = "float32" if np.dtype("float32") in kinds else "float64"
    if version <= 3 and content["method"]["name"] in _ONCE_TOOK_ONE_ROUND:
        content["method"]["options"].pop("rounds", None)
    if version <= 3 and content["method"]["name"] == "ddgs-buffer":
        content["state"]["law"] |= {"system": None, "dense": np.True_}
    return content


def _flatten(node: Any, arrays: list[np.ndarray]) -> Any:
    """JSON in which each container is ``{its kind: its items}`` and each array is a number."""
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        if node.dtype.kind in "biuf":
            arrays.append(np.asarray(node))
            return {"array": len(arrays) - 1}
    elif node is None or isinstance(node, bool | int | float | str):
        return node
    elif type(node) is dict and all(isinstance(key, str) for key in node):
        return {"dict": {key: _flatten(each, arrays) for key, each in node.items()}}
    elif type(node) in (tuple, list):
        return {type(node).__name__: [_flatten(each, arrays) for each in node]}
    raise InputError(
        f"cannot save a {type(node).__name__}: a sampler's state must be made of dicts, tuples, "
        "lists, numeric arrays and plain values"
    )


def _rebuild(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, items),) = node.items()
    if kind == "array":
        return arrays[items]
    if kind == "dict":
        return {key: _rebuild(each, arrays) for key, each in dict(items).items()}
    return {"tuple": tuple, "list": list}[kind](_rebuild(each, arrays) for each in items)


def _digest(tree: Any, arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(tree).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
