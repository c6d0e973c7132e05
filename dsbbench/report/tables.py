"""The tables of scores, costs, failures and hardware, shared by the Markdown and the page."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dsbbench.report.answers.races import NOT_COMPARABLE, Course
from dsbbench.report.ranking import Board
from dsbbench.report.remarks import Footnotes
from dsbbench.report.runs import SIGNED_LOG_Z, Entry, Run, count_of, grouped, hardware_of
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, budget_text, joined, listed, number, score, with_interval

READING = (
    "Scores are means with 95% intervals over seeds, and over observations where there are "
    "several. The floor is what as many exact draws score, ± its standard deviation. The rank is 1 "
    "plus the number of methods that are significantly better, and = marks a shared rank; a very "
    "noisy method can share one with far better ones. Controls are not ranked, nor is a method "
    "with a failed cell or a missing observation."
)
_BESIDE = (
    *("worth", "mmd", "c2st", "mmd_raw", "covariance_error", "worst_marginal", "coverage_error"),
    *("log_z_error", SIGNED_LOG_Z, "modes_found", "evaluations", "simulations", "seconds"),
)


def floor_text(standing: Standing) -> str:
    spread = f" ± {number(standing.floor_sd, 2)}" if standing.floor_sd else ""
    return "" if standing.floor is None else score(standing.metric, standing.floor) + spread


def board_table(board: Board, several: bool, chosen: Sequence[str] = ()) -> Table:
    """Ranked by the first ``chosen`` metric, or by the main error with the most cited beside it."""
    present = [x for x in chosen if x in board.standings]
    main = present[0] if present else board.main_error
    others = [x for x in present or _BESIDE if x != main and x in board.standings]
    notes = Footnotes()

    def row(entry: Entry, lead: Standing | None) -> list[str]:
        scores = [board.standing(entry, metric) for metric in others]
        partial = (
            f"{x.metric} is from {len(x.sample.values)} of {len(entry.ok)} cells"
            for x in scores
            if x and x.sample and len(x.sample.values) < len(entry.ok)
        )
        return [
            lead.rank if lead else "",
            entry.method + notes.marks(entry.short_warnings),
            entry.run if several else "",
            with_interval(lead.metric, lead.mean, lead.interval) if lead and lead.sample else "",
            floor_text(lead) if lead else "",
            *(score(x.metric, x.mean) if x and x.sample else "" for x in scores),
            str(len(entry.ok)),
            joined(lead.note if lead else entry.trouble, *partial, *entry.distinct("setting")),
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
    return Table(title, header, rows, notes.listed()).trimmed()


def cost_table(course: Course) -> Table:
    """Each method's count for each goal, and its seconds for the target's main goal."""
    notes, main, rows = Footnotes(), course.main_race, []
    costs = [{x.ladder: x for x in race.costs} for race in course.races]
    for ladder in dict.fromkeys(x.ladder for race in (main, *course.races) for x in race.costs):
        own = [each.get(ladder) for each in costs]
        timed = own[course.races.index(main)]
        rough = [NOT_COMPARABLE] * bool(timed and not timed.comparable)
        rows.append(
            [
                ladder.first.label + notes.marks(text for x in own if x for text in x.warnings),
                *(x.text("count") if x else "not run" for x in own),
                timed.text("seconds") + notes.marks(rough) if timed and timed.reached else "",
            ]
        )
    header = ["Method", *(x.goal.name for x in course.races), f"Seconds for {main.goal.name}"]
    title = f"{course.target}: {count_of(course.track)} to reach each goal"
    return Table(title, header, rows, notes.listed()).trimmed()


def sweep_table(runs: list[Run]) -> Table:
    picks = {
        (x.target, x.label, setting, ", ".join(map(str, x.distinct("seed"))))
        for run in runs
        for x in run.entries
        for setting in x.distinct("setting")
        if x.ok
    }
    header = ["Target", "Sweep", "Setting picked on other seeds", "Scored on seeds"]
    return Table("Sweeps", header, [list(x) for x in sorted(picks)])


def _with_floor(board: Board, metric: str) -> str:
    if metric == "log_z_error":
        errors = {x.average("reference_log_z_se") or 0.0 for x in board.entries}
        return metric + f" (reference ± {number(max(errors), 2)})" * any(errors)
    floors = {floor_text(standing) for standing in board.standings[metric]} - {""}
    return f"{metric} (floor {' or '.join(sorted(floors))})" if floors else metric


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
        if cell["status"] != "ok" and not entry.beyond_ladder
    )
    header = ["Target", "Run", "Method", "Budget", "Status", "Reason", "Cells"]
    rows = [[*key[1:], str(n)] for key, n in sorted(counts.items())]
    return Table("Failures and skips", header, rows).trimmed()


def run_table(runs: list[Run]) -> Table:
    """A row for the cells that each version of the code made."""
    rows = []
    for run in runs:
        cells = (cell for entry in run.entries for cell in entry.cells)
        by_code = grouped(cells, lambda cell: (_code_of(cell), cell["outdated"]))
        for (code, outdated), own in sorted(by_code.items()):
            statuses = Counter(cell["status"] for cell in own)
            counts = ", ".join(f"{n:,} {status}" for status, n in sorted(statuses.items()))
            ended = [cell for cell in own if cell["status"] == "ok"]
            hardware = "; ".join(sorted({hardware_of(cell) for cell in ended}))
            targets, methods, draws, precision = (
                sorted({str(cell[x]) for cell in own if cell.get(x)})
                for x in ("target", "method", "samples", "precision")
            )
            sizes = (str(len(targets)), str(len(methods)))
            settings = (", ".join(draws), ", ".join(precision), code, "yes" * outdated)
            rows.append([run.label, hardware, counts, *sizes, *settings])
        if run.stale:
            rows.append([run.label, "", f"{run.stale:,} stale and left out", *[""] * 6])
    header = ["Run", "Hardware", "Cells", "Targets", "Methods", "Draws", "Precision", "Made by"]
    return Table("Runs and hardware", [*header, "Outdated"], rows).trimmed()


def code_warning(runs: list[Run]) -> str:
    cells = [cell for run in runs for entry in run.entries for cell in entry.cells]
    outdated = [cell for cell in cells if cell["outdated"]]
    if not outdated:
        return ""
    releases = listed(sorted({_code_of(cell).partition(",")[0] for cell in outdated}))
    return (
        f"{len(outdated):,} of these {len(cells):,} cells are outdated: they were made by "
        f"{releases}, with code that has since changed, so a new run may give other numbers. "
        "The table of runs and hardware says which code made which."
    )


def _code_of(cell: dict[str, Any]) -> str:
    release = re.search(r'"dsbbench": "([^"]*)"', cell.get("versions") or "")
    name = f"dsbbench {release[1]}" if release else "an unknown release"
    return name + f", commit {cell.get('commit')}" * bool(cell.get("commit"))


def hardware_warning(runs: list[Run]) -> str:
    if len({name for run in runs for name in run.hardware}) < 2:
        return ""
    return (
        "These cells ran on different hardware, so their times are not comparable. Counts and "
        "accuracy are. Seconds that are not from a target's main machine are marked."
    )
