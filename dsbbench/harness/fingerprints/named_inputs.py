"""The environment variables and data files that a piece of source is seen to read."""

import ast
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path

from dsbbench.harness.fingerprints.digest import digest

_READS_A_VARIABLE = re.compile(r"(\w+\.)?(environ|environ\.get|getenv)")
_READS_A_FILE = re.compile(
    r"(safe_)?load\w*|read\w*|genfromtxt|fromfile|open(_\w+)?|File|run_path|spec_from_file\w*"
)
_WRITING_MODE = re.compile(r"[wax][bt+]*")
_DEEPEST_PATH = 8


def inputs_named_in(tree: ast.AST, folder: Path) -> Iterator[str]:
    """A hash of each. A file that is only written to, such as a log, is no input."""
    assigned: dict[str, list[ast.expr]] = defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                assigned[ast.unparse(target)].append(node.value)

    def texts_in(node: ast.AST, followed: tuple[str, ...] = ()) -> Iterator[str]:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif isinstance(node, ast.Name) and node.id not in followed and len(followed) < 3:
            for value in assigned.get(node.id, ()):
                yield from texts_in(value, (*followed, node.id))
        else:
            for part in ast.iter_child_nodes(node):
                yield from texts_in(part, followed)

    for node in ast.walk(tree):
        if key := _variable_read_by(node):
            values = {name: os.environ.get(name, "") for name in texts_in(key)}
            # A path says where something is. What is read from there counts below.
            yield from (digest(k, v) for k, v in values.items() if v and not Path(v).is_absolute())
        if isinstance(node, ast.Call) and _READS_A_FILE.fullmatch(_last_name(node.func)):
            texts = list(texts_in(node))
            if not any(map(_WRITING_MODE.fullmatch, texts)):
                yield from map(_checksum, _files_named_by(texts, folder))


def _variable_read_by(node: ast.AST) -> ast.AST | None:
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load):
        reader, key = node.value, node.slice
    elif isinstance(node, ast.Call) and node.args:
        reader, key = node.func, node.args[0]
    else:
        return None
    is_reader = _last_name(reader) in ("environ", "get", "getenv")
    return key if is_reader and _READS_A_VARIABLE.fullmatch(ast.unparse(reader)) else None


def _last_name(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _files_named_by(texts: list[str], folder: Path) -> set[Path]:
    """Any run of the texts may be a path, from the source's folder, its parent, or here."""
    steps = [os.environ.get(text, text) for text in texts]
    spans = (x for x in combinations(range(len(steps) + 1), 2) if x[1] - x[0] <= _DEEPEST_PATH)
    starts = (folder, folder.parent, Path())
    paths = (start.joinpath(*steps[i:j]) for start, (i, j) in product(starts, spans))
    # Unlike Path.is_file, this takes a text that is too long for a name.
    return {path for path in paths if os.path.isfile(path)}  # noqa: PTH113


def _checksum(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
