"""The error of the modes' weights over dimension and separation (Grenioux et al. 2025)."""

import json
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from dsbbench.report.figures import label, panels
from dsbbench.report.runs import Entry, Run
from dsbbench.report.text import budget_text

SCALING = "scaling.png"
CAPTION = (
    "Each square is the mean mode_tv over seeds. A star marks a square in which some seed failed, "
    "and a cross one in which all did."
)
_SHADES = LogNorm(0.01, 1.0, clip=True)


class _Place(NamedTuple):
    dim: int
    separation: float


def scaling_figure(runs: list[Run]) -> Figure | None:
    """A map for each method on a target that was run at several dimensions and separations."""
    maps: dict[tuple[str, str, str], dict[_Place, Entry]] = {}
    for entry in (entry for run in runs for entry in run.entries):
        options = _options(entry)
        place = _Place(options.pop("dim", None), options.pop("separation", None))
        if all(isinstance(x, int | float) for x in place):
            name = entry.target.rpartition(":")[0] if "=" in entry.target else entry.target
            target = " ".join([name, *(f"{key}={value}" for key, value in options.items())])
            method = f"{entry.run}: {entry.method}" if len(runs) > 1 else entry.method
            cost = budget_text(entry.budget, entry.unit)
            maps.setdefault((target, cost, method), {})[place] = entry
    shown = {key: own for key, own in sorted(maps.items()) if _spans_both(own)}
    if not any(entry.sample("mode_tv") for own in shown.values() for entry in own.values()):
        return None
    figure, grid = panels(len(shown), 0, height=2.8, title_lines=3)
    for axes, ((target, cost, method), own) in zip(grid, shown.items(), strict=True):
        image = _draw_map(axes, own)
        axes.set_title(f"{label(method)}\n{label(target)}\n{cost}", fontsize=7.5)
    floors = [x for own in shown.values() for e in own.values() if (x := e.floor("mode_tv"))]
    exact = f" (exact draws: {np.mean(floors):.2g})" if floors else ""
    figure.colorbar(image, ax=grid, label=f"mode_tv{exact}", format="%g", aspect=30)
    return figure


def _options(entry: Entry) -> dict[str, Any]:
    try:
        return dict(json.loads(entry.distinct("target_options")[0]))
    except (IndexError, TypeError, ValueError):
        return {}


def _spans_both(entries: dict[_Place, Entry]) -> bool:
    return all(len(set(values)) > 1 for values in zip(*entries, strict=True))


def _draw_map(axes: Axes, entries: dict[_Place, Entry]) -> Any:
    dims, separations = (sorted(set(values)) for values in zip(*entries, strict=True))
    errors = np.full((len(dims), len(separations)), np.nan)
    for place, entry in entries.items():
        row, column = dims.index(place.dim), separations.index(place.separation)
        text = "×" if entry.failed else ""
        if sample := entry.sample("mode_tv"):
            errors[row, column] = max(sample.mean, 1e-9)
            text = f"{sample.mean:.3f}".removeprefix("0") + "*" * bool(entry.failed)
        colour = "white" if errors[row, column] > 0.15 else "black"
        axes.text(column, row, text, color=colour, ha="center", va="center", fontsize=7)
    axes.set_xticks(range(len(separations)), [f"{x:g}" for x in separations])
    axes.set_yticks(range(len(dims)), [f"{x:g}" for x in dims])
    axes.set(xlabel="separation", ylabel="dimension")
    axes.grid(False)
    return axes.imshow(errors, cmap="YlOrBr", norm=_SHADES, origin="lower", aspect="auto")
