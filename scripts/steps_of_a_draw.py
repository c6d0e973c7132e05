"""Plot the mmd of ddgs and of dsb-gs against the steps of a draw, at several horizons.

Both start from N(0, I), read the target's score and have the same evaluations.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import dsbbench
from dsbbench.report import figures

TARGETS = ("bimodal:separation=6", "funnel", "ionosphere")
STEPS, BUDGET = (2, 4, 8, 16), 5e5
COLOURS = {"ddgs": "#0072b2", "dsb-gs": "#d55e00"}
DASHES = {0.5: ":", 2: "--", 8: "-"}
STYLES: dict[tuple[str, float], dict[str, Any]] = {
    (name, horizon): {"color": colour, "linestyle": dashes, "marker": "o", "markersize": 3}
    for name, colour in COLOURS.items()
    for horizon, dashes in DASHES.items()
}


def spec(name: str, horizon: float, steps: int) -> str:
    return f"{name}:horizon={horizon},steps={steps},precondition=none,score=true,z_share=0"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="the PNG file to write")
    parser.add_argument("--out", default="runs/steps", help="the results folder")
    given = parser.parse_args()
    methods = [spec(*line, steps) for steps in STEPS for line in STYLES]
    table = dsbbench.run(
        targets=TARGETS, methods=methods, budgets=[BUDGET], metrics=["mmd"], out=given.out
    )
    errors = table[table.metric == "mmd"].groupby(["target", "method"]).value.median()
    with figures.house_style():
        figure, grid = figures.panels(len(TARGETS), len(STYLES), height=2.8)
        for axes, target in zip(grid, TARGETS, strict=True):
            for line, style in STYLES.items():
                values = [errors.get((target, spec(*line, steps)), np.nan) for steps in STEPS]
                print(target, *line, np.round(values, 3))
                axes.plot(STEPS, values, **style)
            axes.set(title=target, xlabel="steps of a draw", ylabel="mmd")
            figures.log_axes(axes)
            axes.set_xticks(STEPS)
        figures.add_legend(figure, {f"{x}, T = {t}": style for (x, t), style in STYLES.items()})
        given.figure.write_bytes(figures.rendered(figure, "png"))


if __name__ == "__main__":
    main()
