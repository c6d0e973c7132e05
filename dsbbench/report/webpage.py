"""index.html: one file that holds its own data, style and script."""

import base64
import math
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from dsbbench.report import coverage, tables
from dsbbench.report.answers import biases, break_even, devices, duels, overall, prices
from dsbbench.report.answers.findings import Findings
from dsbbench.report.figures import FAMILY_COLOURS
from dsbbench.report.previews import Scene
from dsbbench.report.ranking import Board
from dsbbench.report.runs import SHOWN_METRICS, Entry, count_of
from dsbbench.report.standings import PRACTICAL_SHARE, Standing
from dsbbench.report.text import budget_text, joined, number, score

# Draws are stored as whole numbers on a grid this fine, which keeps the page small.
_GRID = 400
_SOURCES_OF_TABLES = (biases, break_even, coverage, devices, duels, overall, prices, tables)


def webpage(found: Findings, scenes: dict[str, Scene], coverage_png: bytes | None) -> str:
    boards, several = found.boards, found.several
    assets = files("dsbbench.report") / "assets"
    template, style, *scripts = (
        (assets / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "charts.js", "prices.js", "page.js")
    )
    present = {metric for board in boards for metric in board.standings}
    data = {
        "several": several,
        "level": PRACTICAL_SHARE,
        "races": [_race_data(race, several) for race in found.races],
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
        found=found,
        coverage_png=coverage_png and base64.b64encode(coverage_png).decode(),
        tags=sorted({tag for board in boards for tag in board.tags}),
        **{x.__name__.rpartition(".")[2]: x for x in _SOURCES_OF_TABLES},
    )


def _race_data(race: prices.Race, several: bool) -> dict[str, Any]:
    offers = [
        {
            "method": offer.standing.entry.name(several),
            "name": offer.name(several),
            "seconds": _short(offer.seconds),
            "count": _short(offer.count),
            "score": score(race.metric, offer.standing.mean),
            "warning": offer.standing.warning,
        }
        for offer in race.offers
    ]
    goals = {
        leniency: {
            "text": f"{race.metric} ≤ {score(race.metric, race.goal(leniency))}",
            "finishers": [race.offers.index(x) for x in race.finishers(leniency)],
            "leads": [[_short(p), race.offers.index(x)] for p, x in race.leads(leniency)],
        }
        for leniency in prices.LENIENCIES
    }
    board = race.board
    return {
        **{"target": board.target, "tags": board.tags, "label": race.label},
        **{"counted": count_of(board.track), "offers": offers, "goals": goals},
    }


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
            "warning": joined(entry.warning, *_reasons(entry)),
            "draws": _on_grid(draws[entry]) if entry in draws else None,
            "scores": {
                metric: _score_data(standing, standings)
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
        "tags": board.tags,
        "main": board.main_error,
        "entries": entries,
    }


def _reasons(entry: Entry) -> list[str]:
    """Why cells did not end well; the table of failures has any further reasons."""
    return sorted({x.get("message") or "" for x in entry.cells if x["status"] != "ok"} - {""})[:1]


def _score_data(standing: Standing, standings: list[Standing]) -> dict[str, Any]:
    metric, interval = standing.metric, standing.interval
    floor = standing.floor
    fields = {
        "place": standings.index(standing),
        "close": standing.as_good_as(standings[0]) if standing.rank else None,
        "rank": standing.rank,
        "complete": standing.complete,
        "note": standing.note,
        "mean": _short(standing.mean),
        "text": score(metric, standing.mean),
        "ends": [_short(end) for end in interval] if interval else None,
        "interval": " to ".join(score(metric, end) for end in interval or ()),
        "floor": None if floor is None else _short(floor),
        "floorText": tables.floor_text(standing),
        "solvedAt": _short(standing.solved_at)
        if standing.solved_at and standing.floor_sd
        else None,
    }
    return {name: value for name, value in fields.items() if value not in (None, "")}


def _scene_data(target: str, scene: Scene) -> dict[str, Any]:
    across, up = (f"{number(low)} to {number(high)}" for low, high in scene.limits.T)
    if scene.flat:
        caption = f"The distribution function, from {across}"
    else:
        caption = f"Across is {scene.axes[0]} ({across}) and up is {scene.axes[1]} ({up})"
    caption += f", at observation {scene.observation}" * bool(scene.observation)
    return {"target": target, "caption": caption, "reference": _on_grid(scene.reference)}


def _on_grid(points: np.ndarray) -> list[int]:
    return np.rint(np.clip(points, 0, 1) * _GRID).astype(int).ravel().tolist()


def _short(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None
