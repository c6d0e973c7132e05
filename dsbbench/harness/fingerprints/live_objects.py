"""A hash of an object that was passed in, whose source may be in no file."""

import ast
import dis
import hashlib
import inspect
import sys
import textwrap
import types
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.imported_code import is_installed
from dsbbench.harness.fingerprints.named_inputs import inputs_named_in
from dsbbench.harness.fingerprints.source_code import plugin_code

# Filled as a target is used, so they say nothing of what it is.
_CACHES = {
    "_problems",
    "_references",
    "findings",
    "_abc_impl",
    "__dict__",
    "__weakref__",
    "__slotnames__",
}
# A PyMC model holds counters and generators that differ each time. Its traced program is hashed.
_KNOWN_BY_ITS_PROGRAM = {"_traced_model"}
_TIDYING = {"__doc__", "__module__", "__firstlineno__"}
# What a table or a masked array holds beside its numbers.
_LABELS = ("columns", "index", "mask")
_IDLE_INSTRUCTIONS = {"NOP", "EXTENDED_ARG"}


class Structure:
    """The code and values that a live object is made of, the same in every process.

    Attributes:
        own_modules: the user's modules that it draws on, which a worker may be unable to import.
        imported: the modules whose code it runs but does not hold.
    """

    def __init__(self, root: Any) -> None:
        self.own_modules: set[str] = set()
        self.imported: set[str] = set()
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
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
            return (self._seen[id(value)][0],)
        # The value is kept, so that no later one gets its id.
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, list):
            return (tuple(value),)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, dict):
            factory = getattr(value, "default_factory", None)
            return (*value.items(), factory, *_members(value).items())
        if isinstance(value, types.ModuleType):
            self.imported.add(value.__name__)
            own = self._is_own(value.__name__) and getattr(value, "__file__", None)
            is_source = own and Path(own).suffix == ".py" and Path(own).is_file()
            return (plugin_code(Path(str(own))) if is_source else value.__name__,)
        if isinstance(value, types.CodeType):
            steps = dis.get_instructions(value)
            self.imported |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
            return _instructions(value)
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
            parts += _inputs_of(function.__code__)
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
            found = (getattr(value, name, None) for name in _LABELS)
            labels = [np.asarray(x) for x in found if hasattr(x, "__array__")]
            return (array.shape, str(array.dtype), content, *labels)
        return (type(value), getattr(value, "__name__", None), *_state_of(value))

    def _is_own(self, name: str) -> bool:
        file = getattr(sys.modules.get(name), "__file__", None)
        top = name.partition(".")[0]
        installed = file is not None and is_installed(Path(file))
        own = not (installed or top == "dsbbench" or top in sys.stdlib_module_names)
        (self.own_modules if own else self.imported).add(name)
        return own


def _state_of(value: Any) -> tuple[Any, ...]:
    """What pickle would send of it, which covers slots and the contents of a type written in C."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        return (_members(value),)
    if isinstance(recipe, str):
        return (recipe, _members(value))
    _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    parts = state if isinstance(state, tuple) else (state,)
    kept = tuple(_members(value, part) if isinstance(part, dict) else part for part in parts)
    return (arguments, kept, tuple(items or ()), tuple(pairs or ()))


def _members(value: Any, state: dict[str, Any] | None = None) -> dict[str, Any]:
    return {
        name: member
        for name, member in (getattr(value, "__dict__", {}) if state is None else state).items()
        if name not in _CACHES | _TIDYING | _KNOWN_BY_ITS_PROGRAM
        and not isinstance(getattr(type(value), str(name), None), cached_property)
    }


def _instructions(code: types.CodeType) -> tuple[Any, ...]:
    """The bytecode by meaning: a docstring shifts its constants, and line breaks its offsets."""
    bytecode = dis.Bytecode(code)
    steps = [step for step in bytecode if step.opname not in _IDLE_INSTRUCTIONS]
    place = partial(bisect_left, [step.offset for step in steps])
    jumps = {*dis.hasjrel, *dis.hasjabs}

    def meaning(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasconst:
            return code.co_consts[step.arg or 0]
        return place(step.argval) if step.opcode in jumps else (step.argval, step.argrepr)

    handlers = getattr(bytecode, "exception_entries", ())
    guarded = [(place(x.start), place(x.end), place(x.target)) for x in handlers]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return (arguments, *((step.opname, meaning(step)) for step in steps), *guarded)


def _inputs_of(code: types.CodeType) -> list[str]:
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except (OSError, SyntaxError):
        return []
    return sorted(set(inputs_named_in(tree, Path(code.co_filename).parent)))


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
