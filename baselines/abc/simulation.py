"""Paid simulations for ABC, in batches of a few sizes so that little is compiled."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from dsbbench.core.batching import spans
from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import Law, SimulatorProblem

BATCH = 500
SMALL_BATCH = 10


@dataclass(frozen=True)
class Particles:
    """Successful simulations. ``luck`` is uniform, and breaks ties between equal distances."""

    points: np.ndarray
    data: np.ndarray
    luck: np.ndarray

    def __len__(self) -> int:
        return len(self.luck)

    def __getitem__(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(self.points[rows], self.data[rows], self.luck[rows])

    def __add__(self, other: "Particles") -> "Particles":
        return Particles(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.data, other.data]),
            np.concatenate([self.luck, other.luck]),
        )


class Simulator:
    """Charges every simulation, never passes the budget, and drops the ones that fail.

    Attributes:
        observation: what the data of its particles are to be compared with.
        exchangeable_rows: the problem's.
        reduction: the function, if any, through which all data now pass.
        cleaned, widths: whether it cleans them, and how many of its last columns stay summaries.
        widest: the most batches that one call simulates.
    """

    def __init__(self, problem: SimulatorProblem, run: Run, widest: int = 1) -> None:
        self.widest = widest
        self.rng = np.random.default_rng(run.next_seed())
        self.made = self.failed = 0
        self._problem, self._run, self._key = problem, run, run.next_key()
        self.observation = np.asarray(problem.observation, float)
        self.exchangeable_rows = problem.exchangeable_rows
        self.reduction: Callable[[np.ndarray], np.ndarray] | None = None
        self.cleaned, self.widths = False, 0

    def reduce_from_now(
        self, reduction: Callable[[np.ndarray], np.ndarray], earlier: Particles
    ) -> Particles:
        """Pass the observation and all data through ``reduction``, starting with ``earlier``."""
        self.reduction, self.observation = reduction, reduction(self.observation[None])[0]
        return self._reduced(earlier)

    @property
    def remaining(self) -> int:
        return self._run.remaining // SMALL_BATCH * SMALL_BATCH

    def none(self) -> Particles:
        dim, columns = self._problem.dim, self.observation.size
        return Particles(np.empty((0, dim)), np.empty((0, columns)), np.empty(0))

    def simulate(self, n: int, propose: Callable[[int], np.ndarray] | None = None) -> Particles:
        """About ``n`` simulations at proposed points, or else from the joint law."""
        n = min(-(-n // SMALL_BATCH) * SMALL_BATCH, self.remaining)
        proposed = None if propose is None else propose(n)
        self._run.charge(n)
        batches, start = [], 0
        sizes = [BATCH * span for span in spans(n // BATCH, self.widest)]
        for size in sizes + [SMALL_BATCH] * (n % BATCH // SMALL_BATCH):
            counter = np.array(divmod(self.made + start, 2**32), np.uint32)
            given = None if proposed is None else proposed[start : start + size]
            batches.append(_simulate(self._problem, self._key, counter, size, given))
            start += size
        points, data = (np.concatenate(part).astype(float) for part in zip(*batches, strict=True))
        worked = np.isfinite(points).all(axis=1) & np.isfinite(data).all(axis=1)
        self.made += n
        self.failed += n - int(worked.sum())
        return self._reduced(Particles(points, data, self.rng.random(n))[worked])

    def pilot(self, n: int, successes: int) -> Particles:
        """``n`` joint draws, and more while too few have worked and the budget lasts."""
        found = self.simulate(n)
        while len(found) < successes and self.remaining:
            found += self.simulate(n)
        return found

    def _reduced(self, new: Particles) -> Particles:
        return new if self.reduction is None else replace(new, data=self.reduction(new.data))


def log_prior(prior: Law, points: np.ndarray) -> np.ndarray:
    """The prior's log density at each row; −inf where it is undefined."""
    padded = np.resize(points, (-(-len(points) // BATCH), BATCH, points.shape[1]))
    values = np.concatenate([_log_prior(prior, batch) for batch in padded]).astype(float)
    return np.where(np.isfinite(values), values, -np.inf)[: len(points)]


@compiled
def _simulate(
    problem: SimulatorProblem, key: Array, counter: Array, size: int, points: Array | None
) -> tuple[Array, Array]:
    key = jax.random.fold_in(jax.random.fold_in(key, counter[0]), counter[1])
    keys = jax.random.split(key, size)
    if points is None:
        points, data = jax.vmap(problem.simulate_joint)(keys)
    else:
        data = jax.vmap(problem.simulate)(keys, points)
    return points.reshape(size, -1), data.reshape(size, -1)


@compiled
def _log_prior(prior: Law, points: Array) -> Array:
    return jax.vmap(prior.log_prob)(points)
