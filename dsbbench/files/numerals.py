"""Numbers as spreadsheets, R and Fortran spell them."""

import re
from dataclasses import dataclass

_SPELLINGS = str.maketrans("−–－＋．，Dd’", "---+.,ee'")
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|\?|\.|-|#.*", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\s])\d{3}(\1\d{3})*(([.,])\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark. None means that the file does not settle it."""

    decimal: str | None = "."

    @classmethod
    def of(cls, cells: list[str], semicolons: bool) -> "Notation":
        """The mark that the cells show. ``1,234`` and ``1.234`` alone show none."""
        marks, doubtful = set(), set()
        for cell in map(_tidy, cells):
            if either := _EITHER.fullmatch(cell):
                doubtful.add(either[1])
            elif (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != grouped[4]:
                marks.add(grouped[4] or {",": ".", ".": ","}.get(grouped[1], ""))
            elif _PLAIN.fullmatch(cell):
                marks.update(mark for mark in ".," if mark in cell)
        marks.discard("")
        if "," not in marks | doubtful:
            return cls(".")
        if not marks and semicolons and "." not in doubtful:
            return cls(",")
        return cls(marks.pop() if len(marks) == 1 else None)

    def read(self, text: str) -> float:
        """The number that ``text`` spells. Raises ValueError with what is wrong."""
        cell = _tidy(text)
        either = _EITHER.fullmatch(cell)
        if either and self.decimal is None:
            raise ValueError(
                f"{text!r} could hold a decimal mark or a thousands separator; save the file "
                "with decimal points and no separators"
            )
        grouped = _GROUPED.fullmatch(cell)
        if grouped and grouped[1] != grouped[4] and not (either and either[1] == self.decimal):
            cell = cell.replace(grouped[1], "")
        if _PLAIN.fullmatch(cell):
            return float(cell.replace(",", "."))
        if re.fullmatch(r"[-+]?(nan|inf|infinity)", cell, re.IGNORECASE):
            return float(cell)
        raise ValueError(f"{text[:40]!r} is not a number" if cell else "the value is missing")


def is_number(text: str) -> bool:
    cell = _tidy(text)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(text: str) -> bool:
    """Whether this is what programs write where a number is not to be had."""
    return bool(_MISSING.fullmatch(text.strip()))


def _tidy(text: str) -> str:
    # Spreadsheets mark a number that is kept as text with an apostrophe, or as ="1.5".
    return text.strip().removeprefix("'").removeprefix("=").strip('"').translate(_SPELLINGS)
