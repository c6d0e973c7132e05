"""A sweep as one method, whose setting is picked on some seeds and scored on the others.

Scoring the best of several settings on the seeds that picked it would flatter the sweep.
"""

import numpy as np
import pandas as pd

from dsbbench.metrics.catalogue import METRICS, WORTH_METRICS
from dsbbench.metrics.goals import LADDER_MET

# The first of these groups that the cells have any of picks the setting.
_JUDGES = {
    "density": (("worth", "log_z_error"), WORTH_METRICS, ("elbo",)),
    "simulator": (("c2st",), WORTH_METRICS, ("coverage_error",)),
}
_PLACE = ["budget_unit", "budget", "observation", "seed"]


def tuned(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells, with each sweep's settings replaced by the best one's held-out seeds.

    Those rows take the sweep's name as their ``method``, and ``setting`` names the winner. A
    sweep with one seed, or with no metric to judge by, stays as its separate settings.

    Args:
        cells: the columns of cells.csv, and one for each metric.
    """
    cells = cells.assign(setting="").reset_index(drop=True)
    sweeps = cells.get("sweep", cells["setting"]).fillna("").str.split("\n").explode()
    marks = cells.loc[sweeps.index, ["target", "method"]].assign(sweep=sweeps.to_numpy())
    replaced, winners = pd.Index([], dtype=int), []
    for (target, sweep), own in marks[marks["sweep"] != ""].groupby(["target", "sweep"]):
        members = cells[(cells["target"] == target) & cells["method"].isin(own["method"])]
        seeds = np.unique(members["seed"])
        picking = members["seed"].isin(seeds[: len(seeds) // 2])
        if (best := _best(members[picking])) is not None:
            held_out = members[~picking & (members["method"] == best)]
            winners.append(held_out.assign(method=sweep, setting=best))
            # A setting that was also named by itself, such as the default one, keeps its own rows.
            swept = members["method"].str.count("=") == sweep.count("=")
            replaced = replaced.union(members.index[swept])
    return pd.concat([cells.drop(replaced), *winners], ignore_index=True)


def _best(cells: pd.DataFrame) -> str | None:
    """The setting with the best mean rank, over the budgets and seeds that all of them have.

    A cell with no value ranks last, unless its ladder had already met its goals.
    """
    cells = cells.fillna({"observation": 0})
    rivals = cells.groupby(_PLACE)["method"].transform("nunique")
    cells = cells[rivals == cells["method"].nunique()]
    for group in _JUDGES[cells["track"].iloc[0]] if len(cells) else ():
        if names := [name for name in group if name in cells and cells[name].notna().any()]:
            losses = cells[names] * [1 if METRICS[x].better == "lower" else -1 for x in names]
            losses = losses.fillna(np.inf)
            losses[cells["message"].str.startswith(LADDER_MET)] = -np.inf
            ranks = losses.groupby([cells[x] for x in _PLACE]).rank().mean(axis=1)
            return str(ranks.groupby(cells["method"]).mean().idxmin())
    return None
