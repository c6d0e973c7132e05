"""A report's answer in a few sentences. Every figure in them is computed."""

from collections.abc import Callable, Iterator

from dsbbench.report.answers.costs import Cost
from dsbbench.report.answers.findings import Findings, Side
from dsbbench.report.answers.prices import cheapest_at, undercuts
from dsbbench.report.answers.races import LOSS, UNRESOLVED, WIN, Race, Verdict
from dsbbench.report.runs import CLASSICAL, DIFFUSIVE, count_of
from dsbbench.report.text import counted, duration, listed

Style = Callable[[str], str]

_MOST_NAMED = 5
_DEAR = 1e-3
_SETTINGS = {"simulator": "Where you can only simulate", "density": "Where the density is known"}
_RIVALS = {"simulator": "the best ABC", "density": "the best classical method"}
_SIDES = {"diffusion": "plain diffusion", "hybrid": "a hybrid of diffusion and SMC"}
# For a track and family, the methods that share all of its parts but the diffusion.
_CONTROLS = {
    ("simulator", "diffusion"): {
        "ddps-gaussian": "its fitted Gaussian alone",
        "npe": "a flow in its place",
    },
    ("density", "diffusion"): {"vi-is": "the shared fit alone"},
    ("density", "hybrid"): {"flow-is": "a flow in its place"},
}


def sentences_of(found: Findings, code: Style = str) -> list[str]:
    """``code`` styles each name."""
    said = [text for side in found.sides if (text := _record(side, code))]
    said += filter(None, [_credit(found, code), _prices(found)])
    return said or list(_fallback(found, code))


def _record(side: Side, code: Style) -> str:
    name = code(side.name) if side.alone else _SIDES[side.name]
    verdicts, duels = side.main_verdicts, [x for x in side.duels if x.metric == x.board.main_error]
    won, lost = (sum(x.outcome == y for x in duels) or "none" for y in (WIN, LOSS))
    fixed = f"{counted(len(duels), 'comparison')} at one fixed budget"
    clauses = []
    if len(verdicts) == 1 and verdicts[0].count.bare:
        clauses += [_in_full(x, code) for x in side.verdicts if x.count.bare]
    elif verdicts:
        evidence = [x for x in side.verdicts if x not in verdicts]
        also = f"; for log Z, {_short_tally(evidence, code)}" * bool(evidence)
        clauses.append(_tally(side.track, verdicts, code) + also)
    if duels and won == lost == "none":
        clauses.append(f"neither wins nor loses in {fixed}")
    elif duels:
        clauses.append(f"is more accurate in {won} of {fixed}, and less in {lost}")
    return f"{_SETTINGS[side.track]}, {name} {'; it '.join(clauses)}." * bool(clauses)


def _in_full(verdict: Verdict, code: Style) -> str:
    entry = verdict.cost.entry
    text = (
        f"needs {verdict.count} times the {count_of(entry.track)} of {_RIVALS[entry.track]}, "
        f"{code(verdict.rival.entry.label)}, for {code(verdict.cost.goal.name)} on "
        f"{code(entry.target)}"
    )
    text += ", which is unresolved" * (verdict.outcome == UNRESOLVED)
    if verdict.rough:
        return text + " (seconds not comparable)"
    return f"{text}, and {verdict.seconds} times its seconds"


def _tally(track: str, verdicts: list[Verdict], code: Style) -> str:
    won, lost = _targets(verdicts, WIN), _targets(verdicts, LOSS)
    aim = "log Z" if verdicts[0].cost.goal.metric == "log_z_error" else "draws"
    if not won and not lost:
        return (
            f"does not clearly need fewer or more {count_of(track)} than {_RIVALS[track]} for "
            f"equally good {aim}, on {counted(len(verdicts), 'target')}"
        )
    return (
        f"needs fewer {count_of(track)} than {_RIVALS[track]} for equally good {aim} on "
        f"{len(won) or 'none'} of {counted(len(verdicts), 'target')}{_named(won, code)}, and more "
        f"on {len(lost) or 'none'}{_named(lost, code)}"
    )


def _short_tally(verdicts: list[Verdict], code: Style) -> str:
    won, lost = _targets(verdicts, WIN), _targets(verdicts, LOSS)
    fewer, more = (f"{len(x) or 'none'}{_named(x, code)}" for x in (won, lost))
    return f"fewer on {fewer} and more on {more}" if won or lost else "there is no clear gap"


def _targets(verdicts: list[Verdict], outcome: str) -> list[str]:
    return [x.cost.entry.target for x in verdicts if x.outcome == outcome]


def _named(targets: list[str], code: Style) -> str:
    return f" ({listed([code(x) for x in targets])})" * (0 < len(targets) <= _MOST_NAMED)


def _credit(found: Findings, code: Style) -> str:
    """The wins that a control without any diffusion matches: it is not dearer beyond noise."""
    races = {cost: race for x in found.courses for race in x.races for cost in race.costs}
    clauses = []
    for side in (x for x in found.sides if not x.alone):
        wins = [x.cost for x in side.verdicts if x.outcome == WIN]
        shares = [
            f"{description} ({code(control)}) matches {matched}"
            for control, description in _CONTROLS.get((side.track, side.name), {}).items()
            if (matched := sum(_matches(control, win, races[win]) for win in wins))
        ]
        if shares:
            whose = "the hybrid's" if side.name == "hybrid" else "its"
            clauses.append(
                f"of {whose} {counted(len(wins), f'{side.track} win')}, {listed(shares)}"
            )
    dense = [x.main_race for x in found.courses if x.track == "density"]
    fitted = sum(
        any(x.entry.method.partition(":")[0] == "vi-is" for x in race.finishers) for race in dense
    )
    if fitted and any(x.track == "density" and not x.alone for x in found.sides):
        clauses.append(
            f"importance sampling from the shared fit ({code('vi-is')}) reaches the finest goal on "
            f"{fitted} of {counted(len(dense), 'density target')}"
        )
    return f"Not all of this is the diffusion's own: {'; '.join(clauses)}." * bool(clauses)


def _matches(control: str, win: Cost, race: Race) -> bool:
    own = (x for x in race.costs if x.entry.method.partition(":")[0] == control)
    return any(x.reached and x.count.span.low <= win.count.span.high for x in own)


def _prices(found: Findings) -> str:
    fields = []
    for course in found.priced:
        costs = [x for x in course.main_race.costs if x.rungs]
        sides = [[x for x in costs if x.entry.family in side] for side in (DIFFUSIVE, CLASSICAL)]
        fields += [sides] * all(sides)

    def leads(price: float, of: str = "") -> str:
        clear = [
            all(undercuts(best, x, price) for x in theirs)
            for ours, theirs in fields
            if (best := cheapest_at([*ours, *theirs], price)) and best in ours
        ]
        return f"{len(clear)}{of} ({sum(clear) or 'none'} beyond noise)" if clear else f"none{of}"

    free, dear = leads(0, f" of {counted(len(fields), 'target')}"), leads(_DEAR)
    return bool(fields) * (
        f"In seconds, diffusion or a hybrid is cheaper than every classical method on {free}, and "
        f"on {dear} if each evaluation or simulation takes {duration(_DEAR)}."
    )


def _fallback(found: Findings, code: Style) -> Iterator[str]:
    """For a run in which no two sides met."""
    for course in found.courses[:_MOST_NAMED]:
        race = course.main_race
        where = f"{code(race.goal.name)} on {code(course.target)}"
        if race.finishers:
            best = race.finishers[0]
            spent = f"{best.count.span} {count_of(course.track)}"
            yield f"{code(best.entry.label)} reaches {where} with {spent}."
        else:
            yield f"No method reaches {where} within the budgets that were run."
