"""Tables for a paper: methods down, targets across, in pieces that each fit a page of LaTeX."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from string import ascii_letters

from dsbbench.core.errors import printable
from dsbbench.report.answers.findings import Findings
from dsbbench.report.ranking import Board
from dsbbench.report.remarks import Footnotes
from dsbbench.report.runs import count_of, grouped
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, amount, number, score

PREAMBLE = "% Needs \\usepackage{booktabs}.\n\n"
# These suit the 345 by 550 points of the class article, at \footnotesize.
_MOST_COLUMNS, _MOST_LINES, _LETTERS_IN_A_LINE = 3, 42, 76
# LaTeX holds back only so many floats.
_TABLES_BETWEEN_FLUSHES = 12
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa mu nu xi pi rho sigma tau phi psi omega"
)
_LATEX = {
    **{each: "\\" + each for each in "&%$#_{}"},
    **{each: f"{{{each}}}" for each in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    **{"±": r"$\pm$", "≤": r"$\leq$", "≥": r"$\geq$", "×": r"$\times$", "λ": r"$\lambda$"},
    **{unicodedata.lookup(f"greek small letter {x}"): f"$\\{x}$" for x in _GREEK.split()},
}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}

_Row = tuple[str, ...]
_Column = tuple[str, str]


@dataclass(frozen=True)
class _Value:
    text: str
    warnings: list[str]
    best: bool = False


@dataclass(frozen=True)
class PaperTable(Table):
    """Its first ``labels`` columns name the row. ``bold`` holds places as (row, column)."""

    labels: int = 1
    bold: frozenset[tuple[int, int]] = field(default_factory=frozenset)

    def to_latex(self) -> str:
        rows = [
            " & ".join(
                rf"\raggedright {_cell(text, (i, j) in self.bold)}" for j, text in enumerate(row)
            )
            + r" \tabularnewline"
            for i, row in enumerate([self.header, *self.rows], start=-1)
        ]
        widths = _widths(self.labels, len(self.header))
        layout = "".join(rf"p{{{x:.2f}\linewidth}}" for x in widths)
        lines = [r"\begin{table}[htbp]", rf"\caption{{{latex(self.title)}}}"]
        lines += [r"\centering\footnotesize\setlength{\tabcolsep}{3pt}"]
        lines += [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", rows[0], r"\midrule"]
        lines += [*rows[1:], r"\bottomrule", r"\end{tabular}"]
        if self.notes:
            lines.append(
                rf"\par\smallskip\raggedright\scriptsize {_breakable(' '.join(self.notes))}"
            )
        return "\n".join([*lines, r"\end{table}"])


def latex(text: str) -> str:
    """ASCII that pdfLaTeX sets with no package. A letter that it lacks is given by its code."""
    return "".join(map(_letter, printable(text)))


def paper_tables(found: Findings) -> list[PaperTable]:
    """The chosen scores and, unless metrics were chosen, the costs."""
    tables: list[PaperTable] = []
    for track, boards in grouped(found.boards, lambda x: x.track).items():
        title = f"{track.capitalize()} track: means with the half-widths of their 95% intervals."
        tables += _pieces(title, ["Method", "Budget"], _scores(boards, found.metrics))
        costs: dict[tuple[_Row, _Column], _Value] = {
            ((x.entry.label,), (course.target, race.goal.name)): _Value(x.text("count"), x.warnings)
            for course in found.courses
            if course.track == track and course.climbed and not found.metrics
            for race in course.races
            for x in race.costs
        }
        title = (
            f"{track.capitalize()} track: {count_of(track)} to reach a goal, with 95% intervals."
        )
        tables += _pieces(title, ["Method"], dict(sorted(costs.items(), key=lambda x: x[0][0])))
    return tables


def latex_file(tables: list[PaperTable]) -> str:
    parts = (
        "\\clearpage\n" * (place > 0 and place % _TABLES_BETWEEN_FLUSHES == 0) + table.to_latex()
        for place, table in enumerate(tables)
    )
    return PREAMBLE + "\n\n".join(parts) + "\n"


def _scores(boards: list[Board], chosen: tuple[str, ...]) -> dict[tuple[_Row, _Column], _Value]:
    values: dict[tuple[_Row, _Column], _Value] = {}
    for board in sorted(boards, key=lambda x: (x.unit == "seconds", x.budget)):
        usual = [x for x in (board.main_error, "log_z_error") if x and x in board.standings]
        budget = amount(board.budget) + " s" * (board.unit == "seconds")
        for metric in dict.fromkeys(chosen or usual):
            for entry in (x for x in board.entries if x.ok or x.failed):
                standing = board.standing(entry, metric)
                absent = _Value("–" if entry.ok else "failed", [])
                value = _value(standing, board) if standing and standing.sample else absent
                values[(entry.label, budget), (board.target, metric)] = value
    return values


def _value(standing: Standing, board: Board) -> _Value:
    text = score(standing.metric, standing.mean)
    if standing.sample and standing.replicated and standing.sample.estimate.margin is not None:
        text += f" ± {number(standing.sample.estimate.margin, 2)}"
    return _Value(text, standing.short_warnings, board.is_best(standing))


def _pieces(
    title: str, labels: list[str], values: dict[tuple[_Row, _Column], _Value]
) -> Iterator[PaperTable]:
    by_target = grouped(dict.fromkeys(column for _, column in values), lambda x: x[0])
    groups: list[list[_Column]] = []
    for target in sorted(by_target):
        # A target's columns stay together where they can.
        own = by_target[target]
        size = math.ceil(len(own) / math.ceil(len(own) / _MOST_COLUMNS))
        for part in (own[i : i + size] for i in range(0, len(own), size)):
            if groups and len(groups[-1]) + len(part) <= _MOST_COLUMNS:
                groups[-1] += part
            else:
                groups.append(part)
    for columns in groups:
        waiting = list(dict.fromkeys(row for row, column in values if column in columns))
        while waiting:
            pieces = (
                _table(title, labels, values, waiting[:n], columns)
                for n in range(min(len(waiting), _MOST_LINES), 0, -1)
            )
            piece = next(x for x in pieces if _lines(x) <= _MOST_LINES or len(x.rows) == 1)
            waiting = waiting[len(piece.rows) :]
            yield piece


def _table(
    title: str,
    labels: list[str],
    values: dict[tuple[_Row, _Column], _Value],
    rows: list[_Row],
    columns: list[_Column],
) -> PaperTable:
    notes, absent = Footnotes(), _Value("not run", [])
    grid = [[values.get((row, column), absent) for column in columns] for row in rows]
    texts = [
        [*row, *(x.text + notes.marks(x.warnings) for x in own)]
        for row, own in zip(rows, grid, strict=True)
    ]
    bold = {(i, len(labels) + j) for i, own in enumerate(grid) for j, x in enumerate(own) if x.best}
    dashes = ("A dash marks a metric that the method does not give, or that its run left out.",)
    legend = ("Bold marks the best score at each budget, and those as good.",) * bool(bold)
    legend += dashes * any(x.text == "–" for own in grid for x in own) + notes.listed()
    header = [*labels, *(f"{target}: {name}" for target, name in columns)]
    return PaperTable(title, header, texts, legend, len(labels), frozenset(bold))


def _widths(labels: int, columns: int) -> list[float]:
    """As shares of the line, less the space between columns."""
    others = [0.08] * (labels - 1)
    each = min((0.72 - sum(others)) / (columns - labels), 0.3)
    others += [each] * (columns - labels)
    return [min(0.99 - 0.018 * len(others) - sum(others), 0.4), *others]


def _lines(table: PaperTable) -> int:
    """An estimate of its height, on the high side."""
    widths = _widths(table.labels, len(table.header))
    body = sum(
        max(
            math.ceil(len(x) / (width * _LETTERS_IN_A_LINE))
            for x, width in zip(row, widths, strict=True)
        )
        for row in [table.header, *table.rows]
    )
    return body + math.ceil(len(" ".join(table.notes)) / _LETTERS_IN_A_LINE)


def _cell(text: str, bold: bool) -> str:
    body, marks = re.fullmatch(r"(.*?)(?: \[([a-z,]+)\])?", text, re.S).groups()  # type: ignore[union-attr]
    body = rf"\textbf{{{_breakable(body)}}}" if bold else _breakable(body)
    return body + (rf"\allowbreak\textsuperscript{{{marks}}}" if marks else "")


def _breakable(text: str) -> str:
    """A name with options or a path is one long word, so it may break after its punctuation."""
    words = (
        r"\allowbreak{}".join(map(latex, re.findall(r"[^,:=/_]{1,11}[,:=/_]*|[,:=/_]+", word)))
        if len(word) > 11
        else latex(word)
        for word in text.split(" ")
    )
    return " ".join(words)


def _letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    parts = unicodedata.normalize("NFD", letter)
    if parts[0] in ascii_letters and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return rf"(U+{ord(letter):04X})\allowbreak{{}}"
