"""The report's scores and answers as tidy frames, for the CSV files of exports/."""

import math

import pandas as pd

from dsbbench.report.advice.section import COLUMNS as ADVICE_COLUMNS
from dsbbench.report.answers.costs import MORE_THAN, Span
from dsbbench.report.answers.findings import Findings
from dsbbench.report.answers.prices import leads_of
from dsbbench.report.answers.profile import FACTORS
from dsbbench.report.standings import Standing
from dsbbench.report.text import joined


def frames_of(found: Findings) -> dict[str, pd.DataFrame]:
    return {
        "costs": _costs(found),
        "ratios": _ratios(found),
        "advice": found.advice[1] if found.advice else pd.DataFrame(columns=ADVICE_COLUMNS),
        "standings": _standings(found),
        "overall": _overall(found),
        "verdicts": _verdicts(found),
        "prices": _prices(found),
    }


def _rank(rank: str) -> tuple[str, bool]:
    return rank.lstrip("="), rank.startswith("=")


def _standings(found: Findings) -> pd.DataFrame:
    columns = ["run", "track", "target", "budget", "budget_unit", "method", "family", "metric"]
    columns += ["rank", "tied", "mean", "low", "high", "floor", "cells", "note"]
    rows = [
        [
            *(x.entry.run, board.track, board.target, board.budget, board.unit, x.entry.method),
            *(x.entry.family, metric, *_rank(x.rank), x.mean, *(x.interval or (None, None))),
            *(x.floor, len(x.sample.values) if x.sample else 0, x.warning),
            *(x.floor_sd, None if x.solved_at is None else x.solved),
        ]
        for board in found.boards
        for metric, standings in board.standings.items()
        for x in standings
        if x.sample or (x.entry.trouble and metric == board.main_error)
        if metric in (found.metrics or [metric])
    ]
    return pd.DataFrame(rows, columns=[*columns, "floor_sd", "solved"])


def _costs(found: Findings) -> pd.DataFrame:
    """A method that was not run has no row, and a goal that was not reached has only a low end."""
    columns = ["target", "method", "goal", "reached", *_spanned("count"), *_spanned("seconds")]
    columns += ["bound", "seconds_comparable", "compile_seconds", "run", "track", "family", "note"]
    rows = [
        [
            *(course.target, x.entry.method, race.goal.name, x.reached),
            *(end for measure in (x.count, x.seconds) for end in _cost_ends(measure.span)),
            *(x.count.bound, x.comparable, _short(x.compile_seconds), x.entry.run, course.track),
            *(x.entry.family, joined(*x.warnings)),
        ]
        for course in found.courses
        for race in course.races
        for x in race.costs
    ]
    return pd.DataFrame(rows, columns=columns)


def _spanned(name: str) -> list[str]:
    return [name, f"{name}_low", f"{name}_high"]


def _short(value: float) -> float:
    return float(f"{value:.5g}")


def _ends(span: Span) -> list[float]:
    return [_short(x) for x in (span.value, span.low, span.high)]


def _cost_ends(span: Span) -> list[float]:
    value, low, high = _ends(span)
    return [math.nan if span.bound == MORE_THAN else value, low, high]


def _ratios(found: Findings) -> pd.DataFrame:
    columns = ["run", "track", "target", "goal", "method", "family", "rival", "outcome", "bound"]
    columns += [*_spanned("count_ratio"), *_spanned("seconds_ratio"), "seconds_comparable", "note"]
    rows = [
        [
            *(cost.entry.run, course.track, course.target, race.goal.name, cost.entry.method),
            *(cost.entry.family, x.rival.entry.label, x.outcome),
            x.count.bound * bool(str(x.count)),
            *(*_ends(x.count), *_ends(x.seconds), not x.rough, joined(*cost.warnings)),
        ]
        for course in found.courses
        for race in course.races
        for cost, x in race.verdicts.items()
    ]
    return pd.DataFrame(rows, columns=columns)


def _overall(found: Findings) -> pd.DataFrame:
    columns = ["run", "track", "unit", "targets", "method", "family", "rank", "tied"]
    columns += [*(f"within_{x}" for x in FACTORS), *_spanned("mean_share"), "note"]
    rows = [
        [
            *(x.entry.run, each.track, each.unit, len(each.targets), x.entry.method),
            *(x.entry.family, *_rank(x.rank), *(_short(x.share(y)) for y in FACTORS)),
            *map(_short, (x.areas[0], *(x.interval if x.rank else (math.nan, math.nan)))),
            x.note,
        ]
        for each in found.profiles
        for x in each.placings
    ]
    return pd.DataFrame(rows, columns=columns)


def _verdicts(found: Findings) -> pd.DataFrame:
    def side(standing: Standing | None) -> tuple[str, float | None]:
        return (standing.entry.method, standing.mean) if standing else ("", None)

    columns = ["run", "track", "target", "target_tags", "budget", "budget_unit", "metric", "family"]
    columns += ["outcome", "reason", "method", "mean", "rival", "rival_mean", "note"]
    rows = [
        [
            *(x.run, x.board.track, x.board.target, " ".join(x.board.tags), x.board.budget),
            *(x.board.unit, x.metric, x.family, x.outcome, x.reason),
            *(*side(x.diffusion), *side(x.classical), x.warning),
        ]
        for x in found.duels
    ]
    return pd.DataFrame(rows, columns=columns)


def _prices(found: Findings) -> pd.DataFrame:
    columns = ["run", "track", "target", "goal", "from_price", "method", "clear_lead", "seconds"]
    columns += ["count", "compile_seconds", "seconds_comparable", "note"]
    rows = [
        [
            *(x.entry.run, course.track, course.target, x.goal.name, _short(lead.price)),
            *(x.entry.method, lead.clear, _short(x.seconds.value), _short(x.count.value)),
            *(_short(x.compile_seconds), x.comparable, joined(*x.warnings)),
        ]
        for course in found.priced
        for lead in leads_of(course.main_race)
        for x in [lead.cost]
    ]
    return pd.DataFrame(rows, columns=columns)
