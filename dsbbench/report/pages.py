"""``dsbbench report``: the leaderboard, its figures and its exports."""

from pathlib import Path

from dsbbench.errors import InputError
from dsbbench.files.atomic import write_atomically
from dsbbench.files.results import csv_text
from dsbbench.report import figures, tables
from dsbbench.report.findings import Duel, break_evens_of, duels_of
from dsbbench.report.previews import Scene, scenes_of
from dsbbench.report.ranking import Board, boards_of, grouped
from dsbbench.report.runs import Run, load_runs
from dsbbench.report.text import Table, markdown
from dsbbench.report.webpage import webpage

OVERVIEW = "error-vs-cost.png"


def write_report(folders: list[Path], out: Path) -> list[Path]:
    """Write the report of these folders, side by side, into ``out``. Returns the files written."""
    if not folders:
        raise InputError("a report needs at least one results folder")
    runs = load_runs(folders)
    for run in runs:
        if not run.entries:
            raise InputError(f"{run.label} holds no current cell to report")
    several = len(runs) > 1
    boards, scenes = boards_of(runs), scenes_of(runs)
    duels = duels_of(boards)
    groups = tables.duel_groups(duels, several)
    summary = [tables.duel_table(title, own) for title, own in groups.items()]
    break_even = tables.break_even_table(break_evens_of(boards), several)
    exported = [*summary, *(tables.board_table(board, several) for board in boards), break_even]
    exported = [table for table in exported if table.rows]
    pictures = _pictures(boards, duels, scenes)
    contents: dict[str, str | bytes | None] = {
        "index.html": webpage(runs, boards, groups, scenes, break_even),
        "LEADERBOARD.md": _leaderboard(runs, boards, summary, break_even, bool(pictures[OVERVIEW])),
        "exports/tables.md": "\n\n".join(table.to_markdown(2) for table in exported) + "\n",
        "exports/tables.tex": "% Needs \\usepackage{booktabs}.\n\n"
        + "".join(table.to_latex() + "\n\n" for table in exported),
        "exports/standings.csv": csv_text(tables.standings_frame(boards)),
        **pictures,
    }
    written = []
    for name, content in contents.items():
        path = Path(out) / name
        if content is None:
            path.unlink(missing_ok=True)
        else:
            write_atomically(path, content)
            written.append(path)
    return written


def _pictures(
    boards: list[Board], duels: list[Duel], scenes: dict[str, Scene]
) -> dict[str, bytes | None]:
    """Each figure's file, or None where there is nothing to draw."""
    with figures.house_style():
        drawn = {
            OVERVIEW: figures.error_curves(boards, seconds=False, overview=True),
            "exports/error-vs-cost.pdf": figures.error_curves(boards, seconds=False),
            "exports/error-vs-seconds.pdf": figures.error_curves(boards, seconds=True),
            "exports/draws.pdf": figures.draws_figure(duels, scenes),
        }
        return {
            name: figures.rendered(figure, name[-3:]) if figure else None
            for name, figure in drawn.items()
        }


def _leaderboard(
    runs: list[Run], boards: list[Board], summary: list[Table], break_even: Table, picture: bool
) -> str:
    parts = ["# dsbbench leaderboard", "[index.html](index.html) has every metric, and more plots."]
    if warning := tables.hardware_warning(runs):
        parts.append(f"**{warning}**")
    if summary:
        parts += ["## When does diffusion win?", tables.DUELS]
        parts += [table.to_markdown() for table in summary]
    if picture:
        parts.append(f"![Error against cost, for each target]({OVERVIEW})")
        parts.append("Points are means, and bars span the replicates.")
    for track, own in grouped(boards, lambda x: x.track).items():
        parts += [f"## {markdown(track.capitalize() or 'No')} track", tables.READING]
        parts += [tables.board_table(board, len(runs) > 1).to_markdown() for board in own]
    if break_even.rows:
        parts += [break_even.to_markdown(2), tables.BREAK_EVEN]
    closing = (tables.trouble_table(runs), tables.run_table(runs))
    parts += [table.to_markdown(2) for table in closing if table.rows]
    return "\n\n".join(parts) + "\n"
