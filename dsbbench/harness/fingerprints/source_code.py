"""The code in a user's file and in the files beside it that it imports.

Stored references are named by ``plugin_code``, so its value for a given file must never change.
"""

import ast
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.syntax import EMPTY, Shape, imported_names, shape_of


def plugin_code(file: Path) -> str:
    """A hash of a plug-in's file and of the files in or under its folder that it imports."""
    root = file.resolve().parent

    def is_own(name: str) -> bool:
        return _neighbour(root, name) is not None

    @cache
    def shape(name: str) -> Shape:
        path = _neighbour(root, name) if name else file.resolve()
        assert path is not None
        source = path.read_bytes() if path.is_file() else b""
        return shape_of(source, _package(root, path), is_own)

    return _linked([""], shape)


def plugin_files(file: Path) -> dict[Path, bytes]:
    """The files that ``plugin_code`` covers, as they are."""
    root = file.resolve().parent
    found: dict[Path, bytes] = {}
    waiting: list[Path | None] = [file.resolve()]
    while waiting:
        path = waiting.pop()
        if path is None or path in found or not path.is_file():
            continue
        found[path] = path.read_bytes()
        try:
            names = imported_names(ast.parse(found[path]), _package(root, path))
        except (SyntaxError, ValueError):
            continue
        waiting += [_neighbour(root, name) for name in names]
    return found


def _linked(roots: Iterable[str], shape: Callable[[str], Shape]) -> str:
    """Modules are numbered in the order in which the code reaches them, so no name enters."""

    def by_content(names: Iterable[str]) -> list[str]:
        shapes = {name: shape(name) for name in names}
        active = [name for name, each in shapes.items() if each.digest != EMPTY or each.imported]
        return sorted(active, key=lambda name: (shapes[name].digest, name))

    order = by_content(roots)
    links = []
    for name in order:
        own = shape(name)
        reached = [*own.blanks, *by_content(own.imported - {*own.blanks})]
        order += [each for each in reached if each not in order]
        links.append((own.digest, [order.index(each) for each in reached]))
    return digest(links)


def _neighbour(root: Path, name: str) -> Path | None:
    """The file of a module under ``root``. That of a package need not exist."""
    if not name or name.partition(".")[0] == "dsbbench":
        return None
    stem = root.joinpath(*name.split("."))
    module, package = stem.with_name(f"{stem.name}.py"), stem / "__init__.py"
    if module.is_file() and not package.is_file():
        return module
    return package if stem.is_dir() and any(stem.rglob("*.py")) else None


def _package(root: Path, path: Path) -> str:
    return ".".join(path.parent.relative_to(root).parts)
