"""The advice in words, and as exports/advice.csv."""

import math
from typing import Any

import numpy as np
import pandas as pd

from dsbbench.report.advice.answers import MOST_AGREEMENT, Answer
from dsbbench.report.advice.posteriors import Posterior, posteriors_of
from dsbbench.report.advice.verdicts import LEAST_AGREEMENT, Advice, Fault, Verdict
from dsbbench.report.remarks import remarks_of
from dsbbench.report.runs import Run, grouped
from dsbbench.report.text import Section, Table, amount, counted, listed, number

COLUMNS = [
    *("target", "method", "trusted", "reason", "log_z", "log_z_se", "observation", "budget"),
    *("budget_unit", "recommended", "cheapest", "seeds", "seconds", "agreement_of_seeds"),
    *("agreement_with_others", "ess", "r_hat", "pareto_k", "coverage_error", "run"),
]
_DIAGNOSTICS = ("ess", "r_hat", "pareto_k", "coverage_error")
_READING = (
    "An answer is one method at one budget. Agreement is the number of exact draws that its worst "
    "seed would be worth, if its own seeds together, or the nearest unlike method, were exact. "
    f"Trust needs {LEAST_AGREEMENT} of both, and sound diagnostics. No agreement can rule out a "
    "mode that every method has missed. Errors are standard errors."
)


def advice_of(runs: list[Run]) -> tuple[Section, pd.DataFrame] | None:
    """None if no target needs advice."""
    paragraphs, tables, rows = [], [], []
    for run in runs:
        posteriors, prefix = posteriors_of(run), f"{run.label}: " * (len(runs) > 1)
        paragraphs += [prefix + text for text in in_words(posteriors)]
        tables += [_table(prefix + each.name, each.advice) for each in posteriors]
        rows += [
            _row(run, each, verdict) for each in posteriors for verdict in each.advice.verdicts
        ]
    if not rows:
        return None
    section = Section("Which answer can be trusted", [*paragraphs, _READING], tables)
    return section, pd.DataFrame(rows, columns=COLUMNS)


def in_words(posteriors: list[Posterior]) -> list[str]:
    """A paragraph for each posterior, and then one for each Bayes factor."""
    return [*map(summary_of, posteriors), *_bayes_factors(posteriors)]


def summary_of(posterior: Posterior) -> str:
    advice = posterior.advice
    if not advice.trusted:
        return f"On {posterior.name}, no answer can be trusted yet. {_remedy(advice)}"
    best, cheapest = advice.recommended, advice.cheapest
    methods = [*dict.fromkeys(each.answer.method for each in advice.trusted)]
    reason = next(each.reason for each in advice.trusted if each.answer is best)
    sentences = [
        f"On {posterior.name}, {listed(methods)} can be trusted.",
        f"Use the draws of {best.name}: {reason}.",
        *([f"Its runs did remark: {remarks}."] if (remarks := remarks_of(best.cells)) else []),
        f"{'That answer' if cheapest is best else cheapest.name} was the cheapest to be trusted, "
        f"at {number(cheapest.seconds, 2)} s a seed without compiling.",
    ]
    rejected = {x.answer.method: x for x in advice.verdicts if x.answer.method not in methods}
    sentences += [f"{x.answer.name} is not trusted: {x.reason}." for x in rejected.values()]
    if estimate := advice.log_z:
        sources = [*dict.fromkeys(each.method for each in estimate.answers)]
        sentences.append(
            f"Log Z is {_with_error(estimate.value, estimate.error)}, from "
            f"{listed(sources)}{' alone' * (len(sources) == 1)}."
        )
    elif not advice.on_simulations:
        sentences.append("No trusted answer has a log Z; a larger --budget may give one.")
    return " ".join([*sentences, *_misfit(best)])


def _misfit(answer: Answer) -> list[str]:
    """Methods agree just as well on the posterior of a model that cannot produce the data."""
    if (found := answer.predictions()) is None:
        return []
    simulated, observed = found
    outside = int(np.sum((observed < simulated.min(axis=0)) | (observed > simulated.max(axis=0))))
    return [
        f"Of the {counted(len(observed), 'observed value')}, {outside or 'none'} "
        f"{'lie' if outside > 1 else 'lies'} outside the range of {len(simulated)} simulations "
        f"from its draws. If the model is right, about {2 / (len(simulated) + 1):.0%} should."
    ]


def _remedy(advice: Advice) -> str:
    """Why not, by each method's largest budget, and what to try."""
    last = [*{each.answer.method: each for each in advice.verdicts}.values()]
    by_reason = grouped(last, lambda each: each.reason)
    why = (
        f"For {listed([x.answer.name for x in own])}, {reason}."
        for reason, own in by_reason.items()
    )
    faults, dearest = (
        {each.fault for each in last},
        max((x.answer for x in last), key=lambda x: x.budget),
    )
    steps = []
    if faults & {Fault.MODEL, Fault.FAILED}:
        steps.append("mend what these messages name")
    if Fault.NO_DRAWS in faults:
        steps.append("repeat the run with --keep-draws")
    if Fault.ONE_SEED in faults:
        steps.append("run --seeds 3")
    if Fault.NO_WITNESS in faults:
        steps.append("run the suite advise into the same folder, which adds unlike methods")
    if faults & {Fault.UNCONVERGED, Fault.UNCONFIRMED, Fault.CONTRADICTED}:
        steps.append(
            f"add --budget {amount(10 * dearest.budget)}{'s' * (dearest.unit == 'seconds')}"
        )
        steps.append(
            "return fewer and better summaries of the data, or give a log_likelihood"
            if advice.on_simulations
            else "write a hierarchical model in its non-centred form, and break any symmetry "
            "between labels"
        )
    return f"{' '.join(why)} What to try: {'; '.join(steps)}."


def _bayes_factors(posteriors: list[Posterior]) -> list[str]:
    """Of the model with the most evidence, against each other one that may share its data."""
    texts = []
    densities = (each for each in posteriors if not each.advice.on_simulations)
    for models in grouped(densities, lambda each: each.observation or 1).values():
        known = [(estimate, x) for x in models if (estimate := x.advice.log_z)]
        known.sort(key=lambda pair: -pair[0].value)
        for other, model in known[1:]:
            best, leader = known[0]
            if leader.built_in and model.built_in and leader.built_in != model.built_in:
                continue
            gap, error = best.value - other.value, math.hypot(best.error, other.error)
            factor = number(math.exp(gap)) if gap < 20 else f"about 1e{gap / math.log(10):.0f}"
            doubt = ", so which is ahead is not resolved" * (gap < 2 * error)
            texts.append(
                f"The Bayes factor of {leader.name} over {model.name} is {factor}. Its log is "
                f"{_with_error(gap, error)}{doubt}."
            )
    if texts:
        texts[-1] += " A Bayes factor holds only for models of the same data that drop no constant."
    return texts


def _with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    places = int(np.clip(1 - math.floor(math.log10(max(error, 1e-9))), 0, 4))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _table(title: str, advice: Advice) -> Table:
    def agreement(worth: float | None) -> str:
        return "" if worth is None else "≥ " * (worth >= MOST_AGREEMENT) + str(int(worth))

    header = ["Method", "Budget", "Trusted", "Seconds", "Seeds agree", "Others agree"]
    header += ["ESS", "R-hat", "Pareto k", "Coverage error", "Log Z", "Why"]
    rows = [
        [
            *(x.answer.method, amount(x.answer.budget), "no" if x.fault else "yes"),
            *(number(x.answer.seconds or None, 2), agreement(x.seeds), agreement(x.others)),
            *(number(x.answer.typical(name)) for name in _DIAGNOSTICS),
            _with_error(*x.answer.log_z) if x.answer.log_z else "",
            x.reason,
        ]
        for x in sorted(advice.verdicts, key=lambda x: (x.fault is not None, x.answer.seconds))
    ]
    return Table(title, header, rows).trimmed()


def _row(run: Run, posterior: Posterior, verdict: Verdict) -> list[Any]:
    advice, answer, trusted = posterior.advice, verdict.answer, verdict.fault is None
    return [
        *(posterior.target, answer.method, trusted, verdict.reason),
        *(answer.log_z or (None, None)),
        *(posterior.observation or None, answer.budget, answer.unit),
        *(trusted and answer is advice.recommended, trusted and answer is advice.cheapest),
        *(len(answer.cells), answer.seconds, verdict.seeds, verdict.others),
        *map(answer.typical, _DIAGNOSTICS),
        run.label,
    ]
