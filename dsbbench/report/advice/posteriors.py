"""The posteriors of a run that need advice, and the recommended answer to one as ArviZ data."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.core.arviz_export import to_arviz
from dsbbench.core.errors import InputError
from dsbbench.metrics.catalogue import METRICS
from dsbbench.report.advice.answers import Cell, answers_of
from dsbbench.report.advice.verdicts import Advice
from dsbbench.report.runs import Run, grouped, load_run
from dsbbench.store.currency import USERS
from dsbbench.store.kept_draws import draws_path

# The suite that gets advice even on a target with a reference.
ADVISE = "advise"
_NEED_A_REFERENCE = {x for x in METRICS if METRICS[x].kind == "accuracy"} - {"coverage_error"}


@dataclass(frozen=True, eq=False)
class Posterior:
    """A target at one observation, which is 0 for a density, on one track."""

    target: str
    observation: int
    advice: Advice

    @property
    def name(self) -> str:
        return self.target + f", observation {self.observation}" * (self.observation > 1)

    @property
    def built_in(self) -> str | None:
        """Its name without options, if both the model and the data are dsbbench's own."""
        versions = (x.get("target_version") for each in self.advice.answers for x in each.cells)
        ours = any(version and not version.startswith(USERS) for version in versions)
        return self.target.partition(":")[0] if ours else None

    def to_arviz(self) -> Any:
        """A chain for each seed of the recommended answer. Weighted draws are resampled."""
        answer, estimate = self.advice.recommended, self.advice.log_z
        data = to_arviz(np.stack(answer.rows()), answer.kept[0].draws.parameters)
        data.posterior.attrs |= {"method": answer.method, "budget": answer.budget}
        if estimate:
            data.posterior.attrs |= {"log_z": estimate.value, "log_z_se": estimate.error}
        return data


def posteriors_in(cells: Iterable[Cell], folder: Path) -> list[Posterior]:
    places = grouped(cells, lambda x: (x["target"], x["observation"] or 0, x["track"]))
    return [
        Posterior(target, observation, Advice(answers, track == "simulator"))
        for (target, observation, track), own in sorted(places.items())
        if (answers := answers_of(own, folder))
    ]


def posteriors_of(run: Run) -> list[Posterior]:
    """Those of the targets that have no reference, or that the suite ``advise`` has run."""
    return _in_need(_cells_of(run), run.folder)


def posteriors_at(folder: Path, targets: Collection[str] | None = None) -> list[Posterior]:
    """The same, of a folder or of some of its targets."""
    cells = _cells_of(load_run(folder))
    return _in_need([x for x in cells if targets is None or x["target"] in targets], folder)


def posterior_named(folder: Path, target: str | None, observation: int) -> Posterior:
    """Where a model ran on both tracks, one with a trusted answer is preferred."""
    cells = _cells_of(load_run(folder))
    names = sorted({cell["target"] for cell in cells})
    chosen = [target] if target in names else [x for x in names if x.endswith(target or "")]
    if len(chosen) != 1:
        raise InputError(f"name one of the targets in {folder}: {', '.join(names)}")
    own = (x for x in cells if x["target"] == chosen[0] and (x["observation"] or 1) == observation)
    found = posteriors_in(own, folder)
    if not found:
        raise InputError(f"{folder} holds no answer to {chosen[0]} at observation {observation}")
    return next((each for each in found if each.advice.trusted), found[0])


def _cells_of(run: Run) -> list[Cell]:
    return [cell for entry in run.entries for cell in entry.cells]


def _in_need(cells: list[Cell], folder: Path) -> list[Posterior]:
    targets = grouped(cells, lambda cell: cell["target"]).values()
    return posteriors_in((x for own in targets if _needs_advice(own, folder) for x in own), folder)


def _needs_advice(cells: list[Cell], folder: Path) -> bool:
    if any(cell["suite"] == ADVISE for cell in cells):
        return True
    scored = any(_NEED_A_REFERENCE & cell["metrics"].keys() for cell in cells)
    return not scored and any(draws_path(folder, cell).is_file() for cell in cells)
