"""index.html: one file that holds its own data, style and script. The script draws every view."""

import base64
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from dsbbench.report import answer_figure, coverage, leaderboard, scaling, tables
from dsbbench.report.advice import predictive
from dsbbench.report.answers import prices
from dsbbench.report.answers.costs import Cost, Span
from dsbbench.report.answers.findings import Findings
from dsbbench.report.answers.races import NOT_COMPARABLE, Course, Race
from dsbbench.report.answers.summary import sentences_of
from dsbbench.report.descriptions import description_of
from dsbbench.report.previews import Scene
from dsbbench.report.ranking import Board
from dsbbench.report.runs import SHOWN_METRICS, Entry, count_of, grouped, headline
from dsbbench.report.standings import PRACTICAL_SHARE, Standing
from dsbbench.report.text import Section, budget_text, joined, number

_SCRIPTS = ("elements", "charts", "overview", "choose", "target", "method", "page")
_CAPTIONS = {
    predictive.PREDICTIVE: predictive.CAPTION,
    scaling.SCALING: scaling.CAPTION,
    coverage.COVERAGE: coverage.CAPTION,
}


def webpage(found: Findings, scenes: dict[str, Scene], pictures: Mapping[str, bytes | None]) -> str:
    assets = files("dsbbench.report") / "assets"
    template, style, *scripts = (
        (assets / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", *(f"{x}.js" for x in _SCRIPTS))
    )
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    data = _data(found, scenes, pictures)
    return environment.from_string(template).render(data=data, style=style, scripts=scripts)


def _data(
    found: Findings, scenes: dict[str, Scene], pictures: Mapping[str, bytes | None]
) -> dict[str, Any]:
    courses = {(x.track, x.target): x for x in found.courses}
    boards = grouped(found.boards, lambda x: (x.track, x.target))
    entries = {entry.label: entry for board in found.boards for entry in board.entries}
    present = {metric for board in found.boards for metric in board.standings}
    return {
        "sentences": sentences_of(found),
        "warnings": leaderboard.warnings_of(found),
        "chosenMetrics": found.metrics,
        "rules": {"margin": PRACTICAL_SHARE, "jitter": prices.JITTER},
        "words": {"costs": leaderboard.COSTS, "otherMachine": NOT_COMPARABLE},
        "shades": [[_short(limit), *colours] for limit, colours in answer_figure.SHADES.items()],
        "groups": answer_figure.GROUPS,
        "metrics": [{"name": x, **asdict(y)} for x, y in SHOWN_METRICS.items() if x in present],
        "methods": [_method(entries[name]) for name in sorted(entries)],
        "targets": [
            _target(boards[key], courses.get(key), scenes.get(key[1]))
            for key in dict.fromkeys([*courses, *boards])
        ],
        "profiles": [
            [[x.entry.label, [_short(y) for y in sorted(x.ratios)]] for x in each.placings]
            for each in found.profiles
        ],
        "sections": {
            "advice": _sections(found.advice[:1] if found.advice else []),
            "prices": _sections([leaderboard.price_list(found)]),
            "ranking": _sections([leaderboard.ranking(found)]),
            "verdicts": _sections(leaderboard.verdicts(found)),
            "notes": _sections(leaderboard.notes(found)),
        },
        "pictures": [
            {"caption": caption, "source": f"data:image/png;base64,{_base64(file)}"}
            for name, caption in _CAPTIONS.items()
            if (file := pictures.get(name))
        ],
    }


def _sections(sections: Iterable[Section]) -> list[dict[str, Any]]:
    return [asdict(x) for x in sections if leaderboard.has_content(x)]


def _method(entry: Entry) -> dict[str, Any]:
    return {
        **{"name": entry.label, "family": entry.family, "group": answer_figure.group_of(entry)},
        "about": description_of("method", entry.method) * (entry.family != "user"),
    }


def _target(boards: list[Board], course: Course | None, scene: Scene | None) -> dict[str, Any]:
    first = boards[0]
    dims = (dim for entry in first.entries for dim in entry.distinct("dim"))
    return {
        **{"name": first.target, "track": first.track, "counted": count_of(first.track)},
        **{"tags": first.tags, "dim": next(dims, None)},
        "machines": len({name for x in boards for entry in x.entries for name in entry.hardware}),
        "about": description_of("target", first.target),
        "error": headline(first.track, (name for x in boards for name in x.standings)),
        "goal": course and course.main_race.goal.name,
        "races": [_race(race) for race in course.races] if course else [],
        "boards": [_board(board, scene) for board in boards],
        "scene": scene and _scene(scene),
    }


def _race(race: Race) -> dict[str, Any]:
    goal = race.goal
    costs = [_cost(cost, race) for cost in race.costs]
    return {"goal": goal.name, "metric": goal.metric, "threshold": goal.threshold, "costs": costs}


def _cost(cost: Cost, race: Race) -> dict[str, Any]:
    entry, verdict = cost.entry, race.verdicts.get(cost)
    training = (entry.mean("fit_seconds") or 0.0) / (entry.mean("seconds") or math.inf)
    return {
        **{"method": entry.label, "reached": cost.reached, "bound": cost.count.bound},
        **{"contends": cost.contends, "comparable": cost.comparable, "failed": not cost.rungs},
        **{"count": _span(cost.count.span), "seconds": _span(prices.seconds_span(cost))},
        "text": {"count": cost.text("count"), "seconds": cost.text("seconds")},
        "relative": {x: _short(race.relative(cost, x)) for x in ("count", "seconds")},
        "compiling": _short(cost.compile_seconds),
        "training": _short(training) if entry.amortised else None,
        "warnings": cost.warnings,
        "verdict": verdict
        and {
            **{"outcome": verdict.outcome, "rival": verdict.rival.entry.label},
            **{"count": str(verdict.count), "seconds": verdict.seconds_text},
            **{"rough": verdict.rough, "tells": verdict.tells},
        },
    }


def _board(board: Board, scene: Scene | None) -> dict[str, Any]:
    draws = scene.draws if scene else {}
    entries = [
        {
            "method": entry.label,
            "trouble": joined(entry.trouble, *_reasons(entry)),
            "warnings": lead.short_warnings if lead else entry.short_warnings,
            "details": entry.warning,
            "draws": _packed(draws[entry]) if entry in draws else None,
            "scores": {
                metric: _score(standing, board)
                for metric in board.standings
                if (standing := board.standing(entry, metric)) and standing.sample
            },
        }
        for entry in board.entries
        for lead in [board.standing(entry, board.main_error or "")]
    ]
    floors = {
        metric: {"level": _short(x.floor), "text": tables.floor_text(x)}
        for metric, standings in board.standings.items()
        for x in reversed(standings)
        if x.floor is not None
    }
    return {"budget": budget_text(board.budget, board.unit), "entries": entries, "floors": floors}


def _reasons(entry: Entry) -> list[str]:
    """Why cells did not end well; the table of failures has any further reasons."""
    return sorted({x.get("message") or "" for x in entry.cells if x["status"] != "ok"} - {""})[:1]


def _score(standing: Standing, board: Board) -> list[Any]:
    """The mean, the ends of its interval, and whether it is among the best."""
    ends = standing.interval or (None, None)
    return [*map(_short, (standing.mean, *ends)), board.is_best(standing)]


def _scene(scene: Scene) -> dict[str, Any]:
    across, up = (f"{number(low)} to {number(high)}" for low, high in scene.limits.T)
    if scene.flat:
        caption = f"The distribution function, from {across}"
    else:
        caption = f"Across is {scene.axes[0]} ({across}) and up is {scene.axes[1]} ({up})"
    caption += f", at observation {scene.observation}" * bool(scene.observation)
    return {"caption": caption, "reference": _packed(scene.reference)}


def _packed(points: np.ndarray) -> str:
    """Two bytes for each coordinate, the low one first."""
    return _base64(np.rint(np.clip(points, 0, 1) * 65535).astype("<u2").tobytes())


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _span(span: Span) -> list[float | None]:
    return [_short(x) for x in (span.value, span.low, span.high)]


def _short(value: float | None) -> float | None:
    """JSON has no infinity, so the script reads an absent upper end as that."""
    return float(f"{value:.7g}") if value is not None and math.isfinite(value) else None
