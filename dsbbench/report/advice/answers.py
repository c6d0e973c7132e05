"""An answer, which is one method at one budget over its seeds, and how far two answers agree."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from dsbbench.core.draws import Draws
from dsbbench.core.weights import resample
from dsbbench.metrics.covariance import CovarianceError
from dsbbench.metrics.marginals import WorstMarginal
from dsbbench.metrics.mmd import MMD
from dsbbench.metrics.worth import worth_of
from dsbbench.report.runs import grouped
from dsbbench.report.text import budget_text
from dsbbench.store.kept_draws import Kept, draws_path, read_kept

# A row of cells.csv, with its "metrics".
Cell = dict[str, Any]

# Agreement is measured up to this many draws, which leaves the pool's own noise small beside it.
MOST_AGREEMENT = 500
_POOLED, _FLOOR_SAMPLES = 2000, 12


@dataclass(frozen=True, eq=False)
class Answer:
    """The cells that differ only in their seed.

    Attributes:
        cells: those that ended well and kept their draws.
        kept: what each of them kept.
        failed: those that did not end well.
    """

    method: str
    family: str
    budget: float
    unit: str
    cells: list[Cell]
    kept: list[Kept]
    failed: list[Cell]

    @property
    def name(self) -> str:
        return f"{self.method} at {budget_text(self.budget, self.unit)}"

    @property
    def algorithm(self) -> str:
        """The method without its options."""
        file, mark, name = self.method.rpartition("::")
        return file + mark + name.partition(":")[0]

    @property
    def tempers(self) -> bool:
        """Whether it narrows from a wide law to the target, and so can weigh separate modes."""
        return self.family == "smc" or self.algorithm == "parallel-tempering"

    def is_unlike(self, other: "Answer") -> bool:
        """Two of one kind share their blind spots, so neither can vouch for the other."""
        if self.family == other.family == "user" or (self.tempers and other.tempers):
            return self.algorithm != other.algorithm
        return (self.family, self.tempers) != (other.family, other.tempers)

    def values(self, metric: str) -> np.ndarray:
        return np.array([x["metrics"][metric] for x in self.cells if metric in x["metrics"]], float)

    def typical(self, metric: str) -> float | None:
        """The median over seeds."""
        return float(np.median(found)) if len(found := self.values(metric)) else None

    @property
    def seconds(self) -> float:
        """Of one seed, without compiling."""
        return sum(self.typical(part) or 0.0 for part in ("fit_seconds", "sample_seconds"))

    @property
    def spent(self) -> float | None:
        return self.typical("evaluations") or self.typical("simulations")

    @cached_property
    def log_z(self) -> tuple[float, float] | None:
        """The mean over seeds and its standard error, if every seed has one.

        A few seeds can agree by chance. So their spread is widened as Student's t says, and is at
        least what the method itself states.
        """
        found = self.values("log_z")
        if len(found) < max(len(self.cells), 2):
            return None
        spread = found.std(ddof=1) * stdtrit(len(found) - 1, ndtr(1))
        spread = max(spread, self.typical("log_z_se") or 0.0)
        return float(found.mean()), float(spread / np.sqrt(len(found)))

    def rows(self, count: int | None = None) -> list[np.ndarray]:
        """For each seed, at most so many draws of equal weight. Whole chains keep their order."""
        rng, each_seed = np.random.default_rng(0), [each.draws for each in self.kept]
        size = min(count or len(each_seed[0]), *map(len, each_seed))
        return [
            x.values
            if x.log_weights is None and len(x) == size
            else x.values[resample(x.weights, size, rng)]
            for x in each_seed
        ]

    def predictions(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For a simulator: the data that were simulated at its draws, and the observed data."""
        held = [x for x in self.kept if x.simulated is not None and x.observed is not None]
        rows = [row for x in held for row in np.asarray(x.simulated) if np.isfinite(row).all()]
        return (np.array(rows), np.asarray(held[0].observed)) if rows else None

    def agreement_with(self, witness: "Answer") -> float:
        """What the worst seed would be worth, in exact draws, if the witness's pool were exact."""
        least = min(witness._gauge(each.draws) for each in self.kept)
        # A seed is part of its own pool, which hides that share of its squared error.
        share = 1 - 1 / len(self.kept) if witness is self and least < MOST_AGREEMENT else 1
        return least * share

    @cached_property
    def _gauge(self) -> "_Gauge":
        return _Gauge(np.concatenate(self.rows(-(-_POOLED // len(self.kept)))))


class _Gauge:
    """``worth`` against a pool of rows. The floor is what draws from that pool score."""

    def __init__(self, pool: np.ndarray) -> None:
        self._distances: dict[str, Any] = {
            "mmd": MMD(pool),
            "worst_marginal": WorstMarginal(pool),
            "covariance_error": CovarianceError(pool),
        }
        rng, equal = np.random.default_rng(0), np.full(MOST_AGREEMENT, 1 / MOST_AGREEMENT)
        samples = [rng.choice(pool, MOST_AGREEMENT) for _ in range(_FLOOR_SAMPLES)]
        self._floors: dict[str, Any] = {}
        for name, distance in self._distances.items():
            scores = [distance(rows, equal) for rows in samples]
            self._floors |= {
                f"floor_{name}": np.mean(scores),
                f"floor_{name}_sd": np.std(scores, ddof=1),
            }

    def __call__(self, draws: Draws) -> float:
        rows, weights = draws.values, draws.weights
        if len(rows) > _POOLED:
            rows = rows[resample(weights, _POOLED, np.random.default_rng(0))]
            weights = np.full(_POOLED, 1 / _POOLED)
        scores = {name: distance(rows, weights) for name, distance in self._distances.items()}
        return float(np.nan_to_num(worth_of(scores | self._floors, MOST_AGREEMENT, np.inf)))


def answers_of(cells: Iterable[Cell], folder: Path) -> list[Answer]:
    """From the cells of one target and observation. Controls give no answer."""
    tried = (x for x in cells if x["status"] != "skipped" and x["method_family"] != "control")
    answers = []
    for (unit, budget, method), own in sorted(
        grouped(tried, lambda x: (x["budget_unit"], x["budget"], x["method"])).items()
    ):
        own.sort(key=lambda cell: cell["seed"])
        held = [x for x in own if x["status"] == "ok" and draws_path(folder, x).is_file()]
        kept = [read_kept(draws_path(folder, x)) for x in held]
        failed = [x for x in own if x["status"] != "ok"]
        answers.append(Answer(method, own[0]["method_family"], budget, unit, held, kept, failed))
    return answers
