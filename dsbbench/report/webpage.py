"""index.html: one file that holds its own data, style and script."""

import math
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from dsbbench.report import tables
from dsbbench.report.figures import FAMILY_COLOURS
from dsbbench.report.findings import Duel
from dsbbench.report.previews import Scene
from dsbbench.report.ranking import Board, Standing
from dsbbench.report.runs import SHOWN_METRICS, Run
from dsbbench.report.text import Table, budget_text, number, score

# Draws are stored as whole numbers on a grid this fine, which keeps the page small.
_GRID = 400


def webpage(
    runs: list[Run],
    boards: list[Board],
    duels: dict[str, list[Duel]],
    scenes: dict[str, Scene],
    break_even: Table,
) -> str:
    assets = files("dsbbench.report") / "assets"
    template, style, *scripts = (
        (assets / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "charts.js", "page.js")
    )
    present = {metric for board in boards for metric in board.standings}
    data = {
        "several": len(runs) > 1,
        "colours": FAMILY_COLOURS,
        "grid": _GRID,
        "metrics": [
            {"name": name, "description": metric.description, "better": metric.better}
            for name, metric in SHOWN_METRICS.items()
            if name in present
        ],
        "boards": [_board_data(board, scenes.get(board.target)) for board in boards],
        "scenes": [_scene_data(target, scene) for target, scene in scenes.items()],
    }
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(template).render(
        data=data,
        style=style,
        script="\n".join(scripts),
        tables=tables,
        duels=duels,
        break_even=break_even,
        trouble=tables.trouble_table(runs),
        runs=tables.run_table(runs),
        warning=tables.hardware_warning(runs),
    )


def _board_data(board: Board, scene: Scene | None) -> dict[str, Any]:
    draws = scene.draws if scene else {}
    entries = [
        {
            "run": entry.run,
            "method": entry.method,
            "family": entry.family,
            "cells": len(entry.ok),
            "trouble": entry.trouble,
            "hardware": "; ".join(entry.hardware),
            "remarks": list(entry.distinct("message"))[:3],
            "draws": _on_grid(draws[entry]) if entry in draws else None,
            "scores": {
                metric: _score_data(standing, standings.index(standing))
                for metric, standings in board.standings.items()
                if (standing := board.standing(entry, metric)) and standing.sample
            },
        }
        for entry in board.entries
    ]
    return {
        "track": board.track,
        "target": board.target,
        "unit": board.unit,
        "amount": board.budget,
        "budget": budget_text(board.budget, board.unit),
        "main": board.main_error,
        "entries": entries,
    }


def _score_data(standing: Standing, place: int) -> dict[str, Any]:
    metric, interval = standing.metric, standing.interval
    floor = standing.entry.floor(metric)
    fields = {
        "place": place,
        "rank": standing.rank,
        "complete": standing.complete,
        "note": standing.note,
        "mean": _short(standing.mean),
        "text": score(metric, standing.mean),
        "ends": [_short(end) for end in interval] if interval else None,
        "interval": " to ".join(score(metric, end) for end in interval or ()),
        "floor": None if floor is None else _short(floor),
        "floorText": score(metric, floor),
    }
    return {name: value for name, value in fields.items() if value not in (None, "")}


def _scene_data(target: str, scene: Scene) -> dict[str, Any]:
    across, up = (f"{number(low)} to {number(high)}" for low, high in scene.limits.T)
    if scene.flat:
        caption = f"The distribution function, from {across}"
    else:
        caption = f"The first parameter across ({across}) and the second up ({up})"
    caption += f", at observation {scene.observation}" * bool(scene.observation)
    return {"target": target, "caption": caption, "reference": _on_grid(scene.reference)}


def _on_grid(points: np.ndarray) -> list[int]:
    return np.rint(np.clip(points, 0, 1) * _GRID).astype(int).ravel().tolist()


def _short(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None
