"""The warnings of many cells, in a form that can stand beside their score."""

import re
from collections.abc import Iterable
from itertools import groupby
from string import ascii_lowercase
from typing import Any

_NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?(?:e[+-]?\d+)?")


def remarks_of(cells: list[dict[str, Any]]) -> str:
    """Each kind of remark once. Of those that differ only in figures, the largest is quoted."""
    parts = []
    for share, own in groupby(_kinds(cells), lambda x: _share(x, len(cells))):
        parts.append("; ".join(max(x, key=_figures) for x in own) + share)
    return "; ".join(parts)


def short_remarks(cells: list[dict[str, Any]]) -> list[str]:
    """Each kind of remark up to its colon, after which a method gives the details."""
    return list(dict.fromkeys(max(x, key=_figures).partition(": ")[0] for x in _kinds(cells)))


class Footnotes:
    """The warnings of one table, each under a letter."""

    def __init__(self) -> None:
        self._kinds: dict[str, set[str]] = {}

    def marks(self, warnings: Iterable[str]) -> str:
        """What follows a score that has these warnings."""
        places = set()
        for warning in filter(None, warnings):
            # Failures are counted exactly. A method's own figures only say how bad it was.
            kind = warning if " failed" in warning else _NUMBER.sub("0", warning)
            self._kinds.setdefault(kind, set()).add(warning)
            places.add(list(self._kinds).index(kind))
        return f" [{','.join(map(_letters, sorted(places)))}]" * bool(places)

    def listed(self) -> tuple[str, ...]:
        return tuple(
            f"[{_letters(place)}] {max(sorted(own), key=_figures)}"
            + (", or similar." if len(own) > 1 else ".")
            for place, own in enumerate(self._kinds.values())
        )


def _letters(place: int) -> str:
    return ascii_lowercase[place % 26] * (1 + place // 26)


def _kinds(cells: list[dict[str, Any]]) -> list[list[str]]:
    kinds: dict[str, dict[int, str]] = {}
    for place, cell in enumerate(cells):
        for clause in filter(None, (cell.get("message") or "").split("; ")):
            kinds.setdefault(_NUMBER.sub("0", clause), {})[place] = clause
    return [list(own.values()) for own in kinds.values()]


def _share(clauses: list[str], cells: int) -> str:
    if len(set(clauses)) > 1:
        return f" (and similar, in {len(clauses)} of {cells} cells)"
    return f" (in {len(clauses)} of {cells} cells)" * (len(clauses) < cells)


def _figures(clause: str) -> list[float]:
    return [float(each.replace(",", "")) for each in _NUMBER.findall(clause)]
