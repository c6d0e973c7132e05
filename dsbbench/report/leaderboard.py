"""LEADERBOARD.md, and the sections that it shares with the page."""

from dataclasses import replace

from dsbbench.report import answer_figure, coverage, scaling, tables
from dsbbench.report.advice import predictive
from dsbbench.report.answers import biases, devices, duels, prices, profile, races
from dsbbench.report.answers.findings import Findings
from dsbbench.report.answers.summary import sentences_of
from dsbbench.report.text import Section, Table, markdown

OVERVIEW = "error-vs-cost.png"
COSTS = (
    "A cost is interpolated between a method's budgets, with a 95% interval over seeds. A goal "
    "that is met at the first budget, or at none, gives only a bound. The goal worth 100 asks for "
    "an answer as good as 100 exact draws."
)


def leaderboard(found: Findings, pictures: set[str]) -> str:
    parts = ["# dsbbench leaderboard"]
    parts.append("\n".join(f"- {markdown(x)}" for x in sentences_of(found)))
    if found.advice:
        parts.append(found.advice[0].to_markdown())
    if predictive.PREDICTIVE in pictures:
        parts += [f"![Simulated and observed data]({predictive.PREDICTIVE})", predictive.CAPTION]
    if answer_figure.ANSWER in pictures:
        parts += [f"![What each method costs]({answer_figure.ANSWER})", answer_figure.CAPTION]
    parts += [f"**{markdown(warning)}**" for warning in warnings_of(found)]
    parts.append(
        "`dsbbench report` also writes index.html, which has every metric, the draws and a price "
        "that you set, and exports/, which has every table in full."
    )
    sections = [ranking(found), *verdicts(found), price_list(found), *scores(found), *notes(found)]
    parts += [x.to_markdown() for x in sections if has_content(x)]
    if scaling.SCALING in pictures:
        parts += [f"![The error of the modes' weights]({scaling.SCALING})", scaling.CAPTION]
    if coverage.COVERAGE in pictures:
        parts += [f"![Coverage against the credible level]({coverage.COVERAGE})", coverage.CAPTION]
    return "\n\n".join(filter(None, parts)) + "\n"


def warnings_of(found: Findings) -> list[str]:
    return list(
        filter(None, (tables.code_warning(found.runs), tables.hardware_warning(found.runs)))
    )


def has_content(section: Section) -> bool:
    return any(x.rows for x in section.tables) if section.tables else bool(section.paragraphs)


def ranking(found: Findings) -> Section:
    made = [profile.profile_table(x) for x in found.profiles]
    return Section("Overall ranking", [profile.EXPLANATION] * bool(made), made)


def verdicts(found: Findings) -> list[Section]:
    ratios = [races.verdict_table(x.title, x.verdicts) for x in found.sides if x.verdicts]
    fixed = [duels.duel_table(x.title, x.duels) for x in found.sides if x.duels]
    return [
        Section("Verdicts", [races.EXPLANATION] * bool(ratios), ratios),
        Section("Verdicts at one budget", [duels.EXPLANATION] * bool(fixed), fixed),
    ]


def price_list(found: Findings) -> Section:
    return _section(prices.price_table(found.priced), prices.EXPLANATION)


def scores(found: Findings) -> list[Section]:
    """A target's costs stand for its scores, unless it has none or the reader chose metrics."""
    climbed = [x for x in found.courses if x.climbed]
    costed = set() if found.metrics else found.costed
    boards = [x for x in found.chosen_boards if (x.track, x.target) not in costed]
    made = [tables.board_table(x, found.several, found.metrics) for x in boards]
    return [
        Section("Costs", [COSTS] * bool(climbed), [tables.cost_table(x) for x in climbed]),
        Section("Scores", [tables.READING] * bool(made), made),
    ]


def notes(found: Findings) -> list[Section]:
    return [
        Section("Limits", found.limits, []),
        _section(tables.sweep_table(found.runs)),
        _section(devices.device_table(found.runs), devices.EXPLANATION),
        _section(biases.bias_table(found.biases), biases.EXPLANATION),
        _section(tables.trouble_table(found.runs)),
        _section(tables.run_table(found.runs)),
    ]


def _section(table: Table, *explanation: str) -> Section:
    return Section(table.title, list(explanation), [replace(table, title="")])
