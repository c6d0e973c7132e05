"""A list of values for an option, as in ``smc:moves=[2,4,8]``, stands for one name for each."""

import math
from itertools import product
from typing import Any

from dsbbench.core.errors import InputError
from dsbbench.spec import Spec, join

_MOST_SETTINGS = 1000


def settings_of(given: Any) -> list[Any]:
    """A name for each combination of the listed values. Anything else stands for itself."""
    lists = _lists(given)
    if math.prod(map(len, lists.values())) > _MOST_SETTINGS:
        raise InputError(f"{given!r} has more than {_MOST_SETTINGS:,} settings; split the sweep")
    if not lists:
        return [given]
    return [_with(given, dict(zip(lists, x, strict=True))) for x in product(*lists.values())]


def sweep_name(given: Any, label: str) -> str:
    """A setting's label with a star for each listed value, or "" if ``given`` lists none."""
    stars = dict.fromkeys(_lists(given), "*")
    return _with(label, stars) if stars else ""


def _lists(given: Any) -> dict[str, list[str]]:
    lists = {}
    for key, text in Spec.parse(given).options.items() if isinstance(given, str) else ():
        if text.startswith("[") and text.endswith("]"):
            # A Python list, formatted into the name, has quotes around its strings.
            lists[key] = [item.strip().strip("'\"") for item in text[1:-1].split(",")]
            if not all(lists[key]):
                raise InputError(f"in {given!r}, the list for {key} has an empty value")
    return lists


def _with(name: str, values: dict[str, str]) -> str:
    spec, (file, marker, _) = Spec.parse(name), name.rpartition("::")
    return file + marker + join(spec.name, spec.options | values)
