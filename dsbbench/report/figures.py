"""The report's static figures."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from dsbbench.core.errors import printable
from dsbbench.report.answers.duels import Duel
from dsbbench.report.own_files import MARK
from dsbbench.report.previews import Scene
from dsbbench.report.ranking import Board
from dsbbench.report.runs import count_of, grouped, headline
from dsbbench.report.standings import Standing
from dsbbench.report.text import amount, budget_text

# Okabe and Ito's colours, which stay apart for colour-blind readers.
FAMILY_COLOURS = {
    "diffusion": "#d55e00",
    "hybrid": "#8c510a",
    "flow": "#cc79a7",
    "mcmc": "#0072b2",
    "smc": "#009e73",
    "importance": "#56b4e9",
    "abc": "#7b5ea7",
    "neural": "#cc79a7",
    "user": "#e69f00",
    "control": "#8a8f98",
}
FLOOR_STYLE: dict[str, Any] = {"color": "#555b66", "linestyle": ":"}
_WARNING_STYLE: dict[str, Any] = {
    "color": "#555b66",
    "linestyle": "",
    "marker": "o",
    "markersize": 9,
    "markerfacecolor": "none",
    "markeredgewidth": 0.6,
}
_MARKERS = "osD^vP<>Xph*"
_MOST_NAMED_METHODS = 8
_LONGEST_LABEL = 44
# Fitting the layout to its labels takes as long as drawing, so a larger grid has fixed margins.
_MOST_FITTED = 12


@contextmanager
def house_style() -> Iterator[None]:
    """Styles figures without touching the caller's settings; a $ in a name is not mathematics."""
    style = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "axes.titley": 1}
    style |= sns.axes_style("whitegrid", {"grid.color": "#ebedf0", "axes.edgecolor": "#c9cdd3"})
    style |= sns.plotting_context("paper") | {"font.family": "DejaVu Sans"}
    with mpl.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def rendered(figure: Figure, kind: str) -> bytes:
    """The bytes of a PNG or PDF file, with no date in them."""
    buffer = io.BytesIO()
    if kind == "pdf":
        figure.savefig(buffer, format=kind, metadata={"CreationDate": None, "Creator": MARK})
    else:
        figure.set_dpi(130)
        pixels, _ = (canvas := FigureCanvasAgg(figure)).print_to_buffer()
        image = Image.frombytes("RGBA", canvas.get_width_height(), pixels).convert("RGB")
        (info := PngInfo()).add_text("Software", MARK)
        # A palette makes it a third of the size, which matters to those who commit it.
        image.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, kind, pnginfo=info)
    return buffer.getvalue()


def label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def panels(
    count: int, legend: int, columns: int = 4, height: float = 2.3, title_lines: int = 1
) -> tuple[Figure, list[Axes]]:
    """A grid of axes, with room below for a legend of so many items."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (max(2.7 * columns, 5.4), height * rows + 0.25 + 0.2 * math.ceil(legend / columns))
    figure = Figure(figsize=size, layout="constrained" if count <= _MOST_FITTED else None)
    if count > _MOST_FITTED:
        below, above = size[1] - height * rows + 0.3, 0.25 + 0.15 * (title_lines - 1)
        figure.subplots_adjust(
            *(0.65 / size[0], below / size[1], 1 - 0.15 / size[0], 1 - above / size[1]),
            wspace=0.37,
            hspace=(0.5 + above) / (height - 0.5 - above),
        )
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def add_legend(figure: Figure, styles: dict[str, dict[str, Any]]) -> None:
    handles = [Line2D([], [], **style) for style in styles.values()]
    # The leading space keeps a name that starts with an underscore, which matplotlib would hide.
    names = [f" {label(name)}" for name in styles]
    room = figure.get_figwidth() / (0.6 + 0.07 * max(map(len, names)))
    columns = max(min(len(names), int(room)), 1)
    figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)


def family_styles(families: dict[str, str], all_apart: bool = False) -> dict[str, dict[str, Any]]:
    """For each name, its family's colour and a marker of its own within the family, or overall."""
    styles: dict[str, dict[str, Any]] = {}
    for family, colour in FAMILY_COLOURS.items():
        names = sorted(name for name, own in families.items() if _coloured_as(own) == family)
        for i, each in enumerate(names):
            marker = _MARKERS[(len(styles) if all_apart else i) % len(_MARKERS)]
            styles[each] = {"color": colour, "marker": marker, "markersize": 5}
    return styles


def log_axes(axes: Axes) -> None:
    axes.set(xscale="log", yscale="log")
    # Without a least span, one budget or a tie would be stretched over the whole panel.
    for limits, set_limits, least in (
        (axes.get_xlim(), axes.set_xlim, 12),
        (axes.get_ylim(), axes.set_ylim, 4),
    ):
        if limits[1] < least * limits[0]:
            middle = math.sqrt(limits[0] * limits[1])
            set_limits(middle / math.sqrt(least), middle * math.sqrt(least))
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)


def log_ticks(axis: Axis) -> None:
    """A few plain numbers. Matplotlib's own are mathematics, which the house style turns off."""
    low, high = axis.get_view_interval()
    ratio = high / low
    steps = (1.0,) if ratio > 100 else (1.0, 3.0) if ratio > 10 else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps if ratio > 3 else range(1, 10), numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: amount(float(f"{value:.3g}"))))
    axis.set_minor_locator(NullLocator())


def error_curves(boards: list[Board], *, seconds: bool, overview: bool = False) -> Figure | None:
    """Each target's error against its count or its time; None if nothing has an error.

    An ``overview`` of many methods keeps only the best of each family at each budget.
    """
    fields = {}
    for key, own in grouped(boards, lambda x: (x.track, x.target)).items():
        metric = headline(key[0], (name for board in own for name in board.standings)) or ""
        cost = "seconds" if seconds else count_of(key[0])
        scored = [x for board in own for x in board.standings.get(metric, ()) if x.contends]
        scored = [x for x in scored if x.mean > 0 and _cost(x, cost) > 0]
        scored = [x for x in scored if seconds or x.entry.unit == cost] or scored
        if scored:
            fields[key[1], metric, cost, key[0]] = scored
    if not fields:
        return None
    everyone = [x for field in fields.values() for x in field]
    several = len({x.entry.run for x in everyone}) > 1
    by_family = overview and len({x.entry.method for x in everyone}) > _MOST_NAMED_METHODS

    def name(standing: Standing) -> str:
        entry = standing.entry
        own = f"best {entry.family}" if by_family else entry.method
        return f"{entry.run}: {own}" if several else own

    styles = family_styles({name(x): x.entry.family for x in everyone}, all_apart=by_family)
    figure, grid = panels(len(fields), len(styles) + 2, columns=5 if len(fields) > 12 else 4)
    for axes, ((target, metric, cost, _), field) in zip(grid, fields.items(), strict=True):
        points = grouped(field, lambda x: (name(x), x.entry.unit, x.entry.budget))
        best = [min(own, key=lambda x: x.mean) for own in points.values()]
        for each, line in grouped(best, name).items():
            _draw_line(axes, line, cost, styles[each])
        if (floor := field[0].floor or 0.0) > 0:
            axes.axhline(floor, **FLOOR_STYLE)
            if field[0].floor_sd:
                axes.axhspan(floor, field[0].solved_at or floor, color="#555b66", alpha=0.1, lw=0)
        axes.set(title=label(target), xlabel=cost, ylabel=metric)
        log_axes(axes)
        if metric == "c2st":
            axes.set(yscale="linear", ylim=(0.47, 1.01))
    styles["exact draws"] = FLOOR_STYLE
    if any(x.entry.warning for x in everyone):
        styles["has a warning: see its table"] = _WARNING_STYLE
    add_legend(figure, styles)
    return figure


def _draw_line(axes: Axes, line: list[Standing], cost: str, style: dict[str, Any]) -> None:
    line = sorted(line, key=lambda x: _cost(x, cost))
    costs, errors = np.array([(_cost(x, cost), x.mean) for x in line]).T
    axes.plot(costs, errors, markeredgecolor="white", markeredgewidth=0.5, **style)
    # Bars show the range of the replicates: an interval that reaches 0 has no place on a log axis.
    values = [x.sample.values[x.sample.values > 0] for x in line if x.sample]
    lows, highs = [x.min() for x in values], [x.max() for x in values]
    axes.vlines(costs, lows, highs, color=style["color"], alpha=0.45, linewidth=1)
    if any(warned := [bool(x.entry.warning) for x in line]):
        axes.plot(costs[warned], errors[warned], **_WARNING_STYLE)


def draws_figure(duels: list[Duel], scenes: dict[str, Scene]) -> Figure | None:
    """The two sides of each target's dearest duel, over the reference."""
    drawn = [x for x in duels if x.metric == x.board.main_error and x.board.target in scenes]
    drawn.sort(key=lambda x: (x.board.target, x.board.unit != "seconds", x.board.budget))
    shown = {
        side: scenes[target]
        for target, own in grouped(drawn, lambda x: x.board.target).items()
        for duel in own
        if duel.board is own[-1].board
        for side in (duel.diffusion, duel.classical)
        if side and side.entry in scenes[target].draws
    }
    if not shown:
        return None
    figure, grid = panels(len(shown), 1, height=2.9, title_lines=3)
    for axes, (side, scene) in zip(grid, shown.items(), strict=True):
        entry = side.entry
        own_colour = FAMILY_COLOURS[_coloured_as(entry.family)]
        layers = (scene.reference, "#b9bec7"), (scene.draws[entry], own_colour)
        for points, colour in layers:
            axes.plot(*np.clip(points, 0, 1).T, ".", color=colour, markersize=3, alpha=0.7)
        title = (
            f"{label(entry.target)}\n{label(entry.method)}\n{budget_text(entry.budget, entry.unit)}"
        )
        axes.set(title=title, xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), xticks=[], yticks=[])
        axes.set(xlabel=label(scene.axes[0]), ylabel=label(scene.axes[1]))
    add_legend(figure, {"reference": {"color": "#b9bec7", "marker": "o", "linestyle": ""}})
    return figure


def _coloured_as(family: str) -> str:
    return family if family in FAMILY_COLOURS else "user"


def _cost(standing: Standing, cost: str) -> float:
    return standing.entry.mean(cost) or 0.0
