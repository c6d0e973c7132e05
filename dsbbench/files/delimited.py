"""CSV and its relatives: finding the separator and the header, so that pandas can read the rest."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import median_high

import pandas as pd

from dsbbench.core.errors import InputError
from dsbbench.files.arrays import Wanted
from dsbbench.files.numerals import TEXT, is_missing, is_number
from dsbbench.files.table import MOST_ROWS, Table, check_size

Row = list[str]

# A spreadsheet runs text that starts so as a formula, unless an apostrophe comes first.
FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "'")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are values.
_COMMENT = re.compile(r"\s*#(?!N/?[ADV]\b|[A-Z/0]+[!?]|#{3,}[,;\t]\s*-?\d)|```|\x1a|\"?(?i:sep)=")
_HEAD = 60


def parse_table(text: str, wanted: Wanted) -> Table:
    """The table in ``text``. The names that are wanted tell its header from a title."""
    if text.count("\n") > 2 * MOST_ROWS:
        check_size(text.count("\n"))
    if "\0" in text:
        raise InputError("it is not text: it holds zero bytes")
    # Files that were joined end to end keep their byte-order marks.
    lines = text.replace("\ufeff", "").split("\n")
    comments = {n: line.strip() for n, line in enumerate(lines, 1) if _COMMENT.match(line)}
    lines = ["" if n in comments else line.rstrip(" ") for n, line in enumerate(lines, 1)]
    if _stan_stopped_mid_row(lines, comments):
        lines.pop()
    declared = re.match(r'(?i)"?sep=([^\w\n"])', text)
    separator = declared[1] if declared else _separator(lines, bool(wanted.parameters))
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    head = dict(islice(((n, x) for n, x in _rows(lines, separator) if any(x)), _HEAD))
    if not head:
        raise InputError("it is empty")
    width = median_high(map(_length, _later_half([*head.values()])))
    start, has_header = _start([*head.values()], width, wanted.is_known)
    first = [*head][start]
    header = head[first] if has_header else None
    body = {n: row for n, row in head.items() if n >= first and row != header}
    if not body:
        raise InputError(f"it has no numbers: it is empty after row {first}")
    if header:
        names = _names(header, [*body.values()], width)
    else:
        above = [text for n, text in comments.items() if n < first]
        names = _commented_names(above, separator, width, wanted.is_known)
    cells = _cells(lines, separator, min(body), header, names)
    kept = [j for j, name in enumerate(names) if name or cells[j].str.strip().ne("").any()]
    return Table.of([names[j] for j in kept], cells[kept], separator, comments=comments)


def _stan_stopped_mid_row(lines: list[str], comments: dict[int, str]) -> bool:
    if not any(re.match(r"#\s*(save_warmup|num_samples)\s*=", x) for x in comments.values()):
        return False
    last, before = lines[-1].split(","), lines[-2:][0].split(",")
    return len(last) < len(before) or not is_number(last[-1])


def _rows(
    lines: list[str], separator: str, first: int = 1, strict: bool = False
) -> Iterator[tuple[int, Row]]:
    """Each row from line ``first`` on, with the number of the line on which it starts."""
    reader = csv.reader(
        lines[first - 1 :], delimiter=separator, skipinitialspace=True, strict=strict
    )
    number = first
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number = first + reader.line_num
    except csv.Error:
        raise InputError(f"row {number}: a quotation mark is unclosed or out of place") from None


def _separator(lines: list[str], may_be_one_column: bool) -> str:
    """Of those that split most rows, the one that leaves the most digits within numbers."""
    # Under a wrong separator, a whole wide line would pass the csv module's limit on a field.
    head = [line[:10_000] for line in islice(filter(None, map(str.strip, lines)), _HEAD)]
    # Lines such as 0,5 are one column, unless a header has a comma too.
    has_commas = any("," in line and not is_number(line) for line in head)
    digits = {}
    for separator in "\t;|, " if has_commas or not may_be_one_column else "\t;| ":
        rows = _later_half([row for _, row in _rows(head, separator) if any(row)])
        if rows and median_high(map(len, rows)) > 1:
            numbers = "".join(cell for row in rows for cell in row if is_number(cell))
            digits[separator] = sum(map(str.isdigit, numbers))
    return max(digits, key=digits.__getitem__, default="\t")


def _start(rows: list[Row], width: int, is_known: Callable[[str], bool]) -> tuple[int, bool]:
    """The row at which the table starts below any titles, and whether it is a header."""
    counts = [sum(is_number(x) or is_missing(x) for x in row if x) for row in rows]
    usual = max(median_high(_later_half(counts)), 1)
    top = rows[: next((i for i, count in enumerate(counts) if count >= usual), _HEAD) + 1]
    known = [(sum(is_known(_unescaped(x)) for x in row), _length(row) == width) for row in top]
    if max(known)[0]:
        return known.index(max(known)), True
    i = next((i for i, count in enumerate(counts) if count), min(1, len(rows) - 1))
    if i and min(width, max(width - 1, 2)) <= _length(rows[i - 1]) <= width:
        return i - 1, True
    # pandas names the columns of a bare array 0, 1, 2, ...
    cells, has_fractions = [*filter(None, rows[i])], re.search("[.,e]", "".join(rows[-1]))
    return i, bool(has_fractions) and cells == [*map(str, range(len(cells)))]


def _commented_names(
    comments: list[str], separator: str, width: int, is_known: Callable[[str], bool]
) -> Row:
    """The header that NumPy or CosmoSIS writes as a comment, or else no names."""
    texts = [re.sub(r"^#+ *(\w+: +)?", "", text) for text in reversed(comments)]
    rows = [next(_rows([text], separator))[1] for text in texts]
    rows += [re.split(r"[,;\s]+", text.strip()) for text in texts]
    fitting = ([""] * width, *(row for row in rows if len(row) == width))
    return max(fitting, key=lambda row: sum(map(is_known, row)))


def _names(header: Row, body: list[Row], width: int) -> Row:
    # An unquoted name such as L[0,1] has been cut at its comma.
    parts = re.split(r"\n(?!\d+(?:\n\d+)*\])", "\n".join(header))
    names = [_unescaped(part.replace("\n", ",")) for part in parts]
    # R's write.table gives its row names no field in the header.
    firsts = {row[0] for row in body if row[0].isdecimal() or not is_number(row[0])}
    if _length(names) == width - 1 and len(names) < len(body[0]) and len(firsts) == len(body):
        names = ["", *names]
    return names[: max(width, _length(names))]


def _cells(
    lines: list[str], separator: str, first: int, header: Row | None, names: Row
) -> pd.DataFrame:
    """The rows from line ``first`` on, without blank ones or a header that comes again."""
    width, kept = len(names), {}
    # pandas would pad a short row in silence, though its values may have slid to the left.
    for n, row in _rows(lines, separator, first, strict=True):
        kept[n] = any(row) and row != header
        if kept[n] and not (count := _length(row)) <= width <= len(row):
            fault = f"{width + 1} is one too many"
            if count < width:
                fault = f"{repr(names[count]) if names[count] else count + 1} is missing"
            raise InputError(f"row {n}: column {fault}; the table has {width} columns")
    check_size(sum(kept.values()), width)
    cells = pd.read_csv(
        io.BytesIO(("\n".join(lines[first - 1 :]) + "\n").encode()),
        sep=separator,
        header=None,
        usecols=range(width),
        dtype=TEXT,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    return cells.set_axis([*kept])[[*kept.values()]]


def _unescaped(name: str) -> str:
    return name[1:] if name[:1] == "'" and name[1:].startswith(FORMULA_START) else name


def _length(row: Row) -> int:
    """How many cells there are before any empty ones at the end."""
    return next((j for j in range(len(row), 0, -1) if row[j - 1]), 0)


def _later_half(rows: list) -> list:
    """Rows that are typical of the table, since titles come first."""
    return rows[len(rows) // 2 :]
