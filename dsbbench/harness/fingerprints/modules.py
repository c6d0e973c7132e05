"""Finding a module without running it or its packages."""

import sys
from importlib.machinery import ModuleSpec
from pathlib import Path


def find_module(name: str) -> ModuleSpec | None:
    """Where importing ``name`` would lead."""
    parent, dot, _ = name.rpartition(".")
    places = folders_of(parent) if dot else None
    if not name or name == "__main__" or places == []:
        return None
    try:
        return next(filter(None, (each.find_spec(name, places) for each in sys.meta_path)), None)
    except KeyError:
        # A package with no __init__.py is found only through a parent that has been imported.
        return None


def folders_of(name: str) -> list[str]:
    """Where a package's modules are. It is empty for any other name."""
    if (loaded := getattr(sys.modules.get(name), "__dict__", {}).get("__path__")) is not None:
        return list(loaded)
    spec = find_module(name)
    return list((spec and spec.submodule_search_locations) or ())


def file_of(spec: ModuleSpec | None) -> Path | None:
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None
