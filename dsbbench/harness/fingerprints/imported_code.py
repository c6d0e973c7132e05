"""All that a user's code imports and reads, wherever it lies."""

import ast
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib import metadata
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.fingerprints.modules import file_of, find_module, folders_of
from dsbbench.harness.fingerprints.named_inputs import inputs_named_in
from dsbbench.harness.fingerprints.source_code import plugin_files
from dsbbench.harness.fingerprints.syntax import bindings_of, shape_of

NUMERICAL_LIBRARIES = (
    *("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "blackjax", "flowjax", "numpyro"),
)
# Too large to read, and unsafe to load twice. Where they are installed, their versions stand in.
_FRAMEWORKS = (*NUMERICAL_LIBRARIES, "torch", "sbi", "pandas", "matplotlib")
_IMPORTERS = ("import_module", "__import__")
_LIBRARY_FOLDERS = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
_UNCONDITIONAL_IMPORT = re.compile(rb"^(?:from|import) (\w+)", re.M)
_LARGEST_READ = 2**24


def is_installed(file: Path) -> bool:
    """Whether it belongs to a library that was copied into the environment."""
    in_folder = any(file.is_relative_to(folder) for folder in _LIBRARY_FOLDERS)
    return in_folder or not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


class ImportedCode:
    """What a plug-in's file, or some modules, lead to along Python's present search path.

    A package counts whole, since it can import its own modules by any means.

    Attributes:
        own_files: the source files that are not installed, and so may be edited at any time.
        ours: the names that they import from dsbbench.
    """

    def __init__(self, plugin: Path | None = None, modules: Iterable[str] = ()) -> None:
        self.own_files: set[Path] = set()
        self.ours: set[str] = set()
        self._parts: list[str] = []
        self._waiting = list(modules)
        # Their code is left to plugin_code, which knows what is only tidying.
        beside = plugin_files(plugin) if plugin else {}
        for file in beside:
            self._follow(file)
        seen = {"dsbbench", *sys.stdlib_module_names}
        while self._waiting:
            path = self._waiting.pop()
            if (top := path.partition(".")[0]) == "dsbbench" and path != top:
                self.ours.add(path)
            if top not in seen:
                seen.add(top)
                if top in _FRAMEWORKS:
                    self._parts.append(_framework(top))
                elif files := [each for each in _files_of(top) if each not in beside]:
                    self._parts.append(digest(list(map(self._content, files))))

    @property
    def digest(self) -> str:
        """It also holds what the variables and data files that the code names now contain."""
        return digest(sorted(self._parts), sorted(self._inputs()))

    def _content(self, file: Path) -> str | int:
        if file.suffix != ".py":
            size = file.stat().st_size
            return size if size > _LARGEST_READ else digest(file.read_bytes())
        source = file.read_bytes()
        if is_installed(file):
            self._waiting += map(bytes.decode, _UNCONDITIONAL_IMPORT.findall(source))
            return digest(source)
        self._follow(file)
        return shape_of(source, "", lambda _: False).digest

    def _follow(self, file: Path) -> None:
        self.own_files.add(file)
        for node in ast.walk(_parsed(file)):
            if not getattr(node, "level", 0):
                self._waiting += (each.path for each in bindings_of(node, ""))
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_IMPORTERS):
                self._waiting += (str(x.value) for x in node.args if isinstance(x, ast.Constant))

    def _inputs(self) -> set[str]:
        return {each for x in self.own_files for each in inputs_named_in(_parsed(x), x.parent)}


def version_of(library: str) -> str:
    """Build labels such as ``+cpu`` are left out."""
    try:
        return metadata.version(library).partition("+")[0]
    except metadata.PackageNotFoundError:
        return "unknown"


def _framework(top: str) -> str:
    file = file_of(find_module(top))
    if file is None or is_installed(file):
        return version_of(top)
    return digest([each.read_bytes() for each in _files_of(top) if each.suffix == ".py"])


def _files_of(top: str) -> Iterator[Path]:
    """A module's file, or the source and compiled files of a package, less its tests."""
    folders = [Path(each).resolve() for each in folders_of(top)]
    for folder in folders:
        for file in sorted(folder.rglob("*")):
            is_code = file.name.endswith((".py", *EXTENSION_SUFFIXES)) and file.is_file()
            if is_code and "tests" not in file.relative_to(folder).parts:
                yield file
    if not folders and (single := file_of(find_module(top))) and single.is_file():
        yield single.resolve()


def _parsed(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return ast.Module([], [])
