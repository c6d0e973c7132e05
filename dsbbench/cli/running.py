"""``dsbbench run``, ``reproduce``, ``merge`` and ``replay``."""

import re
import textwrap
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dsbbench.cli.output import number, print_table
from dsbbench.cli.process import plan_on_the_cpu
from dsbbench.core.errors import InputError, printable, unknown
from dsbbench.harness.planning.estimate import Estimate
from dsbbench.harness.planning.suite import Suite, choose_suite, whole_number
from dsbbench.harness.progress import say
from dsbbench.harness.storage import merging
from dsbbench.metrics.catalogue import METRICS
from dsbbench.metrics.goals import LADDER_GAVE_UP, LADDER_MET

_GRID_FLAGS = (
    *("targets", "methods", "budgets", "observations", "metrics", "seeds", "samples"),
    *("ladder", "timeout", "keep_draws"),
)
_SUMMARY_METRICS = ("mmd", "worth", "c2st", "log_z_error", "wall_seconds")
_LONGEST_SUMMARY = 200


def run(options: Namespace) -> int:
    overrides = {name: getattr(options, name) for name in _GRID_FLAGS}
    suite = choose_suite(options.suite, overrides, options.heavy)
    if options.first_seed is not None:
        shift = whole_number("first-seed", options.first_seed, 0, 2**31)
        grids = (replace(grid, seeds=[shift + s for s in grid.seeds]) for grid in suite.grids)
        suite = replace(suite, grids=tuple(grids))
    return _execute(suite, options)


def reproduce(options: Namespace) -> int:
    from dsbbench.report.reproductions import NAMES, write_reproduction

    if options.name is None:
        print_table(["reproduction", ""], NAMES.items())
        return 0
    if options.name not in NAMES:
        raise unknown("reproduction", options.name, NAMES)
    suite = choose_suite(f"reproduce-{options.name}", {"timeout": options.timeout}, options.heavy)
    status = _execute(suite, options)
    if not options.dry_run:
        print(f"\n{write_reproduction(options.name, options.out)}")
    return status


def _execute(suite: Suite, options: Namespace) -> int:
    """Run or preview a suite. ``options.out`` is set to the folder that it uses."""
    plan_on_the_cpu()
    from dsbbench.harness.runner import Resources, preview_suite, run_suite

    out = options.out = options.out or Path("runs") / re.sub(r"[^\w-]+", "_", suite.name)
    resources = Resources(**{name: getattr(options, name) for name in Resources.__annotations__})
    if options.dry_run:
        cells, foreseen = preview_suite(suite, out, resources, options.force)
        columns = ["cell", "target", "observation", "method", "budget", "budget_unit", "seed"]
        rows = (
            [state, *("" if row.get(x) is None else row[x] for x in (*columns, "message"))]
            for state, row in cells
        )
        print_table(["state", *columns, ""], rows)
        states = Counter(state for state, _ in cells)
        print(f"\n{len(cells):,} cells: " + ", ".join(f"{n:,} {x}" for x, n in states.items()))
        _print_estimate(foreseen, out)
        if states["if needed"]:
            print("The higher rungs, marked `if needed`, will add to the time.")
        return 0
    try:
        results, cells_table = run_suite(suite, out, resources, force=options.force).own_tables()
    except (KeyboardInterrupt, OSError) as stop:
        stop.add_note(f"Finished cells are kept in {out}; run the same command again to resume.")
        raise
    statuses = Counter(cells_table["status"])
    if set(statuses) == {"skipped"}:
        raise InputError("nothing can run: every pair is skipped")
    _print_summary(results, cells_table)
    print(f"\n{len(cells_table):,} cells: " + ", ".join(f"{n:,} {x}" for x, n in statuses.items()))
    _print_advice(out, set(cells_table["target"]))
    print(f"The tables are in {out}; `dsbbench report {out}` builds the leaderboard.")
    return int(not set(statuses) <= {"ok", "skipped"})


def _print_advice(out: Path, targets: set[str]) -> None:
    if not (out / "draws").is_dir():
        return
    from dsbbench.report.advice.posteriors import posteriors_at
    from dsbbench.report.advice.section import in_words

    texts = in_words(posteriors_at(out, targets))
    for text in texts:
        print(
            "\n"
            + textwrap.fill(printable(text), 100, break_long_words=False, break_on_hyphens=False)
        )
    print(end="\n" * bool(texts))


def _print_estimate(foreseen: Estimate, out: Path) -> None:
    if foreseen.seconds:
        hours = foreseen.seconds / 3600
        time = f"{hours:,.1f} core-hours" if hours >= 1 else f"{60 * hours:.1f} core-minutes"
        print(f"What remains may take about {time}, without its scoring.")
    if foreseen.unknown:
        print(
            f"There is no estimate for {foreseen.unknown:,} of the cells, because {out} holds no "
            "finished cell of their method. Run one seed at a small budget there to get one."
        )


def _print_summary(results: pd.DataFrame, cells: pd.DataFrame) -> None:
    """Means over seeds and observations, then each different reason for a failure."""
    keys = ["target", "method", "budget", "budget_unit"]
    shown = [*_SUMMARY_METRICS, *{"coverage_error"} & set(results["metric"])]
    values = results[results["metric"].isin(shown)]
    means = values.groupby([*keys, "metric"])["value"].mean().to_dict()
    cells = cells[~cells["message"].str.startswith((LADDER_MET, LADDER_GAVE_UP))]
    groups = cells.assign(ok=cells["status"] == "ok").groupby(keys)
    tally = groups.agg(ok=("ok", "sum"), cells=("ok", "size"), floor=("floor_mmd", "mean"))
    rows = []
    for key, ok, count, floor in tally.head(_LONGEST_SUMMARY).itertuples():
        mmd, *others = (number(means.get((*key, metric))) for metric in shown)
        budget = f"{key[2]:g} {key[3]}".replace("e+0", "e")
        rows.append([*key[:2], budget, f"{ok}/{count}", mmd, number(floor), *others])
    print_table(["target", "method", "budget", "ok", "mmd", "(floor)", *shown[1:]], rows)
    if len(tally) > _LONGEST_SUMMARY:
        print(f"... and {len(tally) - _LONGEST_SUMMARY:,} more rows")
    failed = cells[~cells["status"].isin(["ok", "skipped"])]
    if len(failed):
        print()
        columns = ["status", "target", "method", "message"]
        reasons = failed[columns].drop_duplicates().head(_LONGEST_SUMMARY)
        print_table(columns, reasons.itertuples(index=False))


def merge(options: Namespace) -> int:
    cells = merging.merge(options.folders, options.out, say).cells
    print(f"{options.out} holds {len(cells):,} cells, {cells['stale'].sum():,} of them stale.")
    return 0


def replay(options: Namespace) -> int:
    from dsbbench.harness.replay import replay as run_again

    stored, now = run_again(options.folder, options.cell)
    names = [name for name in METRICS if name in stored.metrics | now.metrics]
    rows = [[name, stored.metrics.get(name, ""), now.metrics.get(name, "")] for name in names]
    print_table(["", "stored", "replayed"], [["status", stored.status, now.status], *rows])
    versions = (f"{each}_version" for each in ("method", "target", "reference", "measuring"))
    causes = (*versions, "versions", "device_name")
    changed = [name for name in causes if stored.row[name] != now.row[name]]
    if changed:
        print(f"\nThese differ from the stored row, and can change values: {', '.join(changed)}.")
    if now.row["message"]:
        print(f"\n{now.row['message']}")
    return int(now.status != "ok")
