"""The coverage plot: how often each method's credible regions hold the true parameters."""

import json

import numpy as np
from matplotlib.figure import Figure

from dsbbench.report.figures import FLOOR_STYLE, add_legend, family_styles, label, panels
from dsbbench.report.ranking import Board
from dsbbench.report.runs import Entry
from dsbbench.report.text import budget_text

COVERAGE = "coverage.png"
CAPTION = (
    "Each curve shows how often a credible region held the true parameters of a fresh simulation, "
    "less the region's level, as a mean over seeds. The exact posterior stays near zero, and a "
    "single fit of it stays within the grey band about 19 times in 20. Draws that are too narrow "
    "fall below zero at high levels. A curve that leaves the panel is cut off."
)
# The prior's curve would otherwise flatten all the others.
_LEAST_REACH, _MARGIN = 0.1, 1.15


def coverage_figure(boards: list[Board]) -> Figure | None:
    """A panel for each board on which some method has a curve."""
    curves = {
        board: own
        for board in boards
        if (own := {x: gaps for x in board.entries if (gaps := _gaps(x)) is not None})
    }
    if not curves:
        return None
    styles = family_styles({x.label: x.family for own in curves.values() for x in own})
    figure, grid = panels(len(curves), len(styles) + 1, height=2.7, title_lines=2)
    for axes, (board, own) in zip(grid, curves.items(), strict=True):
        for entry, gaps in own.items():
            axes.plot(np.linspace(0, 1, len(gaps)), gaps, **styles[entry.label])
        band = max((x.solved_at or 0.0 for x in board.standings["coverage_error"]), default=0.0)
        axes.axhspan(-band, band, color=FLOOR_STYLE["color"], alpha=0.1, lw=0)
        axes.axhline(0, **FLOOR_STYLE)
        entrants = [gaps for entry, gaps in own.items() if entry.family != "control"]
        reach = _MARGIN * max(_LEAST_REACH, *(abs(x).max() for x in entrants or own.values()))
        title = f"{label(board.target)}\n{budget_text(board.budget, board.unit)}"
        axes.set(title=title, xlim=(0, 1), ylim=(-reach, reach))
        axes.set(xlabel="credible level", ylabel="coverage − level")
    add_legend(figure, styles | {"exact posterior": FLOOR_STYLE})
    return figure


def _gaps(entry: Entry) -> np.ndarray | None:
    """Coverage less level, at evenly spaced levels from 0 to 1. The cells of a seed share a fit."""
    by_seed = {
        x["seed"]: x.get("coverage", "") for x in entry.ok if "coverage_error" in x["metrics"]
    }
    try:
        curves = np.array([[0, *json.loads(text), 1] for text in by_seed.values()], float)
    except (TypeError, ValueError):
        return None
    return curves.mean(axis=0) - np.linspace(0, 1, curves.shape[1]) if len(curves) else None
