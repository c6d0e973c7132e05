"""LEADERBOARD.md, and the same tables for export."""

from dsbbench.report import answer_figure, coverage, scaling, tables
from dsbbench.report.answers import biases, break_even, devices, duels, overall, prices
from dsbbench.report.answers.findings import Findings
from dsbbench.report.runs import grouped
from dsbbench.report.text import Table, markdown

OVERVIEW = "error-vs-cost.png"


def leaderboard(found: Findings, pictures: set[str]) -> str:
    several = found.several
    parts = ["# dsbbench leaderboard"]
    parts.append(
        "`dsbbench report` also writes index.html, which has every metric, more plots, and a "
        f"price that you set, and {OVERVIEW}, which plots each target's error against cost."
    )
    warnings = (tables.code_warning(found.runs), tables.hardware_warning(found.runs))
    parts += [f"**{markdown(warning)}**" for warning in warnings if warning]
    if answer_figure.ANSWER in pictures:
        parts += [f"![The answer for each target]({answer_figure.ANSWER})", answer_figure.CAPTION]
    if found.overalls:
        parts += ["## Overall ranking", overall.EXPLANATION]
        parts += ["Read it with [the limits of these tables](#limits)."] * bool(found.limits)
        for each in found.overalls:
            parts += [overall.overall_table(each, several).to_markdown(), markdown(each.scope)]
    parts += _section(prices.price_table(found.races, several), prices.EXPLANATION)
    if found.limits:
        parts += ["## Limits", "\n".join(f"- {markdown(limit)}" for limit in found.limits)]
    if found.contests:
        parts += ["## When does diffusion win?", duels.EXPLANATION]
        parts += [table.to_markdown() for table in _verdict_tables(found) if table.rows]
    parts += _section(devices.device_table(found.runs), devices.EXPLANATION)
    parts += _section(biases.bias_table(found.biases, several), biases.EXPLANATION)
    if scaling.SCALING in pictures:
        parts += [f"![The error of the modes' weights]({scaling.SCALING})", scaling.CAPTION]
    if coverage.COVERAGE in pictures:
        parts += [f"![Coverage against the credible level]({coverage.COVERAGE})", coverage.CAPTION]
    for track, own in grouped(found.boards, lambda x: x.track).items():
        parts += [f"## {markdown(track.capitalize() or 'No')} track", tables.READING]
        parts += [tables.board_table(board, several).to_markdown() for board in own]
    parts += _section(
        break_even.break_even_table(found.break_evens, several), break_even.EXPLANATION
    )
    parts += _section(tables.trouble_table(found.runs)) + _section(tables.run_table(found.runs))
    return "\n\n".join(parts) + "\n"


def exported_tables(found: Findings) -> list[Table]:
    several = found.several
    rankings = [(overall.overall_table(x, several), x.scope) for x in found.overalls]
    made = [
        *(Table(f"{x.title}. {scope}", x.header, x.rows) for x, scope in rankings),
        prices.price_table(found.races, several),
        Table("Limits", ["These tables"], [[limit] for limit in found.limits]),
        *_verdict_tables(found),
        devices.device_table(found.runs),
        biases.bias_table(found.biases, several),
        *(tables.board_table(board, several) for board in found.boards),
        break_even.break_even_table(found.break_evens, several),
    ]
    return [table for table in made if table.rows]


def _verdict_tables(found: Findings) -> list[Table]:
    tallies = [duels.tally_table(found.contests, by_tag) for by_tag in (False, True)]
    return [*tallies, *(duels.duel_table(title, own) for title, own in found.contests.items())]


def _section(table: Table, *explanation: str) -> list[str]:
    if not table.rows:
        return []
    untitled = Table("", table.header, table.rows)
    return [f"## {markdown(table.title)}", *explanation, untitled.to_markdown()]
