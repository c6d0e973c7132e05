"""The plot of data simulated from a simulator's posterior, beside the observed data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dsbbench.report.advice.answers import Answer
from dsbbench.report.advice.posteriors import posteriors_of
from dsbbench.report.figures import add_legend, label, panels
from dsbbench.report.runs import Run
from dsbbench.report.text import budget_text

PREDICTIVE = "predictive.png"
CAPTION = (
    "Each panel shows data simulated at the draws of one method, at its largest budget, beside the "
    "observed data. Observed values far outside the bars mean that the answer, or the model, is "
    "wrong. A panel that looks right does not show that the answer is: one that is too wide also "
    "covers the data."
)
_MOST_PANELS, _MOST_BARS = 24, 40
_COLOUR = "#0072b2"
_OBSERVED: dict[str, Any] = {"color": "black", "marker": "o", "linestyle": ""}


def predictive_figure(runs: list[Run]) -> Figure | None:
    shown: list[tuple[str, Answer, tuple[np.ndarray, np.ndarray]]] = [
        (posterior.name, answer, found)
        for run in runs
        for posterior in posteriors_of(run)
        for answer in posterior.advice.witnesses
        if (found := answer.predictions())
    ][:_MOST_PANELS]
    if not shown:
        return None
    figure, grid = panels(len(shown), 3, columns=3, height=2.6)
    first_of: dict[str, Axes] = {}
    for axes, (name, answer, (simulated, observed)) in zip(grid, shown, strict=True):
        places = np.arange(1, len(observed) + 1)
        ends = np.quantile(simulated, [0.025, 0.25, 0.75, 0.975], axis=0)
        width = np.clip(_MOST_BARS * 3 / len(observed), 0.5, 7)
        axes.vlines(places, ends[0], ends[3], color=_COLOUR, alpha=0.3, lw=width)
        axes.vlines(places, ends[1], ends[2], color=_COLOUR, alpha=0.8, lw=width)
        axes.plot(places, observed, markersize=np.clip(width, 1.5, 3.5), **_OBSERVED)
        title = f"{label(name)}\n{label(answer.method)}, {budget_text(answer.budget, answer.unit)}"
        axes.set(title=title, xlabel="place in the data", xlim=(0.5, len(observed) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if first_of.setdefault(name, axes) is not axes:
            axes.sharey(first_of[name])
            axes.autoscale(axis="y")
    bars = {
        f"{share} of simulations": {"color": _COLOUR, "alpha": alpha, "lw": 5}
        for share, alpha in (("95%", 0.3), ("50%", 0.8))
    }
    add_legend(figure, {"observed": _OBSERVED | {"markersize": 3.5}} | bars)
    return figure
