"""Loading ``file.py::object``."""

import hashlib
import sys
import traceback
import types
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dsbbench.core.errors import InputError, one_line, unknown
from dsbbench.core.precision import current_precision

MODULE_PREFIX = "dsbbench_plugin_"


def load_object(file: Path, name: str) -> Any:
    """Run the file, once per content and precision, and return one of its objects."""
    module = _load_module(file)
    if not hasattr(module, name):
        public = [each for each in vars(module) if not each.startswith("_")]
        raise InputError(f"{file}: {unknown('object', name, public)}")
    return getattr(module, name)


@contextmanager
def afresh(files: Collection[Path]) -> Iterator[None]:
    """Within this, loading one of these files runs it again. Their old modules then return."""
    earlier = forget(files)
    try:
        yield
    finally:
        forget(files)
        sys.modules.update(earlier)


def forget(files: Collection[Path]) -> dict[str, types.ModuleType]:
    """Take out the modules of these files, so that loading one runs it again."""
    names = tuple({path.name for path in files})
    homes = {name: getattr(x, "__dict__", {}).get("__file__") for name, x in sys.modules.items()}
    alike = {name: x for name, x in homes.items() if isinstance(x, str) and x.endswith(names)}
    own = [name for name, home in alike.items() if Path(home).resolve() in files]
    return {name: sys.modules.pop(name) for name in own}


def _load_module(file: Path) -> types.ModuleType:
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    location = file.resolve()
    name = MODULE_PREFIX + hashlib.sha256(bytes(location) + source).hexdigest()[:16]
    name += f"_{current_precision()}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(location)
    # Last, so that the file finds its neighbours and they shadow no installed package.
    if str(location.parent) not in sys.path:
        sys.path.append(str(location.parent))
    try:
        # Compiled from the bytes: cached bytecode misses an edit made within the same second.
        exec(compile(source, location, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(location)]
        where = f"{file}, line {lines[-1]}" if lines else str(file)
        raise InputError(f"cannot load {where}: {one_line(error)}") from None
    return module
