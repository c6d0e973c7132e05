"""Numbers and tables as text. Whatever a user named stays text in every format."""

import math
import re
from dataclasses import dataclass, replace

from dsbbench.core.errors import printable
from dsbbench.report.runs import SIGNED_LOG_Z

# Besides the markup itself: what GitHub would turn into a mention, a formula or a link.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_TIME_UNITS = {"h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


def markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", printable(text)).translate(_ENTITIES)


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def score(metric: str, value: float | None) -> str:
    """A log Z differs from the next in its decimals, however large it is."""
    if value is not None and metric in ("log_z", "elbo", "eubo", "c2st") and abs(value) < 1e6:
        return f"{value:.3f}"
    return "+" * (metric == SIGNED_LOG_Z and (value or 0) > 0) + number(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def with_interval(metric: str, mean: float, interval: tuple[float, float] | None) -> str:
    ends = f" ({score(metric, interval[0])} to {score(metric, interval[1])})" if interval else ""
    return score(metric, mean) + ends


def amount(value: float) -> str:
    """100000 as 1e5, 0.0001 as 1e-4, and 1234 as it is."""
    mantissa, _, exponent = f"{value:.12e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    long = value >= 1000 or 0 < value < 0.001
    return f"{mantissa}e{int(exponent)}" if long and len(mantissa) <= 3 else f"{value:.12g}"


def rounded(value: float) -> str:
    """To two figures, as 3.4e5."""
    return amount(float(f"{value:.2g}")) if math.isfinite(value) else ""


def duration(seconds: float) -> str:
    unit = next((x for x, size in _TIME_UNITS.items() if seconds >= size * 0.995), "s")
    return f"{rounded(seconds / _TIME_UNITS[unit])} {unit}"


def budget_text(budget: float, unit: str) -> str:
    return f"{amount(budget)} {unit}"


@dataclass(frozen=True)
class Table:
    """Plain text in every field; each format escapes it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()

    def trimmed(self) -> "Table":
        """Without the columns that are empty throughout."""
        kept = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        header, *rows = ([row[i] for i in kept] for row in [self.header, *self.rows])
        return replace(self, header=header, rows=rows)

    def to_markdown(self, level: int = 3) -> str:
        header, *rows = (
            "| " + " | ".join(map(markdown, row)) + " |" for row in [self.header, *self.rows]
        )
        title = [f"{'#' * level} {markdown(self.title)}", ""] if self.title else []
        notes = ["", markdown(" ".join(self.notes))] if self.notes else []
        return "\n".join([*title, header, "|" + "---|" * len(self.header), *rows, *notes])

    def to_text(self) -> str:
        rows = [[printable(text) for text in row] for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


@dataclass(frozen=True)
class Section:
    """A titled part of a report, in plain text, for both the Markdown and the page."""

    title: str
    paragraphs: list[str]
    tables: list[Table]

    def to_markdown(self) -> str:
        tables = (table.to_markdown() for table in self.tables if table.rows)
        return "\n\n".join([f"## {markdown(self.title)}", *map(markdown, self.paragraphs), *tables])
