"""The report's one picture: targets by methods, each square a cost relative to the cheapest."""

import math
from collections import Counter
from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from dsbbench.report.answers.costs import AT_MOST, Cost
from dsbbench.report.answers.races import Course, Race
from dsbbench.report.figures import label
from dsbbench.report.runs import CLASSICAL, DIFFUSIVE, Entry, count_of, grouped
from dsbbench.report.text import rounded

ANSWER = "answer.png"
CAPTION = (
    "Each square is what a method spends to reach the goal beside the target, as a multiple of the "
    "cheapest in its row. That goal is the finest that any method reached. A ≤ marks a goal met at "
    "the method's first budget, so that it may cost less, and the others relatively more."
)
# Up to each ratio: the fill and the ink.
SHADES = {
    1.5: ("#08519c", "#ffffff"),
    3: ("#3182bd", "#ffffff"),
    10: ("#6baed6", "#10151c"),
    30: ("#b3d3e8", "#10151c"),
    math.inf: ("#dfecf7", "#10151c"),
}
UNREACHED = ("#f3e3d3", "#8a5a2b")
GROUPS = ("yours", "diffusion", "hybrid", "other", "classical")
# In inches.
_WIDE, _HIGH, _LEFT, _RIGHT, _LETTER = 0.42, 0.2, 3.1, 1.3, 0.042


def group_of(entry: Entry) -> str:
    if entry.side and entry.side[1]:
        return "yours"
    if entry.family in DIFFUSIVE:
        return entry.family
    return "classical" if entry.family in CLASSICAL else "other"


def _columns_of(courses: list[Course]) -> list[Entry]:
    """By group. A method on under a quarter of the targets is left out, unless it is the user's
    or is the cheapest somewhere."""
    entries = {x.entry.label: x.entry for course in courses for x in course.main_race.costs}
    counts = Counter(x.entry.label for course in courses for x in course.main_race.costs)
    leaders = {x.entry.label for course in courses for x in course.main_race.finishers[:1]}
    kept = [
        entry
        for name, entry in entries.items()
        if 4 * counts[name] >= len(courses) or group_of(entry) == "yours" or name in leaders
    ]
    return sorted(kept, key=lambda x: (GROUPS.index(group_of(x)), x.label))


def answer_figure(courses: list[Course]) -> Figure | None:
    """A block for each track; None if no goal was measured."""
    tracks = [(own, _columns_of(own)) for own in grouped(courses, lambda x: x.track).values()]
    if not tracks:
        return None
    heads = [0.65 + _LETTER * max(len(label(x.label)) for x in own) for _, own in tracks]
    width = max(_LEFT + _WIDE * max(len(own) for _, own in tracks) + _RIGHT, 7.5)
    height = top = sum(heads) + sum(_HIGH * len(own) + 0.3 for own, _ in tracks) + 0.35
    figure = Figure(figsize=(width, height))
    for (own, columns), head in zip(tracks, heads, strict=True):
        title = f"{own[0].track.capitalize()} track: {count_of(own[0].track)} to reach the goal"
        figure.text(
            0.1 / width, (top - 0.25) / height, f"{title}, relative to the cheapest", weight="bold"
        )
        top -= head + _HIGH * len(own)
        box = (_LEFT / width, top / height, _WIDE * len(columns) / width, _HIGH * len(own) / height)
        _draw_block(figure.add_axes(box), own, columns)
        top -= 0.3
    names = [f"up to {x:g}×" if math.isfinite(x) else "more" for x in SHADES]
    key = [Patch(color=fill) for fill, _ in (*SHADES.values(), UNREACHED)]
    key.append(Patch(facecolor="white", edgecolor="#c9cdd3"))
    names += ["× not reached", "not run"]
    figure.legend(key, names, loc="lower center", ncols=len(key), frameon=False, fontsize=8)
    return figure


def _draw_block(axes: Axes, courses: list[Course], columns: list[Entry]) -> None:
    squares = []
    for y, course in enumerate(courses):
        race = course.main_race
        costs = {x.entry.label: x for x in race.costs}
        for x, cost in enumerate(costs.get(entry.label) for entry in columns):
            if cost:
                text, (fill, ink) = _square(race, cost)
                squares.append(Rectangle((x, y), 1, 1, facecolor=fill, edgecolor="white"))
                axes.text(x + 0.5, y + 0.54, text, color=ink, ha="center", va="center", size=7.5)
        place = {"y": y + 0.54, "va": "center", "ha": "right", "size": 8}
        axes.text(-0.85 / _WIDE, s=label(course.target), **place)  # type: ignore[arg-type]
        axes.text(-0.1, s=race.goal.name.replace("_error", ""), color="#555b66", **place)  # type: ignore[arg-type]
    axes.add_collection(PatchCollection(squares, match_original=True))
    start = 0
    for group, own in groupby(columns, group_of):
        entries = list(own)
        for x, entry in enumerate(entries, start):
            axes.text(
                x + 0.35, -0.2, label(entry.label), rotation=40, size=8, rotation_mode="anchor"
            )
        middle, bottom = start + len(entries) / 2, len(courses) + 0.25
        axes.text(middle, bottom, group, ha="center", va="top", size=7.5, color="#555b66")
        axes.axvline(start, color="#555b66", linewidth=0.8 * (start > 0))
        start += len(entries)
    axes.set(xlim=(0, len(columns)), ylim=(len(courses), 0))
    axes.set_axis_off()


def _square(race: Race, cost: Cost) -> tuple[str, tuple[str, str]]:
    if (ratio := race.relative(cost, "count")) is None:
        return ("✓" if cost.reached else "×"), UNREACHED
    shade = next(shade for limit, shade in SHADES.items() if ratio <= limit)
    return "≤" * (cost.count.bound == AT_MOST) + rounded(ratio), shade
