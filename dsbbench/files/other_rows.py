"""Rows that are not draws: warm-up, the mean of a variational fit, and summaries."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from dsbbench.core.errors import InputError
from dsbbench.files.names import role_of
from dsbbench.files.table import Table

_SETTING = re.compile(r"(?m)^#\s*(\w+)\s*=\s*([\w.-]+)")
_SUMMARIES = r"(mean|average|median|sd|std|stdev|var|min|max|sum|total|count|[\d.]+%)"
# After warm-up a chain keeps one step size, so that none occurs only once.
_MOST_LONE_STEPS = 10


def only_draws(table: Table, parameters: Collection[int]) -> Table:
    """The rows that are draws, with notes on the rest. ``parameters`` are columns' numbers."""
    lines, notes = table.cells.index.to_numpy(), []
    warm_up = _flagged(table, parameters)
    # ADVI writes its mean with zeros for the log densities, which shows without its comments.
    log_p = _column(table, "log_p__")
    means = (log_p == 0) & (_column(table, "log_g__") == 0) & np.any(log_p != 0)
    runs = _stan_runs(table)
    for start, end, comments in runs:
        rows = (start <= lines) & (lines < end)
        settings = dict(reversed(_SETTING.findall("\n".join(comments.values()).casefold())))
        if (method := settings.get("method")) in ("optimize", "optim", "diagnose", "log_prob"):
            raise InputError(f"it is the output of Stan's {method}, which has no draws")
        if method == "variational":
            first = np.flatnonzero(rows)[:1]
            # If that row has a log density, someone has already removed the mean.
            means[first] = log_p[first] == 0
        warm_up[rows] |= _stan_warm_up(lines[rows], comments, settings)
        planned, written = _planned(settings, "num_samples"), np.sum(rows & ~warm_up)
        if planned is not None and written < planned:
            notes.append(f"{_run(comments)} has {written:,} of its {planned:,} draws")
    if warm_up.all():
        raise InputError("it holds only warm-up draws")
    steps = pd.Series(_column(table, "stepsize__")[~warm_up])
    if not runs and steps.value_counts().eq(1).sum() > _MOST_LONE_STEPS:
        raise InputError(
            "stepsize__ keeps changing, so the rows include warm-up; remove those rows, or that "
            "column if the step size was jittered"
        )
    kinds = {
        "warm-up row{s}": warm_up,
        "row{s} with the variational mean, which is no draw": means,
        "row{s} of summaries": _summaries(table) & (0 not in parameters),
        "row{s} from before CosmoSIS's final sample": _superseded(table),
    }
    for kind, rows in kinds.items():
        if rows.any():
            notes.append(f"left out {rows.sum():,} " + kind.format(s="s" * int(rows.sum() > 1)))
    kept = ~np.any([*kinds.values()], axis=0)
    if not kept.any():
        raise InputError(f"it holds no draws: {'; '.join(notes)}")
    return replace(table.where(kept), notes=(*table.notes, *notes))


def _stan_runs(table: Table) -> list[tuple[float, float, dict[int, str]]]:
    """The first and last line, and the comments, of each chain in a file that may join several."""
    starts = [n for n, text in table.comments.items() if "stan_version_major" in text]
    adapts = any("Adaptation terminated" in text for text in table.comments.values())
    if not (table.comments and (starts or adapts or "lp__" in table.names)):
        return []
    return [
        (start, end, {n: text for n, text in table.comments.items() if start <= n < end})
        for start, end in pairwise([0, *starts[1:], math.inf])
    ]


def _stan_warm_up(
    lines: np.ndarray, comments: dict[int, str], settings: dict[str, str]
) -> np.ndarray:
    """Saved warm-up ends with a comment. Without adaptation there is none, so it is counted."""
    ends = [n for n, text in comments.items() if "Adaptation terminated" in text]
    saved = settings.get("save_warmup") in ("1", "true")
    if ends or not saved or settings.get("algorithm") == "fixed_param":
        return lines < min(ends, default=0)
    planned = _planned(settings, "num_warmup" if "num_warmup" in settings else "warmup")
    if planned is None or 0 < planned >= len(lines):
        raise InputError(
            f"{_run(comments)} was cut off during warm-up, after {len(lines):,} of "
            f"{planned or 'its'} saved warm-up rows, so it has no draws; run it to the end"
        )
    return np.arange(len(lines)) < planned


def _run(comments: dict[int, str]) -> str:
    return f"the run that starts at row {min(comments)}"


def _planned(settings: dict[str, str], name: str) -> int | None:
    count, thin = settings.get(name, ""), settings.get("thin", "1")
    return (
        math.ceil(int(count) / max(int(thin), 1)) if count and (count + thin).isdecimal() else None
    )


def _column(table: Table, name: str) -> np.ndarray:
    """One of Stan's diagnostics, or zeros."""
    names = [each.casefold() for each in table.names]
    return table.values[:, names.index(name)] if name in names else np.zeros(len(table))


def _flagged(table: Table, parameters: Collection[int]) -> np.ndarray:
    flagged = np.zeros(len(table), bool)
    for j, name in enumerate(table.names):
        if j not in parameters and role_of(name) == "warm-up":
            words, values = table.texts(j).str.lower(), table.values[:, j]
            true = (values == 1) | words.isin(["true", "t", "yes"]).to_numpy()
            if np.all(true | (values == 0) | words.isin(["false", "f", "no"])):
                flagged |= true
    return flagged


def _summaries(table: Table) -> np.ndarray:
    """The last few rows, if they alone have row names such as ``mean``."""
    last = table.where(np.arange(len(table)) >= len(table) - 20).texts(0)
    are_summaries = last.str.lower().str.fullmatch(_SUMMARIES).to_numpy(bool)[::-1]
    return np.arange(len(table)) >= len(table) - np.argmin(are_summaries)


def _superseded(table: Table) -> np.ndarray:
    """CosmoSIS's nested samplers write all their points again and again, and count the last lot."""
    counts = re.findall(r"(?m)^#nsample=(\d+)$", "\n".join(table.comments.values()))
    return np.arange(len(table)) < len(table) - int(counts[0] if len(counts) == 1 else len(table))
