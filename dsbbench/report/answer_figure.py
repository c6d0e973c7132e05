"""The report's answer in one figure: each target's verdicts, and its cheapest method by price."""

from itertools import pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsbbench.report.answers.duels import Duel, dearest
from dsbbench.report.answers.findings import Findings
from dsbbench.report.answers.prices import Race, most_telling
from dsbbench.report.figures import FAMILY_COLOURS, add_legend, label, log_ticks
from dsbbench.report.runs import CLASSICAL, DIFFUSIVE, count_of, grouped
from dsbbench.report.standings import Standing
from dsbbench.report.text import amount

ANSWER = "answer.png"
CAPTION = (
    "Each row shows a target at its largest budget, with the best mean error of each side. A "
    "filled marker to the left of the circle is a win, and one to the right is a loss. The bars "
    "name the cheapest way to reach the best accuracy, as one evaluation or simulation grows "
    "dearer. A pale bar means that no classical run was as accurate, though a longer one may be."
)
_SIDES: dict[str, dict[str, Any]] = {
    "classical": {"color": FAMILY_COLOURS["mcmc"], "marker": "o"},
    "diffusion": {"color": FAMILY_COLOURS["diffusion"], "marker": "D"},
    "hybrid": {"color": FAMILY_COLOURS["hybrid"], "marker": "s"},
}
_OFFSETS = dict(zip(DIFFUSIVE, (-0.17, 0.17), strict=True))
_GREY, _PALE = "#555b66", "#e3e5e9"
_PRICES = (1e-8, 1e0)
_PRICE_TICKS = {1e-8: "10 ns", 1e-6: "1 µs", 1e-4: "0.1 ms", 1e-2: "10 ms", 1e0: "1 s"}
# What one letter of a bar's label takes, as a factor in price.
_LETTER = 1.45

_Row = tuple[str, str]


def answer_figure(found: Findings) -> Figure | None:
    """A block of rows for each track, hard targets first; None if no sides met."""
    duels = sorted(dearest(found.duels), key=lambda x: "hard" not in x.board.tags)
    tracks = {
        track: grouped(own, lambda x: (x.run, x.board.target))
        for track, own in sorted(grouped(duels, lambda x: x.board.track).items())
    }
    if not tracks:
        return None
    heights = [0.22 * len(rows) + 0.8 for rows in tracks.values()]
    figure = Figure(figsize=(10, sum(heights) + 0.5), layout="constrained")
    grid = figure.add_gridspec(len(tracks), 3, height_ratios=heights, width_ratios=(3, 3, 4))
    for place, (track, rows) in enumerate(tracks.items()):
        metrics = list(dict.fromkeys(x.metric for own in rows.values() for x in own))[:2]
        spans = [grid[place, 0], grid[place, 1]] if metrics[1:] else [grid[place, :2]]
        block = [figure.add_subplot(span) for span in (*spans, grid[place, 2])]
        for axes, metric in zip(block, metrics, strict=False):
            _draw_errors(axes, rows, metric)
        _draw_prices(block[-1], rows, [x for x in found.races if x.board.track == track])
        block[-1].set_xlabel(f"the price of one {count_of(track).removesuffix('s')}")
        for axes in block:
            axes.set(ylim=(len(rows) - 0.5, -0.5))
            axes.set_yticks(range(len(rows)), [""] * len(rows))
        block[0].set_yticklabels([_row_name(own[0], found.several) for own in rows.values()])
    _add_key(figure, {"classical", *(x.family for x in duels)})
    return figure


def _row_name(duel: Duel, several: bool) -> str:
    board = duel.board
    name = label(f"{duel.run}: " * several + board.target) + " (hard)" * ("hard" in board.tags)
    return f"{name}, {amount(board.budget)}" + " s" * (board.unit == "seconds")


def _draw_errors(axes: Axes, rows: dict[_Row, list[Duel]], metric: str) -> None:
    shown = [(y, x) for y, own in enumerate(rows.values()) for x in own if x.metric == metric]
    for y, duel in shown:
        _draw_score(axes, duel.classical, y, _SIDES["classical"], filled=True)
        decided = duel.outcome in ("win", "loss")
        _draw_score(axes, duel.diffusion, y + _OFFSETS[duel.family], _SIDES[duel.family], decided)
    axes.set(title=f"Error at equal budget: {metric}", xlabel="lower is better")
    axes.set_xscale("linear" if metric == "c2st" else "log")
    left, right = (0.47, 1.01) if metric == "c2st" else axes.get_xlim()
    for y, duel in shown:
        if duel.classical and (solved_at := duel.classical.solved_at):
            axes.barh(y, max(solved_at - left, 0), 1, left, color=_PALE, linewidth=0, zorder=0)
    axes.set_xlim(left, right)
    if metric != "c2st":
        log_ticks(axes.xaxis)


def _draw_score(
    axes: Axes, side: Standing | None, y: float, style: dict[str, Any], filled: bool
) -> None:
    if side and side.mean > 0:
        face = style["color"] if filled else "white"
        axes.plot(side.mean, y, markersize=4.5, markerfacecolor=face, markeredgewidth=0.9, **style)


def _draw_prices(axes: Axes, rows: dict[_Row, list[Duel]], races: list[Race]) -> None:
    low, high = _PRICES
    by_target = {race.board.target: race for race in most_telling(races)}
    for y, (_, target) in enumerate(rows):
        if target not in by_target:
            continue
        race = by_target[target]
        leads = race.leads()
        edges = [min(max(price, low), high) for price, _ in leads] + [high]
        for (start, end), (_, offer) in zip(pairwise(edges), leads, strict=True):
            entry = offer.standing.entry
            colour, ink = _colour_of(entry.family), "black" if race.unmatched else "white"
            axes.barh(y, end - start, 0.8, start, color=(colour, 0.3 if race.unmatched else 1))
            name = label(entry.method.partition(":")[0])
            if end / start > _LETTER ** len(name):
                middle = (start * end) ** 0.5
                axes.text(middle, y, name, color=ink, ha="center", va="center", fontsize=7)
    axes.set(title="Cheapest at equal accuracy", xscale="log", xlim=_PRICES)
    axes.set_xticks(list(_PRICE_TICKS), list(_PRICE_TICKS.values()))
    axes.set_xticks([], minor=True)
    axes.grid(False)


def _colour_of(family: str) -> str:
    side = "classical" if family in CLASSICAL else family
    return str(_SIDES[side]["color"]) if side in _SIDES else _GREY


def _add_key(figure: Figure, sides: set[str]) -> None:
    key = {name: style for name, style in _SIDES.items() if name in sides}
    key["no win or loss"] = {"color": _GREY, "marker": "D", "markerfacecolor": "white"}
    key["solved"] = {"color": _PALE, "marker": "s", "markersize": 9}
    add_legend(figure, {name: style | {"linestyle": ""} for name, style in key.items()})
