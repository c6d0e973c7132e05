"""A hash of the definitions in dsbbench that given ones can reach, read from the source.

A definition is a function, a class or a constant at the top of a module. It reaches those that it
names. No module's name enters the hash, so moving a definition changes nothing.
"""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.modules import file_of, find_module
from dsbbench.harness.fingerprints.syntax import bindings_of

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
# The statements that a module runs for their effect stand under this name.
_EFFECTS = "<effects>"


@dataclass(frozen=True)
class Reach:
    """What ``reach_of`` found.

    Attributes:
        names: each definition, as ``module.name``.
        texts: the strings in them, among which are the names of data files.
    """

    digest: str
    names: tuple[str, ...]
    texts: frozenset[str]


@cache
def reach_of(roots: tuple[str, ...], beyond: tuple[str, ...] = ()) -> Reach:
    """From modules or definitions, by their full names, and up to what is ``beyond``.

    That can name a package, a module, a definition or a class's method.
    """
    prefixes = tuple(f"{name}." for name in beyond)
    places: dict[str, int] = {}
    order: list[str] = []

    def numbered(names: Iterable[str]) -> list[int]:
        within = [name for name in names if not f"{name}.".startswith(prefixes)]
        for name in within:
            if name not in places:
                places[name] = len(order)
                order.append(name)
        return [places[name] for name in within]

    numbered(name for root in roots for name in _resolved(root))
    links, texts = [], set()
    for name in order:
        code = _code_of(
            name, tuple(x.rpartition(".")[2] for x in beyond if x.startswith(f"{name}."))
        )
        links.append((code.digest, numbered(code.named)))
        texts |= code.texts
    return Reach(digest(links), tuple(order), frozenset(texts))


class _Module:
    """A module's statements, by the name that each defines, and what its imports bind."""

    def __init__(self, name: str, source: bytes, package: str) -> None:
        tree = ast.parse(source)
        self.name = name
        self.imports: dict[str, list[str]] = defaultdict(list)
        for binding in (each for node in ast.walk(tree) for each in bindings_of(node, package)):
            if binding.meaning not in self.imports[binding.local]:
                self.imports[binding.local].append(binding.meaning)
        self.statements: dict[str, list[ast.stmt]] = defaultdict(list)
        for statement in filter(_acts, tree.body):
            for defined in self._defined_by(statement):
                self.statements[defined].append(statement)

    def _defined_by(self, statement: ast.stmt) -> list[str]:
        if isinstance(statement, _Definition):
            # A decorator such as @rule.defjvp adds this definition to another.
            owners = (_dotted(x) for each in statement.decorator_list for x in ast.walk(each))
            extended = {x[0] for x in owners if len(x) > 1} & self.statements.keys()
            return [statement.name, *sorted(extended)]
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            parts = [each for target in targets for each in getattr(target, "elts", [target])]
            if all(isinstance(each, ast.Name) for each in parts):
                return [each.id for each in parts]
        stored = (x for x in ast.walk(statement) if isinstance(x, ast.Name))
        return [_EFFECTS, *(x.id for x in stored if isinstance(x.ctx, ast.Store))]


@cache
def _module(name: str) -> _Module | None:
    spec = find_module(name) if name.partition(".")[0] == "dsbbench" else None
    file = file_of(spec)
    return _Module(name, file.read_bytes(), spec.parent or "") if spec and file else None


@cache
def _resolved(path: str) -> tuple[str, ...]:
    """The definitions that a dotted name stands for, through any imports: all, for a module."""
    if whole := _module(path):
        return tuple(f"{path}.{name}" for name in whole.statements)
    home, _, name = path.rpartition(".")
    module = _module(home)
    if module is None:
        return _resolved(home) if "." in home else ()
    own = [path] * (name in module.statements)
    imported = (x for x in module.imports.get(name, ()) if x != path)
    return (*own, *(each for meaning in imported for each in _resolved(meaning)))


class _Code:
    """One definition, less its docstrings, its functions' annotations and its errors' words."""

    def __init__(self, module: _Module, name: str, left_out: tuple[str, ...]) -> None:
        self._module, self._left_out = module, left_out
        self.named = [f"{module.name}.{_EFFECTS}"] * (_EFFECTS in module.statements)
        self.texts: set[str] = set()
        self.digest = digest(self._plain(module.statements[name]))

    def _plain(self, node: Any) -> Any:
        if isinstance(node, list):
            kept = (x for x in node if _acts(x) and getattr(x, "name", None) not in self._left_out)
            return list(map(self._plain, kept))
        if not isinstance(node, ast.AST):
            return node
        if isinstance(node, ast.Constant):
            self.texts.update([node.value] if isinstance(node.value, str) else ())
            return ascii(node.value)
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            return ["Raise", self._plain(node.exc.func)]
        if parts := _dotted(node):
            return ["Name", *self._meanings(parts)]
        fields = {
            name: self._plain(value)
            for name, value in sorted(ast.iter_fields(node))
            if name != "returns" and not (name == "annotation" and isinstance(node, ast.arg))
        }
        return [type(node).__name__, {k: v for k, v in fields.items() if v not in (None, [])}]

    def _meanings(self, parts: list[str]) -> Iterator[list[str]]:
        module, (first, *attributes) = self._module, parts
        meanings = [f"{module.name}.{first}"] * (first in module.statements)
        for meaning in [*meanings, *module.imports.get(first, ())] or [first]:
            path = [*meaning.split("."), *attributes]
            if _module(path[0]):
                self.named += _resolved(".".join(path))
                while _module(path[0]) and len(path) > 1:
                    path = [f"{path[0]}.{path[1]}", *path[2:]]
                path[0] = path[0].rpartition(".")[2]
            yield path


@cache
def _code_of(definition: str, left_out: tuple[str, ...]) -> _Code:
    home, _, name = definition.rpartition(".")
    module = _module(home)
    assert module is not None
    return _Code(module, name, left_out)


def _dotted(node: ast.AST) -> list[str]:
    """The parts of a name such as ``a.b.c``, and none for anything else."""
    if isinstance(node, ast.Attribute):
        return [*parts, node.attr] if (parts := _dotted(node.value)) else []
    return [node.id] if isinstance(node, ast.Name) else []


def _acts(node: Any) -> bool:
    if isinstance(node, ast.If) and _dotted(node.test) == ["TYPE_CHECKING"]:
        return False
    is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return not (is_text or isinstance(node, ast.Pass | ast.Import | ast.ImportFrom))
