"""Decide which targets are tagged hard: those that vi-is leaves unsolved, by the report's rule.

``make board`` runs it on the published board. A target that the folder lacks keeps its row.
"""

import argparse
from pathlib import Path

import pandas as pd

from dsbbench.core.errors import InputError
from dsbbench.harness.planning.tags import HARDNESS
from dsbbench.registry import resolve_target
from dsbbench.report.ranking import boards_of
from dsbbench.report.runs import load_runs

METRICS = ("log_z_error", "mmd")


def hardness(folder: Path) -> pd.DataFrame:
    """A row for each target of the folder: its mean scores, and the worst that are solved."""
    standings = {
        (board.target, metric): standing
        for board in boards_of(load_runs([folder]))
        if (board.unit, board.budget) == ("evaluations", 1e6)
        for metric in METRICS
        for standing in board.standings.get(metric, ())
        if standing.entry.method == "vi-is" and standing.complete
    }
    rows = []
    for target in {name for name, _ in standings if all((name, x) in standings for x in METRICS)}:
        own = [standings[target, metric] for metric in METRICS]
        row: dict[str, object] = {
            "target": resolve_target(target).identity,
            "hard": "false" if all(x.solved for x in own) else "true",
            "seeds": len(own[0].entry.ok),
        }
        for x in own:
            row |= {x.metric: x.mean, f"{x.metric}_solved_at": x.solved_at}
        rows.append(row)
    if not rows:
        raise InputError(f"{folder} has no scores of vi-is at 1e6 evaluations")
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the results of the suite standard or hardness")
    try:
        table = hardness(parser.parse_args().folder)
    except InputError as error:
        parser.error(str(error))
    table = pd.concat([pd.read_csv(HARDNESS, dtype={"hard": str}), table])
    table = table.drop_duplicates("target", keep="last").sort_values("target")
    table.to_csv(HARDNESS, index=False, float_format="%.3g", lineterminator="\n")
