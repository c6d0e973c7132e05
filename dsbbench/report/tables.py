"""The report's tables and sentences, shared by its Markdown, LaTeX and HTML forms."""

import math
from collections import Counter

import pandas as pd

from dsbbench.report.findings import BreakEven, Duel
from dsbbench.report.ranking import Board, Standing, grouped
from dsbbench.report.runs import Entry, Run
from dsbbench.report.text import Table, amount, budget_text, number, score, with_interval

READING = (
    "Scores are means with 95% intervals over seeds, or over observations where there are several. "
    "The floor is what as many exact draws score. = marks methods that cannot be told apart. "
    "Controls are not ranked, nor is a method with a failed cell or a missing observation."
)
DUELS = (
    "The best diffusion sampler against the best of MCMC, SMC, importance sampling and ABC, at "
    "equal budget. A tie means that these replicates cannot tell the two apart. A count of "
    "evaluations or simulations leaves out the time spent in networks."
)
BREAK_EVEN = (
    "How many observations or draws it takes for training to pay for itself against a classical "
    "method that is as accurate (within 10%), at any budget that was run. ≤ marks a bound: no "
    "classical method was as accurate, so the most accurate one stands in."
)
_PLURALS = {"win": "wins", "tie": "ties", "loss": "losses", "undecided": "undecided"}


def duel_groups(duels: list[Duel], several: bool) -> dict[str, list[Duel]]:
    """Duels under a title for each run, track, unit and metric."""
    groups = grouped(duels, lambda x: (x.run, x.board.track, x.board.unit, x.metric))
    titled = {}
    for key in sorted(groups, key=lambda x: (*x[:3], x[3] == "log_z_error")):
        run, track, unit, metric = key
        title = f"{track.capitalize()} track, {metric} at equal {unit}"
        titled[f"{title} ({run})" if several else title] = groups[key]
    return titled


def tally(duels: list[Duel]) -> str:
    counts = Counter(duel.outcome for duel in duels)
    shown = [x for x in _PLURALS if counts[x] or x != "undecided"]
    return ", ".join(f"{counts[x]} {x if counts[x] == 1 else _PLURALS[x]}" for x in shown)


def side_text(side: Standing | None) -> str:
    return f"{side.entry.method} {score(side.metric, side.mean)}" if side else "no complete entry"


def duel_grid(duels: list[Duel]) -> tuple[list[str], dict[str, list[Duel | None]]]:
    """The budgets, and each target's duel at each of them."""
    budgets = sorted({duel.board.budget for duel in duels})
    rows = {
        target: [next((x for x in own if x.board.budget == each), None) for each in budgets]
        for target, own in grouped(duels, lambda x: x.board.target).items()
    }
    return [amount(each) for each in budgets], rows


def duel_table(title: str, duels: list[Duel]) -> Table:
    def described(duel: Duel | None) -> str:
        if duel is None:
            return ""
        return f"{duel.outcome}: {side_text(duel.diffusion)} vs {side_text(duel.classical)}"

    budgets, rows = duel_grid(duels)
    body = [[target, *map(described, row)] for target, row in rows.items()]
    return Table(f"{title}: {tally(duels)}", ["Target", *budgets], body)


def board_table(board: Board, several: bool) -> Table:
    """Ranked by the board's main error, with the other scores that are most cited beside it."""
    main = board.main_error
    others = [x for x in ("c2st", "log_z_error", "modes_found") if x != main]
    others = [x for x in (*others, "evaluations", "simulations", "seconds") if x in board.standings]

    def row(entry: Entry, lead: Standing | None) -> list[str]:
        scores = (board.standing(entry, metric) for metric in others)
        return [
            lead.rank if lead else "",
            entry.method,
            entry.run if several else "",
            with_interval(lead.metric, lead.mean, lead.interval) if lead and lead.sample else "",
            score(main, entry.floor(main)) if main else "",
            *(score(x.metric, x.mean) if x and x.sample else "" for x in scores),
            str(len(entry.ok)),
            lead.note if lead else entry.trouble,
        ]

    if main:
        rows = [row(standing.entry, standing) for standing in board.standings[main]]
    else:
        rows = [row(entry, None) for entry in board.entries]
    labels = [_with_floor(board, metric) for metric in others]
    header = ["Rank", "Method", "Run", main or "", "Floor", *labels, "Cells", "Note"]
    title = f"{board.target}, {budget_text(board.budget, board.unit)}"
    title += f", {board.track} track" * (board.unit == "seconds")
    title += " (no reference, so unranked)" * (not main and bool(board.standings))
    return Table(title, header, rows).trimmed()


def _with_floor(board: Board, metric: str) -> str:
    floors = {score(metric, entry.floor(metric)) for entry in board.entries} - {""}
    return f"{metric} (floor {' or '.join(sorted(floors))})" if floors else metric


def break_even_table(points: list[BreakEven], several: bool) -> Table:
    def after(point: BreakEven, uses: float) -> str:
        if math.isinf(uses):
            return "never" if point.matched else "not at these budgets"
        count = max(math.ceil(round(uses, 6)), 1)
        unit = point.counted_in.removesuffix("s") if count == 1 else point.counted_in
        rounded = float(f"{count:.2g}") if count > 100 else count
        return f"{'' if point.matched else '≤ '}{number(rounded)} {unit}"

    def named(side: Standing) -> list[str]:
        entry = side.entry
        spent = f"{entry.method}, {budget_text(entry.budget, entry.unit)}"
        return [spent, f"{side.metric} {score(side.metric, side.mean)}"]

    rows = [
        [
            x.sampler.entry.target,
            x.sampler.entry.run if several else "",
            *named(x.sampler),
            *named(x.rival),
            "other hardware" if x.by_seconds is None else after(x, x.by_seconds),
            "" if x.by_simulations is None else after(x, x.by_simulations),
        ]
        for x in points
    ]
    header = ["Target", "Run", "Sampler", "Error", "Rival", "Its error"]
    return Table("Break-even", [*header, "In seconds", "In simulations"], rows).trimmed()


def trouble_table(runs: list[Run]) -> Table:
    """Every different reason for which a cell did not end well, failures first."""
    counts = Counter(
        (
            cell["status"] == "skipped",
            entry.target,
            run.label if len(runs) > 1 else "",
            entry.method,
            budget_text(entry.budget, entry.unit),
            cell["status"],
            cell.get("message") or "",
        )
        for run in runs
        for entry in run.entries
        for cell in entry.cells
        if cell["status"] != "ok"
    )
    header = ["Target", "Run", "Method", "Budget", "Status", "Reason", "Cells"]
    rows = [[*key[1:], str(n)] for key, n in sorted(counts.items())]
    return Table("Failures and skips", header, rows).trimmed()


def run_table(runs: list[Run]) -> Table:
    def row(run: Run) -> list[str]:
        statuses = Counter(cell["status"] for entry in run.entries for cell in entry.cells)
        counts = [f"{n:,} {status}" for status, n in sorted(statuses.items())]
        counts += [f"{run.stale:,} stale and left out"] * bool(run.stale)
        settings = (
            sorted({str(value) for entry in run.entries for value in entry.distinct(column)})
            for column in ("samples", "precision", "commit")
        )
        return [run.label, "; ".join(run.hardware), ", ".join(counts), *map(", ".join, settings)]

    header = ["Run", "Hardware", "Cells", "Draws", "Precision", "Commit"]
    return Table("Runs and hardware", header, [row(run) for run in runs]).trimmed()


def hardware_warning(runs: list[Run]) -> str:
    if len({name for run in runs for name in run.hardware}) < 2:
        return ""
    return "These cells ran on different hardware, so their times are not comparable."


def standings_frame(boards: list[Board]) -> pd.DataFrame:
    """Every score of the report, tidy."""
    columns = ["run", "track", "target", "budget", "budget_unit", "method", "family", "metric"]
    columns += ["rank", "tied", "mean", "low", "high", "floor", "cells", "note"]
    rows = [
        [
            *(x.entry.run, board.track, board.target, board.budget, board.unit, x.entry.method),
            *(x.entry.family, metric, x.rank.lstrip("="), x.rank.startswith("="), x.mean),
            *(x.interval or (None, None)),
            *(x.entry.floor(metric), len(x.sample.values) if x.sample else 0, x.note),
        ]
        for board in boards
        for metric, standings in board.standings.items()
        for x in standings
        if x.sample or (x.entry.trouble and metric == board.main_error)
    ]
    return pd.DataFrame(rows, columns=columns)
