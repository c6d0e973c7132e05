"""Options of targets and methods, read from the signature of what builds them.

An option is a keyword parameter of type bool, int, float, str, Path or Literal, perhaps joined
with None (spelled ``auto``), perhaps wrapped as ``Annotated[int, Option("Help.", at_least=1)]``.
"""

import inspect
import math
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from dsbbench.core.errors import InputError, unknown

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Option:
    """The help text and the allowed range of one option."""

    help: str = ""
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None


@dataclass(frozen=True)
class Parameter:
    """One option as a factory declares it."""

    name: str
    kind: Any
    default: Any
    optional: bool
    limits: Option

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def choices(self) -> tuple[Any, ...]:
        return typing.get_args(self.kind) if typing.get_origin(self.kind) is Literal else ()

    def parse(self, text: str) -> Any:
        """The value that ``text`` spells. Raises ValueError with what was expected."""
        word = text.lower()
        for choice in self.choices:
            if word == str(choice).lower():
                return choice
        if self.optional and word == "auto":
            return None
        if self.choices:
            raise ValueError("one of " + ", ".join(map(str, self.choices)))
        if self.kind is bool:
            if word not in _BOOLEANS:
                raise ValueError("true or false")
            return _BOOLEANS[word]
        if self.kind in (int, float):
            return self._number(text)
        return Path(text).expanduser() if self.kind is Path else text

    def _number(self, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (self.kind is int and not value.is_integer()):
            raise ValueError("a whole number" if self.kind is int else "a number")
        limits = self.limits
        if limits.at_least is not None and value < limits.at_least:
            raise ValueError(f"at least {limits.at_least:g}")
        if limits.above is not None and value <= limits.above:
            raise ValueError(f"above {limits.above:g}")
        if limits.at_most is not None and value > limits.at_most:
            raise ValueError(f"at most {limits.at_most:g}")
        return int(value) if self.kind is int else value


def parameters_of(factory: Callable[..., Any]) -> dict[str, Parameter]:
    """The options that a target's function or a method's class accepts."""
    hints = typing.get_type_hints(factory, include_extras=True)
    found = {}
    for name, declared in inspect.signature(factory).parameters.items():
        if declared.kind in (declared.VAR_POSITIONAL, declared.VAR_KEYWORD):
            continue
        kind, limits, optional = hints.get(name, type(declared.default)), Option(), False
        if typing.get_origin(kind) is Annotated:
            kind, *extras = typing.get_args(kind)
            limits = next((extra for extra in extras if isinstance(extra, Option)), limits)
        if typing.get_origin(kind) in (typing.Union, types.UnionType):
            optional = type(None) in typing.get_args(kind)
            kind = next(arm for arm in typing.get_args(kind) if arm is not type(None))
        found[name] = Parameter(name, kind, declared.default, optional, limits)
    return found


def parse_options(
    owner: str, factory: Callable[..., Any], given: Mapping[str, str]
) -> dict[str, Any]:
    """Check and convert the options that a user typed for ``owner``."""
    parameters = parameters_of(factory)
    values = {}
    for name, text in given.items():
        if name not in parameters:
            raise InputError(f"{owner}: {unknown('option', name, parameters)}")
        try:
            values[name] = parameters[name].parse(text)
        except ValueError as expected:
            hint = "; `run` takes several values as [a,b]" if "," in text else ""
            raise InputError(
                f"{owner}: option {name} must be {expected}, not {text!r}{hint}"
            ) from None
    missing = [name for name, each in parameters.items() if each.required and name not in given]
    if missing:
        example = ",".join(f"{name}={name.upper()}" for name in missing)
        raise InputError(f"{owner} needs options: write {owner}:{example}")
    return values


def spell(value: Any) -> str:
    """An option's value as a user would type it."""
    if value is None:
        return "auto"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value.name if isinstance(value, Path) else str(value)
