"""Hashes that change when code or data does, so that only its own cells go stale."""

import ast
import hashlib
import importlib.util
import json
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

# Filled as a target is used, so they say nothing of what it is.
_CACHES = {"_problems", "_references", "_abc_impl", "__dict__", "__weakref__", "__slotnames__"}
_LIBRARY_FOLDERS = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


def digest(*parts: Any) -> str:
    """A short hash of JSON values and bytes."""
    text = json.dumps(parts, sort_keys=True, default=lambda raw: hashlib.sha256(raw).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def package_code(*modules: str) -> str:
    """A hash of these modules and of all that they import from their own packages."""
    packages = {name.partition(".")[0] for name in modules}
    sources: dict[str, bytes] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        # The top module only names the public interface: through it, all would depend on all.
        if name in sources or name == "dsbbench" or name.partition(".")[0] not in packages:
            continue
        sources[name], imports = _read_module(name)
        waiting += imports
    return digest({name: source for name, source in sources.items() if source})


@cache
def _read_module(name: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's source and what it imports, found without running anything."""
    top, *rest = name.split(".")
    spec = importlib.util.find_spec(top) if top != "__main__" else None
    for depth in range(len(rest)):
        if spec is None or spec.submodule_search_locations is None:
            return b"", ()
        child = ".".join([top, *rest[: depth + 1]])
        places = list(
            getattr(sys.modules.get(spec.name), "__path__", spec.submodule_search_locations)
        )
        spec = next(filter(None, (f.find_spec(child, places) for f in sys.meta_path)), None)
    if spec is None or not (spec.origin or "").endswith(".py"):
        return b"", ()
    source = Path(spec.origin or "").read_bytes().replace(b"\r\n", b"\n")
    return source, tuple(_imports(source, spec.parent or ""))


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Every name that an import statement could mean as a module."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = (
                package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            )
            base = ".".join(filter(None, [*parents, node.module]))
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


def plugin_files(file: Path) -> dict[Path, bytes]:
    """A plug-in's file and the files in or under its folder that it imports."""
    root = file.resolve().parent
    found: dict[Path, bytes] = {}
    waiting = [file.resolve()]
    while waiting:
        path = waiting.pop()
        if path in found or not path.is_file():
            continue
        found[path] = path.read_bytes()
        try:
            names = list(_imports(found[path], ".".join(path.parent.relative_to(root).parts)))
        except SyntaxError:
            continue
        for parts in (name.split(".") for name in names if name.partition(".")[0] != "dsbbench"):
            for end in range(1, len(parts) + 1):
                stem = root.joinpath(*parts[:end])
                waiting += [Path(f"{stem}.py"), stem / "__init__.py"] if stem != root else []
    return found


class Structure:
    """The code and values that a live object is made of, the same in every process.

    Attributes:
        own_modules: the user's modules that it draws on, which a worker may be unable to import.
        library_modules: the installed modules whose functions and classes it holds.
    """

    def __init__(self, root: Any) -> None:
        self.own_modules: set[str] = set()
        self.library_modules: set[str] = set()
        self._hash = hashlib.sha256()
        self._seen: dict[int, Any] = {}
        waiting = [root]
        while waiting:
            waiting += self._visit(waiting.pop())
        self.digest = self._hash.hexdigest()[:16]

    def _visit(self, value: Any) -> Iterable[Any]:
        """Hash what is the value's own, and return its parts."""
        self._hash.update(type(value).__qualname__.encode())
        if value is None or isinstance(value, str | bytes | int | float | complex | Path | range):
            self._hash.update(repr(value).encode())
            return ()
        if isinstance(value, tuple):
            return (len(value), *value)
        if id(value) in self._seen:
            return ()
        self._seen[id(value)] = value
        if isinstance(value, list):
            return (tuple(value),)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, dict):
            return tuple(value.items())
        if isinstance(value, types.ModuleType):
            own = self._is_own(value.__name__) and getattr(value, "__file__", None)
            return (value.__name__, own and Path(own).is_file() and Path(own).read_bytes())
        if isinstance(value, types.CodeType):
            return (value.co_code, value.co_consts, value.co_names)
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            own = self._is_own(value.__module__)
            return (value.__qualname__, *((value.__bases__, _members(value)) if own else ()))
        return self._instance_parts(value)

    def _function_parts(self, function: types.FunctionType) -> Iterable[Any]:
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        parts = [function.__qualname__, function.__defaults__, function.__kwdefaults__, *cells]
        if self._is_own(function.__globals__.get("__name__", "")):
            used = sorted(_names_in(function.__code__) & function.__globals__.keys())
            parts += [function.__code__, *(function.__globals__[name] for name in used)]
        return parts

    def _instance_parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, types.MethodType):
            return (value.__func__, value.__self__)
        if isinstance(value, partial):
            return (value.func, value.args, value.keywords)
        if isinstance(value, property):
            return (value.fget,)
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in _members(value):
            return (value.__wrapped__,)
        if hasattr(type(value), "__array__"):
            array = _as_numpy(value)
            content = tuple(array.ravel()) if array.dtype == object else digest(array.tobytes())
            return (array.shape, content)
        return (type(value), getattr(value, "__name__", None), _members(value))

    def _is_own(self, name: str) -> bool:
        file = getattr(sys.modules.get(name), "__file__", None)
        top = name.partition(".")[0]
        installed = file is not None and (
            "site-packages" in Path(file).parts
            or any(Path(file).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)
        )
        own = not (installed or top == "dsbbench" or top in sys.stdlib_module_names)
        (self.own_modules if own else self.library_modules).add(name)
        return own


def _members(value: Any) -> dict[str, Any]:
    return {
        name: member
        for name, member in getattr(value, "__dict__", {}).items()
        if name not in _CACHES
        and name != "__firstlineno__"
        and not isinstance(getattr(type(value), name, None), cached_property)
    }


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _as_numpy(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):
        return np.asarray(value.detach().cpu())
    # A typed JAX key refuses to be an array, and prints its data instead.
    return np.asarray(repr(value) if "key<" in str(getattr(value, "dtype", "")) else value)
