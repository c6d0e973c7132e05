"""``dsbbench report``: the leaderboard, its figures and its exports."""

from pathlib import Path

from dsbbench.core.errors import InputError
from dsbbench.files.results import csv_text
from dsbbench.report import answer_figure, coverage, figures, scaling
from dsbbench.report.answers.findings import Findings, findings_of
from dsbbench.report.leaderboard import OVERVIEW, exported_tables, leaderboard
from dsbbench.report.own_files import write_own_files
from dsbbench.report.previews import Scene, scenes_of
from dsbbench.report.runs import Outdated, load_runs, never
from dsbbench.report.spreadsheets import frames_of
from dsbbench.report.webpage import webpage


def write_report(folders: list[Path], out: Path, is_outdated: Outdated = never) -> list[Path]:
    """Write the report of these folders, side by side, into ``out``. Returns the files written."""
    if not folders:
        raise InputError("a report needs at least one results folder")
    runs = load_runs(folders, is_outdated)
    for run in runs:
        if not run.entries:
            raise InputError(f"{run.label} holds no current cell to report")
    found, scenes = findings_of(runs), scenes_of(runs)
    exported, pictures = exported_tables(found), _pictures(found, scenes)
    contents: dict[str, str | bytes | None] = {
        "index.html": webpage(found, scenes, pictures[coverage.COVERAGE]),
        "LEADERBOARD.md": leaderboard(found, {name for name, file in pictures.items() if file}),
        "exports/tables.md": "\n\n".join(table.to_markdown(2) for table in exported) + "\n",
        "exports/tables.tex": "% Needs \\usepackage{booktabs}.\n\n"
        + "".join(table.to_latex() + "\n\n" for table in exported),
        **{f"exports/{name}.csv": csv_text(frame) for name, frame in frames_of(found).items()},
        **pictures,
    }
    write_own_files(Path(out), contents)
    return [Path(out) / name for name, content in contents.items() if content is not None]


def _pictures(found: Findings, scenes: dict[str, Scene]) -> dict[str, bytes | None]:
    """Each figure's file, or None where there is nothing to draw."""
    boards = found.boards
    with figures.house_style():
        drawn = {
            answer_figure.ANSWER: answer_figure.answer_figure(found),
            OVERVIEW: figures.error_curves(boards, seconds=False, overview=True),
            "exports/error-vs-cost.pdf": figures.error_curves(boards, seconds=False),
            "exports/error-vs-seconds.pdf": figures.error_curves(boards, seconds=True),
            scaling.SCALING: scaling.scaling_figure(found.runs),
            coverage.COVERAGE: coverage.coverage_figure(boards, found.several),
            "exports/draws.pdf": figures.draws_figure(found.duels, scenes),
        }
        return {
            name: figures.rendered(figure, name[-3:]) if figure else None
            for name, figure in drawn.items()
        }
