"""``dsbbench reproduce``: our figures beside the papers', with a verdict on each."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from dsbbench.core.errors import unknown
from dsbbench.files.results import csv_text
from dsbbench.report import figures
from dsbbench.report.claims import NOT_RUN, Claim, Paper, load_paper, measured, verdict
from dsbbench.report.own_files import write_own_files
from dsbbench.report.runs import Run, grouped, load_run
from dsbbench.report.standings import Standing
from dsbbench.report.tables import run_table, trouble_table
from dsbbench.report.text import Table, amount, joined, markdown, score, with_interval

_PAPERS = {name: load_paper(name) for name in ("horizon", "dds", "sbibm", "cdsb", "g-and-k")}
NAMES: dict[str, str] = {name: paper.summary for name, paper in _PAPERS.items()}
_FIGURE = "error-vs-horizon"


def verdicts(name: str, folder: Path) -> pd.DataFrame:
    """One row per published figure or claim, judged by the cells in ``folder``."""
    paper, run = _paper(name), load_run(folder)
    return pd.DataFrame([_row(paper, claim, run) for claim in paper.claims])


def write_reproduction(name: str, folder: Path) -> str:
    """Write verdicts.csv, README.md and any figure into ``folder``. Returns the terminal's text."""
    paper, run = _paper(name), load_run(folder, name)
    rows = [_row(paper, claim, run) for claim in paper.claims]
    files: dict[str, str | bytes] = {"verdicts.csv": csv_text(pd.DataFrame(rows))}
    counts = Counter(row["verdict"] for row in rows)
    tally = "Verdicts: " + ", ".join(f"{n} {each}" for each, n in sorted(counts.items())) + "."
    page = [
        f"# Reproduction: {name}",
        paper.summary,
        f"Source: {paper.source}",
        paper.remarks,
        tally,
    ]
    with figures.house_style():
        if figure := _horizon_figure(paper, run):
            files |= {f"{_FIGURE}.{x}": figures.rendered(figure, x) for x in ("png", "pdf")}
            page.append(f"![Error against the horizon]({_FIGURE}.png)")
    text = [paper.summary, f"Source: {paper.source}"]
    for title, own in grouped(rows, lambda row: row["group"]).items():
        differences = " ".join(dict.fromkeys(row["differences"] for row in own)).strip()
        page += [_table(title, own).to_markdown(2), *[markdown(differences)] * bool(differences)]
        if ran := [row for row in own if row["verdict"] != NOT_RUN]:
            text.append(f"{title}\n{_table(title, ran).to_text()}")
    specs = sorted({(row["method"], row["spec"]) for row in rows})
    closing = Table("Methods", ["Label", "Run as"], [list(each) for each in specs])
    page += [x.to_markdown(2) for x in (closing, trouble_table([run]), run_table([run])) if x.rows]
    write_own_files(folder, files | {"README.md": "\n\n".join(page)})
    pointer = f"{folder / 'README.md'} has every row, and the differences in settings."
    return "\n\n".join([*text, f"{tally}\n{pointer}"])


def _paper(name: str) -> Paper:
    if name not in _PAPERS:
        raise unknown("reproduction", name, NAMES)
    return _PAPERS[name]


def _row(paper: Paper, claim: Claim, run: Run) -> dict[str, Any]:
    ours = measured(run, claim)
    rival = measured(run, claim, rival=True) if claim.rival else None
    if claim.published is not None:
        stated = score(claim.metric, claim.published) + f" ± {claim.sd:g}" * bool(claim.sd)
    elif claim.rival:
        stated = f"below {claim.rival}"
        stated += f" at {amount(claim.rival_budget)}" * (claim.rival_budget != claim.budget)
        if claim.rival_horizon != claim.horizon:
            stated += f" at T = {claim.rival_horizon:g}"
    else:
        stated = f"close (at most {claim.at_most:g})"
    truths = ours.entry.distinct("reference_log_z") if ours and claim.metric == "log_z" else ()
    return {
        "group": claim.group,
        "target": claim.target,
        "observations": " ".join(str(each) for each in claim.observations if each),
        "method": claim.method,
        "horizon": claim.horizon,
        "budget": claim.budget,
        "metric": claim.metric,
        "claim": stated,
        "published": claim.published,
        **_figures("ours", ours),
        **_figures("rival", rival),
        "truth": truths[0] if truths else None,
        "cells": len(ours.entry.ok) if ours else 0,
        "verdict": verdict(claim, ours, rival),
        "note": joined(
            ours.warning if ours else "",
            f"{claim.rival}: {rival.warning}" if rival and rival.warning else "",
        ),
        "spec": claim.spec,
        "rival_spec": claim.rival_spec,
        "differences": claim.differences,
        "source": paper.source,
    }


def _figures(name: str, side: Standing | None) -> dict[str, float | None]:
    low, high = (side.interval_given_training if side else None) or (None, None)
    mean = side.mean if side and side.sample else None
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def _table(title: str, rows: list[dict[str, Any]]) -> Table:
    def shown(row: dict[str, Any], name: str) -> str:
        ends = row[f"{name}_low"], row[f"{name}_high"]
        return with_interval(row["metric"], row[name], None if None in ends else ends)

    stated = "Claim" if rows[0]["published"] is None else "Published"
    header = ["Target", "Observation", "Method", "T", "Budget", "Metric", stated, "Ours"]
    body = [
        [
            row["target"],
            "" if " " in row["observations"] else row["observations"],
            row["method"],
            "" if row["horizon"] is None else f"{row['horizon']:g}",
            *(amount(row["budget"]), row["metric"], row["claim"]),
            *(shown(row, "ours"), shown(row, "rival"), score(row["metric"], row["truth"])),
            *(str(row["cells"]), row["verdict"], row["note"]),
        ]
        for row in rows
    ]
    return Table(title, [*header, "Rival", "Truth", "Cells", "Verdict", "Note"], body).trimmed()


def _horizon_figure(paper: Paper, run: Run) -> Figure | None:
    """Each target's error against T, with a line for each sampler, number of rounds and budget."""
    lines: dict[tuple[str, str], dict[str, dict[float, Standing]]] = {}
    for claim in paper.claims:
        sides = (claim.rival, claim.rival_horizon, True), (claim.method, claim.horizon, False)
        for name, horizon, rival in sides:
            if horizon and (side := measured(run, claim, rival=rival)) and side.complete:
                panel = lines.setdefault((claim.target, claim.metric), {})
                panel.setdefault(f"{name}, {amount(side.entry.budget)}", {})[horizon] = side
    if not lines:
        return None
    figure, grid = figures.panels(len(lines), 0, columns=2, height=3.6)
    figure.set_figwidth(4.6 * min(len(lines), 2))
    for axes, ((target, metric), panel) in zip(grid, lines.items(), strict=True):
        for name, line in panel.items():
            horizons = sorted(line)
            axes.plot(horizons, [line[each].mean for each in horizons], marker="o", label=name)
        if (floor := line[horizons[0]].entry.floor(metric) or 0) > 0:
            axes.axhline(floor, label="exact draws", **figures.FLOOR_STYLE)
        axes.set(title=target, xlabel="horizon T", ylabel=metric)
        figures.log_axes(axes)
        axes.set_xticks(sorted({horizon for line in panel.values() for horizon in line}))
        axes.legend(fontsize="x-small")
    return figure
