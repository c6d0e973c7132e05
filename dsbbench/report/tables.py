"""The tables of scores, failures and hardware, shared by the Markdown, LaTeX and HTML forms."""

from collections import Counter

from dsbbench.report.ranking import Board
from dsbbench.report.runs import SIGNED_LOG_Z, Entry, Run
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, budget_text, joined, number, score, with_interval

READING = (
    "Scores are means with 95% intervals over seeds, and over observations where there are "
    "several. The floor is what as many exact draws score, ± its standard deviation. The rank is 1 "
    "plus the number of methods that are significantly better, and = marks a shared rank; a very "
    "noisy method can share one with far better ones. Controls are not ranked, nor is a method "
    "with a failed cell or a missing observation."
)
_BESIDE = (
    *("mmd", "c2st", "mmd_raw", "covariance_error", "worst_marginal", "coverage_error"),
    *("log_z_error", SIGNED_LOG_Z, "modes_found", "evaluations", "simulations", "seconds"),
)


def floor_text(standing: Standing) -> str:
    spread = f" ± {number(standing.floor_sd, 2)}" if standing.floor_sd else ""
    return "" if standing.floor is None else score(standing.metric, standing.floor) + spread


def board_table(board: Board, several: bool) -> Table:
    """Ranked by the board's main error, with the other scores that are most cited beside it."""
    main = board.main_error
    others = [x for x in _BESIDE if x != main and x in board.standings]

    def row(entry: Entry, lead: Standing | None) -> list[str]:
        scores = [board.standing(entry, metric) for metric in others]
        partial = (
            f"{x.metric} is from {len(x.sample.values)} of {len(entry.ok)} cells"
            for x in scores
            if x and x.sample and len(x.sample.values) < len(entry.ok)
        )
        return [
            lead.rank if lead else "",
            entry.method,
            entry.run if several else "",
            with_interval(lead.metric, lead.mean, lead.interval) if lead and lead.sample else "",
            floor_text(lead) if lead else "",
            *(score(x.metric, x.mean) if x and x.sample else "" for x in scores),
            str(len(entry.ok)),
            joined(lead.note if lead else entry.trouble, *partial, entry.warning),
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
    return (
        "These cells ran on different hardware, so their times are not comparable. Each price is "
        "found within one kind of hardware. Accuracy at a counted budget is compared across all."
    )
