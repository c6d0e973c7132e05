"""What a built-in target or method is, from its docstring. The source is read, not imported."""

import ast
from functools import cache
from importlib import metadata, util
from pathlib import Path


def description_of(kind: str, name: str) -> str:
    """The docstring's first two paragraphs, less any on options. It is empty for a user's."""
    point = _entry_points(kind).get(name.partition(":")[0])
    spec = point and util.find_spec(point.module)
    if not (point and spec and spec.origin):
        return ""
    for node in ast.parse(Path(spec.origin).read_bytes()).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == point.attr:
            paragraphs = (ast.get_docstring(node) or "").split("\n\n")[:2]
            prose = [x for x in paragraphs if not x.partition("\n")[0].endswith(":")]
            return " ".join(" ".join(prose).replace("``", "").split())
    return ""


@cache
def _entry_points(kind: str) -> dict[str, metadata.EntryPoint]:
    points = metadata.entry_points(group=f"dsbbench.{kind}s")
    return {x.name: x for x in points if x.module.startswith("dsbbench.")}
