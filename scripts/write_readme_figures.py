"""Write the README's findings from the committed board.

Run it as ``python scripts/write_readme_figures.py`` whenever the board changes. It replaces what
stands between the README's two markers, and a test fails until it has been run.
"""

import textwrap
from pathlib import Path

from dsbbench.report import answer_figure
from dsbbench.report.answers.findings import Findings
from dsbbench.report.answers.summary import sentences_of
from dsbbench.report.runs import load_runs

ROOT = Path(__file__).resolve().parent.parent
BOARD = "results/standard"
START = "<!-- scripts/write_readme_figures.py writes from here -->"
END = "<!-- to here -->"


def with_figures(readme: str, found: Findings) -> str:
    """The README's text, with these findings between its markers."""
    before, start, rest = readme.partition(START)
    _, end, after = rest.partition(END)
    if not (start and end):
        raise SystemExit(f"README.md needs the line {START} and, after it, {END}")
    bullet = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    parts = [
        f"![What each method costs on each target]({BOARD}/{answer_figure.ANSWER})",
        textwrap.fill(answer_figure.CAPTION, 100),
        "\n".join(map(bullet.fill, sentences_of(found, "`{}`".format))),
    ]
    return "\n\n".join([before + start, *parts, end + after])


if __name__ == "__main__":
    page, found = ROOT / "README.md", Findings(load_runs([ROOT / BOARD]))
    page.write_text(with_figures(page.read_text("utf-8"), found), "utf-8")
