"""Any number of independent weighted draws, held in bounded memory until they are reduced."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from scipy.optimize import brentq

from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.weights import effective_size, pareto_k, tail_size
from dsbbench.tempering.reduction import reduce, weighted_answer

Truncate = Annotated[bool, Option("Flatten heavy-tailed weights in the answer, but not in log Z.")]

# The standard error of a log Z that ten equal weights give.
ROUGH_LOG_Z = 10**-0.5
# The store is several times the answer, so that its own resampling adds little noise.
_ROOM_A_DRAW = 4
_OVERFLOW = 4
# Beyond this Pareto shape, weights have no variance.
_HEAVY_TAIL = 0.5


class Pool:
    """Rows that stand for all that were added: each of those keeps its expected weight.

    Attributes:
        added, log_sum: the number of draws that were added, and the log of their total weight.
    """

    def __init__(
        self, samples: int, rng: np.random.Generator, truncate: bool = False, least_room: int = 0
    ) -> None:
        self.log_sum = -np.inf
        self._truncate, self.added = truncate, 0
        self._log_squares, self._cut = -np.inf, -np.inf
        self._room, self._rng = max(_ROOM_A_DRAW * samples, least_room), rng
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows, self._tail = 0, np.empty(0)

    @property
    def ess(self) -> float:
        """Kish's effective size of all that was added."""
        return float(np.exp(2 * self.log_sum - self._log_squares))

    def add(self, points: np.ndarray, log_weights: np.ndarray) -> None:
        self.added += len(points)
        if (top := log_weights.max(initial=-np.inf)) > -np.inf:
            weights = np.exp(log_weights - top)
            self.log_sum = np.logaddexp(self.log_sum, top + np.log(weights.sum()))
            self._log_squares = np.logaddexp(self._log_squares, 2 * top + np.log(weights @ weights))
        # Thinning would level the tail, so it is kept apart, with room for chance.
        tail = np.sort(np.append(self._tail, log_weights))
        self._tail = tail[-2 * tail_size(self.added) - 1 :]
        # Russian roulette: a draw far lighter than those held is rarely worth sorting.
        lucky = log_weights > self._cut - self._rng.exponential(size=len(points))
        self._held.append((points[lucky], np.maximum(log_weights[lucky], self._cut)))
        self._rows += int(lucky.sum())
        if self._rows > _OVERFLOW * self._room:
            points, log_weights = reduce(*self.contents(), self._room, self._rng)
            self._held, self._rows = [(points, log_weights)], len(points)
            self._cut = log_weights.min() - np.log(_OVERFLOW)

    def contents(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are held, and their log weights."""
        points, log_weights = map(np.concatenate, zip(*self._held, strict=True))
        self._held = [(points, log_weights)]
        return points, log_weights

    def answer(
        self, run: Run, *, log_z: float, elbo: float | None, log_z_se: float | None = None
    ) -> Result:
        """The reduction that SMC's particles get. Its diagnostics precede any flattening."""
        points, log_weights = self.contents()
        shape, power = pareto_k(self._tail, self.added), 1.0
        if self._truncate and shape is not None and shape > _HEAVY_TAIL:
            power = power_that_keeps(log_weights, min(run.samples, len(points) / 2))
        elif self._truncate:
            # A lone heavy weight hardly shows in the shape. This is Ionides's (2008) cap.
            log_weights = np.minimum(log_weights, self.log_sum - np.log(len(points)) / 2)
        if power < 1:
            run.record(power_of_weights=power)
            run.note(
                "the weights are heavy-tailed, so the answer flattens them, and keeps some bias"
            )
        result = weighted_answer(
            run, points, power * log_weights, log_z=log_z, elbo=elbo, most_ess=self.ess
        )
        return replace(result, log_z_se=log_z_se, pareto_k=shape)


def power_that_keeps(log_weights: np.ndarray, size: float) -> float:
    """The largest η ≤ 1 at which the weights w^η have this effective size.

    η = 0 is the sampler's own law and η = 1 the target. At the size of the answer, a correction is
    no noisier than raw draws are. As the pool grows η reaches 1, so the answer stays consistent.
    """

    def surplus(log_power: float) -> float:
        return effective_size(np.exp(log_power) * log_weights) - size

    if surplus(0) >= 0:
        return 1.0
    return float(np.exp(brentq(surplus, np.log(0.1 / np.ptp(log_weights)), 0, xtol=0.01)))


def standard_error_of_log_z(ess: float, count: int) -> float:
    """That of the log of a mean of independent weights, as far as they show it."""
    return float(np.sqrt(max(1 / ess - 1 / count, 0)))
