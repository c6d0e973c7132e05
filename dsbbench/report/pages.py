"""``dsbbench report``: the leaderboard, its figures and its exports."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from dsbbench.core.errors import InputError
from dsbbench.files.results import Tables, csv_text
from dsbbench.report import answer_figure, coverage, figures, paper, scaling, tables
from dsbbench.report.advice import predictive
from dsbbench.report.answers.findings import Findings
from dsbbench.report.leaderboard import OVERVIEW, leaderboard
from dsbbench.report.own_files import write_own_files
from dsbbench.report.previews import Scene, scenes_of
from dsbbench.report.runs import Outdated, load_runs, never
from dsbbench.report.selection import Selection, published_board
from dsbbench.report.spreadsheets import frames_of
from dsbbench.report.text import counted
from dsbbench.report.webpage import webpage


def write_report(
    folders: list[Path],
    out: Path,
    is_outdated: Outdated = never,
    selection: Selection | None = None,
    say: Callable[[str], None] = lambda _: None,
    read: Mapping[Path, Tables] | None = None,
) -> list[Path]:
    """Write the report of these folders, side by side, into ``out``. Returns the files written.

    Args:
        say: is told of each step, and of any chosen metric that a method lacks.
        read: the tables of folders that have just been read, by resolved path.
    """
    if not folders:
        raise InputError("a report needs at least one results folder")
    runs = load_runs(folders, is_outdated, published_board(), read)
    for run in runs:
        if not run.entries:
            raise InputError(f"{run.label} holds no current cell to report")
    selection = selection or Selection()
    found = Findings(selection.applied_to(runs), tuple(dict.fromkeys(selection.metrics)))
    cells = sum(len(entry.cells) for run in found.runs for entry in run.entries)
    say(f"[1/3] Working out the scores and costs of {counted(cells, 'cell')}")
    for remark in _lacking(found):
        say(remark)
    frames, for_papers = frames_of(found), paper.paper_tables(found)
    say("[2/3] Drawing the figures")
    scenes = scenes_of(found.runs)
    pictures = _pictures(found, scenes)
    say("[3/3] Writing the pages")
    in_full = [tables.board_table(x, found.several, found.metrics) for x in found.chosen_boards]
    contents: dict[str, str | bytes | None] = {
        "index.html": webpage(found, scenes, pictures),
        "LEADERBOARD.md": leaderboard(found, {name for name, file in pictures.items() if file}),
        "exports/tables.md": "\n\n".join(x.to_markdown(2) for x in (*for_papers, *in_full)) + "\n",
        "exports/tables.tex": paper.latex_file(for_papers),
        **{f"exports/{name}.csv": csv_text(frame) for name, frame in frames.items()},
        **pictures,
    }
    write_own_files(Path(out), contents)
    return [Path(out) / name for name, content in contents.items() if content is not None]


def _lacking(found: Findings) -> Iterator[str]:
    for metric in found.metrics:
        for run in found.runs:
            if not any(entry.sample(metric) for entry in run.entries):
                yield f"No chosen cell of {run.label} has {metric}, so its rows there are empty."


def _pictures(found: Findings, scenes: dict[str, Scene]) -> dict[str, bytes | None]:
    """Each figure's file, or None where there is nothing to draw."""
    boards = found.boards
    with figures.house_style():
        drawn: dict[str, Figure | None] = {
            answer_figure.ANSWER: answer_figure.answer_figure(found.courses),
            OVERVIEW: figures.error_curves(boards, seconds=False, overview=True),
            "exports/error-vs-cost.pdf": figures.error_curves(boards, seconds=False),
            "exports/error-vs-seconds.pdf": figures.error_curves(boards, seconds=True),
            predictive.PREDICTIVE: predictive.predictive_figure(found.runs),
            scaling.SCALING: scaling.scaling_figure(found.runs),
            coverage.COVERAGE: coverage.coverage_figure(boards),
            "exports/draws.pdf": figures.draws_figure(found.duels, scenes),
        }
        return {
            name: figures.rendered(figure, name[-3:]) if figure else None
            for name, figure in drawn.items()
        }
