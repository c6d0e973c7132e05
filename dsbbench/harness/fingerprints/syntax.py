"""A module's code, less all that tidying can change: comments, docstrings, layout and addresses."""

import ast
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from dsbbench.harness.fingerprints.digest import digest


class Shape(NamedTuple):
    """What a module does, with a numbered blank wherever it names another module of its own.

    Attributes:
        blanks: the modules that fill the blanks, in order.
        imported: every module of its own that it imports, whether or not it then names it.
    """

    digest: str
    blanks: tuple[str, ...]
    imported: frozenset[str]


EMPTY = digest([])


def shape_of(source: bytes, package: str, is_own: Callable[[str], bool]) -> Shape:
    """``package`` anchors relative imports, and ``is_own`` tells which names are such modules."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        # Only an import that is never reached can name such a file.
        return Shape(digest(source), (), frozenset())
    reader = _Reader(tree, package, is_own)
    return Shape(digest(reader.plain(tree.body)), tuple(reader.blanks), reader.imported)


def imported_names(tree: ast.AST, package: str) -> Iterator[str]:
    """Every name that the imports could mean as a module, with the packages above each."""
    for node in ast.walk(tree):
        for binding in bindings_of(node, package):
            parts = binding.path.split(".")
            yield from (".".join(parts[:end]) for end in range(1, len(parts) + 1))


class Binding(NamedTuple):
    """One imported name: ``local`` stands for ``meaning``, once ``path`` has been loaded."""

    local: str
    meaning: str
    path: str


def bindings_of(node: ast.AST, package: str) -> Iterator[Binding]:
    if isinstance(node, ast.Import):
        for alias in node.names:
            meaning = alias.name if alias.asname else alias.name.partition(".")[0]
            yield Binding(alias.asname or meaning, meaning, alias.name)
    elif isinstance(node, ast.ImportFrom):
        parents = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
        for alias in node.names:
            path = ".".join(filter(None, [*parents, node.module, alias.name]))
            yield Binding(alias.asname or alias.name, path, path)


class _Reader:
    def __init__(self, tree: ast.Module, package: str, is_own: Callable[[str], bool]) -> None:
        self.blanks: dict[str, int] = {}
        nodes = list(ast.walk(tree))
        imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
        names = (name for node in imports for name in imported_names(node, package))
        self.imported = frozenset(filter(is_own, names))
        self._package = package
        self._reads_docstrings = any(
            "__doc__" in (getattr(node, "id", None), getattr(node, "attr", None)) for node in nodes
        )
        meanings: dict[str, set[str]] = {}
        for node in nodes:
            for binding in bindings_of(node, package):
                meanings.setdefault(binding.local, set()).add(binding.meaning)
            # A name that is also assigned to need not be the module wherever it appears.
            for name in _assigned(node):
                meanings.setdefault(name, set()).add("")
        self._modules = {
            local: meaning
            for local, (meaning, *others) in meanings.items()
            if not others and meaning in self.imported
        }

    def plain(self, node: Any) -> Any:
        """The node as JSON values, the same under every version of Python."""
        if isinstance(node, list):
            return list(self._sequence(node))
        if not isinstance(node, ast.AST):
            return node
        if module := self._module_named_by(node):
            return self._blank(module)
        if isinstance(node, ast.Constant):
            return ["Constant", ascii(node.value)]
        fields = {name: self.plain(value) for name, value in sorted(ast.iter_fields(node))}
        return [type(node).__name__, {k: v for k, v in fields.items() if v not in (None, [])}]

    def _sequence(self, nodes: list[Any]) -> Iterator[Any]:
        for imports, run in groupby(filter(self._acts, nodes), _is_import_by_name):
            if not imports:
                yield from map(self.plain, run)
                continue
            # The sort is stable, so of two imports of one name the later still wins.
            bindings = [each for node in run for each in bindings_of(node, self._package)]
            for binding in sorted(bindings, key=lambda each: each.local):
                if binding.local not in self._modules:
                    yield self._import(binding)

    def _acts(self, node: Any) -> bool:
        is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        return not (isinstance(node, ast.Pass) or (is_text and not self._reads_docstrings))

    def _import(self, binding: Binding) -> list[Any]:
        home, _, name = binding.path.rpartition(".")
        if binding.meaning in self.imported:
            return ["import", binding.local, self._blank(binding.meaning)]
        if home in self.imported:
            return ["import", binding.local, self._blank(home), name]
        return ["import", *binding]

    def _module_named_by(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name):
            return self._modules.get(node.id)
        if isinstance(node, ast.Attribute) and (parent := self._module_named_by(node.value)):
            name = f"{parent}.{node.attr}"
            return name if name in self.imported else None
        return None

    def _blank(self, module: str) -> list[Any]:
        return ["module", self.blanks.setdefault(module, len(self.blanks))]


def _is_import_by_name(node: Any) -> bool:
    """Such imports commute. One with a star could replace any name, so it keeps its place."""
    return isinstance(node, ast.Import | ast.ImportFrom) and node.names[0].name != "*"


def _assigned(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Name):
        return [] if isinstance(node.ctx, ast.Load) else [node.id]
    if isinstance(node, ast.arg):
        return [node.arg]
    return [node.name] if isinstance(node, ast.FunctionDef | ast.ClassDef) else []
