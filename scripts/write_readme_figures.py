"""Write the README's findings from the committed tables in results/.

Run it as ``python scripts/write_readme_figures.py`` whenever those tables change. It replaces what
stands between the README's two markers, and a test fails until it has been run.
"""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from dsbbench.report.answers.duels import Duel, dearest, tally_table
from dsbbench.report.answers.findings import Findings, findings_of
from dsbbench.report.answers.prices import Race, most_telling
from dsbbench.report.reproductions import verdicts
from dsbbench.report.runs import CLASSICAL, DIFFUSIVE, count_of, grouped, load_run
from dsbbench.report.text import Table, amount, listed, number

ROOT = Path(__file__).resolve().parent.parent
START = "<!-- scripts/write_readme_figures.py writes from here -->"
END = "<!-- to here -->"
_CODE = re.compile(r"\b(?:mmd|c2st|covariance_error|weighted=true)\b")
_TALLY = (
    'Over all budgets, the verdicts are these. "Both solved" means that both sides are as good as '
    'the score can show. "Unresolved" means that no gap is both real and large enough to matter, '
    "and not that the two are equal."
)
_CONTESTS = {
    ("simulator", "diffusion"): "Against ABC at 1e4 simulations, diffusion",
    ("density", "diffusion"): "Against MCMC, SMC and importance sampling, diffusion",
    ("density", "hybrid"): "On the hard targets, a hybrid of diffusion and SMC",
}
_LEADERS_BUDGETS = ("1e7 evaluations", "30 seconds")
_SHORT_BUDGET = "1e3 simulations"
_LONG_BUDGET = "1e5 simulations"
_CONTROLS = {
    ("diffusion", "ddps-gaussian"): "the fitted Gaussian from which `ddps` starts",
    ("hybrid", "flow-is"): "a normalising flow that learns from the hybrid's particles",
}


def with_figures(readme: str, results: Path) -> str:
    """The README's text, with the findings of the tables under ``results`` between its markers."""
    before, start, rest = readme.partition(START)
    _, end, after = rest.partition(END)
    if not (start and end):
        raise SystemExit(f"README.md needs the line {START} and, after it, {END}")
    found = findings_of([load_run(results / "standard")])
    tallies = tally_table(found.contests)
    parts = [
        _bullets([*_verdicts(found), _more_simulations(found), _controls(found), *_prices(found)]),
        textwrap.fill(_TALLY, 100),
        Table("", tallies.header, tallies.rows).to_markdown(),
    ]
    if limits := found.limits:
        parts += [
            "**What these tables cannot support.**",
            _bullets([_CODE.sub(r"`\g<0>`", x) for x in limits]),
        ]
    parts += [
        "The [reproductions](docs/reports.md#reproductions) of published experiments add these.",
        _bullets([_sbibm(results), _g_and_k(results), _horizon(results)]),
    ]
    return "\n\n".join([before + start, *parts, end + after])


def _bullets(items: list[str]) -> str:
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, items))


def _named(targets: Iterable[str]) -> str:
    return listed([f"`{target}`" for target in targets])


def _verdicts(found: Findings) -> Iterator[str]:
    contests = grouped(_of_the_whole_field(found), lambda x: (x.board.track, x.family))
    for key, name in _CONTESTS.items():
        yield f"**{name}** {_record(contests.get(key, []))}"
    for budget in _LEADERS_BUDGETS:
        duels = _at(budget, found)
        plain, hybrid = ([x for x in duels if x.family == family] for family in DIFFUSIVE)
        yield (
            f"**Among each side's leaders, given {budget},** plain diffusion {_record(plain)} A "
            f"hybrid {_record(hybrid)}"
        )
    yield f"**Against ABC at {_SHORT_BUDGET}, diffusion** {_record(_at(_SHORT_BUDGET, found))}"


def _more_simulations(found: Findings) -> str:
    """The verdicts at the long budget, and where it lets ABC catch up with a shorter training."""
    long = _at(_LONG_BUDGET, found)
    short = {x.board.target: x.diffusion for x in _of_the_whole_field(found)}
    caught = [
        duel.board.target
        for duel in long
        if (trained := short[duel.board.target])
        and any(
            x.entry.family in CLASSICAL and x.contends and x.as_good_as(trained)
            for x in duel.board.standings[duel.metric]
        )
    ]
    return (
        f"**Against ABC at {_LONG_BUDGET}, `ddps`** {_record(long)} With that budget, ABC draws "
        f"as accurately as the best diffusion sampler does with 1e4 on {_share(caught, long)}."
    )


def _of_draws(found: Findings) -> list[Duel]:
    return [x for x in found.duels if x.metric == x.board.main_error]


def _at(budget: str, found: Findings) -> list[Duel]:
    return [x for x in _of_draws(found) if _budget(x) == budget]


def _of_the_whole_field(found: Findings) -> list[Duel]:
    """The duels at each target's largest budget, of those that were not kept for a few methods."""
    kept = (*_LEADERS_BUDGETS, _LONG_BUDGET)
    return dearest([x for x in _of_draws(found) if _budget(x) not in kept])


def _budget(duel: Duel) -> str:
    return f"{amount(duel.board.budget)} {duel.board.unit}"


def _record(duels: list[Duel]) -> str:
    won, lost = ([x.board.target for x in duels if x.outcome == y] for y in ("win", "loss"))
    return f"wins on {_share(won, duels)}. It loses on {_share(lost, duels)}."


def _share(targets: list[str], duels: list[Duel]) -> str:
    return f"{len(targets) or 'none'} of {len(duels)}" + f": {_named(targets)}" * bool(targets)


def _prices(found: Findings) -> Iterator[str]:
    for track, races in grouped(most_telling(found.races), lambda x: x.board.track).items():
        matched = [x for x in races if not x.unmatched]
        prices = {
            race.board.target: min(own)
            for race in matched
            if (own := [p for p, x in race.leads() if x.standing.entry.family in DIFFUSIVE])
        }
        always = [race for race in matched if prices.get(race.board.target) == 0]
        later = [f"`{x}` above {number(1e6 * price, 2)} µs" for x, price in prices.items() if price]
        text = (
            f"**The price of one {count_of(track).removesuffix('s')}.** On "
            f"{len(matched) - len(prices)} of {len(races)} targets, no price makes diffusion or a "
            "hybrid the cheapest way to the best accuracy."
        )
        text += f" One of them takes the lead on {listed(later)}." * bool(later)
        if always:
            saved = [f"{_seconds_saved(x):.2f} s on `{x.board.target}`" for x in always]
            text += (
                f" One leads at any price on {len(always)}. Against the classical runs that were "
                f"made, it saves {listed(saved)}."
            )
        if unmatched := [x.board.target for x in races if x.unmatched]:
            where = f"the other {len(unmatched)}" if unmatched[1:] else _named(unmatched)
            text += (
                f" On {where}, no classical run was as accurate, so the price at which a longer "
                "one would catch up is not known."
            )
        yield text


def _seconds_saved(race: Race) -> float:
    rivals = [x.seconds for x in race.finishers() if x.classical]
    return min(rivals) - race.leads()[0][1].seconds


def _controls(found: Findings) -> str:
    """The wins that a control without any diffusion matches."""
    text = "**Not every win is the diffusion's own.**"
    wins = [x for x in _of_the_whole_field(found) if x.outcome == "win"]
    for (family, control), description in _CONTROLS.items():
        level = [
            duel.board.target
            for duel in wins
            if duel.diffusion and duel.family == family
            for x in duel.board.standings[duel.metric]
            if x.entry.method == control and x.as_good_as(duel.diffusion)
        ]
        text += f" On {_named(level)}, {description} draws as accurately." * bool(level)
    return text


def _sbibm(results: Path) -> str:
    rows = verdicts("sbibm", results / "sbibm")

    def counts(group: str, method: str) -> str:
        own = rows[(rows["group"] == group) & (rows["method"] == method)]
        tally = Counter(own["verdict"].replace({"agrees": "level"}))
        return listed([f"{word} on {count}" for word, count in tally.most_common()])

    npe, best = "DDPS beside the published NPE", "Diffusion beside the best published method"
    once = ", from one training each" if rows["note"].str.contains("one training").any() else ""
    return (
        f"**On sbibm's ten tasks,** at three budgets each, `ddps` is {counts(npe, 'DDPS')} against "
        f"the published NPE{once}. Against the best published method at 1e4 simulations, it is "
        f"{counts(best, 'DDPS')}, and `ddps-sequential` is {counts(best, 'Sequential DDPS')}."
    )


def _g_and_k(results: Path) -> str:
    rows = verdicts("g-and-k", results / "g-and-k").query("method == 'DDPS' and metric == 'c2st'")
    scores = [f"{x.ours:.3f} at {amount(x.budget)}" for x in rows.itertuples()]
    return f"**On `g-and-k`,** the C2ST of `ddps` is {listed(scores)}, where exact draws have 0.5."


def _horizon(results: Path) -> str:
    rows = verdicts("horizon", results / "horizon")
    rows = rows.query("method == 'DSB-GS, 4 rounds' and horizon == 0.5 and budget == 1e6")
    short, long = (
        rows[rows["group"] == f"DSB-GS on bimodal, {group}"].iloc[0]
        for group in ("at equal total cost", "against a long horizon")
    )
    return (
        "**On two modes with a short horizon,** four rounds of the bridge take `mmd` from "
        f"{number(short['rival'])} to {number(short['ours'])}. Plain DDGS with a long horizon has "
        f"{number(long['rival'])} at the same cost."
    )


if __name__ == "__main__":
    page = ROOT / "README.md"
    page.write_text(with_figures(page.read_text("utf-8"), ROOT / "results"), "utf-8")
