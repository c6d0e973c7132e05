"""Numbers as spreadsheets, R and Fortran spell them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

TEXT, _FLOAT = "string[pyarrow]", "float64[pyarrow]"
_GROUPING = "'’ \u00a0\u2009\u202f"
_MISSING = re.compile(r"|[-+]?nan|na|n/a|null|none|\?|\.|-|#.*", re.IGNORECASE)


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+)"
    digits = rf"({whole}([{decimal}]\d+|\.)?|[{decimal}]\d+)([eEdD][-+−]?\d+)?"
    return rf"('?[-+−–]?({digits}|[iI]nf|INF|[iI]nfinity))"


# What a number looks like under each decimal mark. 1,234 and 1.234 fit both.
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(text: str) -> bool:
    return any(re.fullmatch(pattern, text, re.ASCII) for pattern in _PATTERNS.values())


def is_missing(text: str) -> bool:
    """Whether this is what programs write where a number is not to be had."""
    return bool(_MISSING.fullmatch(text))


def read_numbers(cells: pd.Series, separator: str) -> np.ndarray:
    """The number in each of a table's cells, or NaN where there is none or there are two."""
    cells = cells.fillna("").str.strip()
    with suppress(ValueError):
        return cells.astype(_FLOAT).to_numpy(float, na_value=np.nan)
    point, comma = _read(cells, ".", ","), _read(cells, ",", ".")
    agreed = np.where((point < comma) | (point > comma), np.nan, np.fmin(point, comma))
    # A cell with two readings takes the mark that the others show.
    by_point = np.any(np.isnan(comma) & ~np.isnan(point))
    by_comma = np.any(np.isnan(point) & ~np.isnan(comma))
    if not (by_point or by_comma):
        by_point = np.any(abs(point) < abs(comma))
        by_comma = np.any(abs(comma) < abs(point)) & (by_point or separator == ";")
    return agreed if by_point == by_comma else point if by_point else comma


def why_no_number(text: str, value: float) -> str:
    if np.isinf(value) or text.casefold().lstrip("-+") == "nan":
        return "the value is infinite" if np.isinf(value) else "the value is NaN"
    if is_number(text):
        remedy = "save the file with decimal points and no separators"
        return f"{text!r} could hold a decimal mark or a thousands separator; {remedy}"
    return f"{text[:40]!r} is not a number" if text else "the value is missing"


def _read(cells: pd.Series, decimal: str, thousands: str) -> np.ndarray:
    fits = cells.str.fullmatch(_PATTERNS[decimal]).to_numpy(bool)
    plain = cells[fits].str.replace(f"[{thousands}{_GROUPING}]", "", regex=True)
    for spelling, meaning in ((",", "."), ("[−–]", "-"), ("[dD]", "e")):
        plain = plain.str.replace(spelling, meaning, regex=True)
    values = np.full(len(cells), np.nan)
    values[fits] = plain.astype(_FLOAT)
    return values
