"""What the papers report, from the files in published/, and the verdict of our cells on it."""

import json
import math
import tomllib
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import ndtri

from dsbbench.report.gaps import beats
from dsbbench.report.intervals import LEVEL
from dsbbench.report.runs import SHOWN_METRICS, Run
from dsbbench.report.standings import Standing

NOT_RUN = "not run"
# A claim names its two sides beforehand, and is judged once.
_RISK = (1 - LEVEL) / 2
_Z = float(ndtri((1 + LEVEL) / 2))


@dataclass(frozen=True)
class Claim:
    """One row of a reproduction. It gives one of ``published``, ``rival`` and ``at_most``.

    Attributes:
        method: a label from the file's ``[methods]``; ``spec`` is the method that it stands for.
        metric: a metric, or a moment of one parameter, such as ``skewness 2``.
        published: the paper's mean of ``replicates`` values, whose spread was ``sd``.
        tolerance: how far from the published value still counts as agreement.
        rival: the label of a method that the paper says is worse.
        at_most: our measure of "close", where the paper shows only a picture.
        observations: those that the row averages; all must have been run.
    """

    group: str
    target: str
    method: str
    spec: str
    budget: float
    metric: str
    differences: str = ""
    observations: tuple[int, ...] = (0,)
    published: float | None = None
    sd: float = 0.0
    replicates: int = 1
    tolerance: float = 0.0
    rival: str = ""
    rival_spec: str = ""
    rival_budget: float = 0.0
    at_most: float | None = None
    horizon: float | None = None
    rival_horizon: float | None = None


@dataclass(frozen=True)
class Paper:
    summary: str
    source: str
    remarks: str
    claims: list[Claim]


def load_paper(name: str) -> Paper:
    """A row takes the keys that it lacks from its group, and they fill its methods' blanks."""
    path = files("dsbbench.report") / "published" / f"{name}.toml"
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    claims = []
    for group in document["groups"]:
        for own in group.pop("rows"):
            row = group | own
            row["spec"] = document["methods"][row["method"]].format(**row)
            row["observations"] = tuple(row.get("observations", [0]))
            if "rival" in row:
                horizon = row.setdefault("rival_horizon", row.get("horizon"))
                row["rival_spec"] = document["methods"][row["rival"]].format(horizon=horizon)
                row.setdefault("rival_budget", row["budget"])
            row.pop("options", None)
            claims.append(Claim(**row))
    return Paper(document["summary"], document["source"], document["remarks"].strip(), claims)


def measured(run: Run, claim: Claim, *, rival: bool = False) -> Standing | None:
    """Our side of a claim, or its rival's; None if it has no cells."""
    spec, budget = (claim.rival_spec, claim.rival_budget) if rival else (claim.spec, claim.budget)
    for whole in run.entries:
        if (whole.target, whole.method, whole.budget) != (claim.target, spec, budget):
            continue
        cells = [x for x in whole.cells if x["observation"] in claim.observations]
        entry = replace(whole, cells=cells)
        if not entry.ok and not entry.failed:
            return None
        valued = [(cell, _value(cell, claim.metric)) for cell in entry.ok]
        valued = [(cell, value) for cell, value in valued if math.isfinite(value)]
        sample = entry.sample_of([cell for cell, _ in valued], [value for _, value in valued])
        note = entry.trouble
        if not note and len(valued) < len(cells):
            note = f"no {claim.metric} in {len(cells) - len(valued)} of {len(cells)}"
        if not note and len(entry.observations) < len(claim.observations):
            note = f"{len(entry.observations)} of {len(claim.observations)} observations"
        complete = not note
        if complete and sample and sample.amortised and not sample.replicated:
            note = "one training"
        return Standing(entry, claim.metric, sample, complete, note)
    return None


def verdict(claim: Claim, ours: Standing | None, rival: Standing | None) -> str:
    sides = [ours, rival] if claim.rival else [ours]
    if any(side and side.entry.failed for side in sides):
        return "failed"
    if ours is None or None in sides:
        return NOT_RUN
    if not all(side and side.complete for side in sides):
        return "incomplete"
    if claim.published is not None:
        return _against_published(claim, claim.published, ours)
    if rival:
        if beats(ours, rival, _RISK):
            return "holds"
        return "contradicted" if beats(rival, ours, _RISK) else "inconclusive"
    if not ours.interval_given_training:
        return "inconclusive"
    assert claim.at_most is not None
    low, high = ours.interval_given_training
    if low <= claim.at_most < high:
        return "inconclusive"
    return "holds" if high <= claim.at_most else "contradicted"


def _against_published(claim: Claim, published: float, ours: Standing) -> str:
    assert ours.sample
    gap = abs(ours.mean - published)
    if gap <= claim.tolerance:
        return "agrees"
    # If a lone run of ours reproduces the paper, it has the paper's spread.
    margin = ours.sample.estimate.margin
    if margin is None and not claim.sd:
        return "inconclusive"
    own = _Z * claim.sd if margin is None else margin
    if gap <= math.hypot(own, _Z * claim.sd / math.sqrt(claim.replicates)):
        return "within noise"
    truths = ours.entry.distinct("reference_log_z")
    if claim.metric == "log_z" and truths:
        return "better" if abs(ours.mean - truths[0]) < abs(published - truths[0]) else "worse"
    if claim.metric in SHOWN_METRICS and SHOWN_METRICS[claim.metric].better == "lower":
        return "better" if ours.mean < published else "worse"
    return "differs"


def _value(cell: dict[str, Any], metric: str) -> float:
    if metric in SHOWN_METRICS:
        return cell["metrics"].get(metric, np.nan)
    moment, parameter = metric.split()
    values = json.loads(cell.get("moments") or "{}").get(moment)
    value = values[int(parameter) - 1] if values else None
    return np.nan if value is None else value
