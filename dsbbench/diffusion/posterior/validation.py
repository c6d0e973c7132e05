"""Training on a finite set of rows: minibatches, a held-out check and early stopping.

The compiled loop only ever sees blocks of ``BLOCK`` rows that the host has shuffled, and it cuts
its minibatches from them. So its shapes do not follow the budget, and it needs almost no random
numbers of its own, which are slow to compile.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.diffusion import training
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior.least_squares import tamed

BLOCK = 16_384
HELD_OUT = 4096
_UPDATES_A_BLOCK = 100
_CHECKS = 40
_PATIENCE = 1 / 3
_SLIGHT_GAIN = 0.003
_MARGINAL_SHARE, _MARGINAL_RATE = 0.2, 2e-2
_PILOT_UPDATES = 12_000


class Objective(NamedTuple):
    """A loss over rows.

    Attributes:
        errors: a module-level ``(params, fixed, rows, draws) -> one loss a row``. Rows and draws
            are paired afresh in each minibatch, so ``draws`` holds what is independent of the row.
        batch: the rows in a minibatch.
        fixed: whatever else ``errors`` needs.
    """

    errors: Callable[[Params, Any, Any, Any], Array]
    batch: int
    fixed: Any = None


class HeldOut(NamedTuple):
    """``HELD_OUT`` rows and draws, and the number of the independent simulation behind each."""

    rows: Any
    draws: Any
    origins: np.ndarray


@dataclass(frozen=True)
class Effort:
    """How long to train, and whether to stop once the held-out loss has stalled.

    Attributes:
        follows: whether the starting weights were fitted to other data, and so have no claim to
            stay. The latest weights are then kept unless they are clearly worse than earlier ones.
    """

    updates: int
    stop_early: bool
    rate: float = 5e-3
    weight_decay: float = 0.02
    follows: bool = False

    def share(self, fraction: float) -> "Effort":
        return replace(self, updates=math.ceil(fraction * self.updates))

    @property
    def pilot(self) -> "Effort":
        """The effort behind what only prepares a training. It stops growing with the budget."""
        return replace(self, updates=min(self.updates, _PILOT_UPDATES))


class Trained(NamedTuple):
    """The best weights, their held-out loss, and how far that loss had risen by the end."""

    params: Params
    loss: float
    rise: float


class Fitting:
    """A training under way. It keeps the averaged weights that do best on the held-out rows.

    The starting weights stay unless they are clearly beaten. They stand for a closed-form Gaussian
    answer, which extrapolates better than a network that has fitted noise.

    Args:
        span: the share of a larger training that is done when this one ends.
    """

    def __init__(
        self,
        objective: Objective,
        params: Params,
        held_out: HeldOut,
        effort: Effort,
        key: Array,
        span: float = 1.0,
    ) -> None:
        self._objective, self._held_out, self._effort = objective, held_out, effort
        self._key, self._span = key, span
        self._blocks, self._done = math.ceil(effort.updates / _UPDATES_A_BLOCK), 0
        self._progress = training.start(params)
        self._first = self._lowest = self._latest = self._held_out_errors(params)
        self._best, self._best_at = params, 0
        self.converged = False

    @property
    def share(self) -> float:
        """How much of the training will be done after the next block."""
        return self._span * (self._done + 1) / self._blocks

    def update(self, rows: Any, draws: Any = None) -> None:
        """Make Adam updates on minibatches from a block of ``BLOCK`` rows and as many draws."""
        effort, data = self._effort, (self._objective, rows, draws)
        schedule = training.Schedule(effort.updates, effort.rate, weight_decay=effort.weight_decay)
        updates = min(_UPDATES_A_BLOCK, effort.updates - self._done * _UPDATES_A_BLOCK)
        self._progress = training.advance(
            _minibatch_loss, self._progress, data, self._key, schedule, updates
        )
        # Waiting keeps the host from queueing blocks faster than the device uses them.
        jax.block_until_ready(self._progress.done)
        self._done += 1
        self.converged = self._done == self._blocks
        if (self._blocks - self._done) % math.ceil(self._blocks / _CHECKS) == 0:
            self._judge(self._progress.averaged)

    def result(self) -> Trained:
        training.finish(self._progress)
        rise = float(np.mean(self._latest - self._lowest))
        return Trained(jax.device_get(self._best), float(self._lowest.mean()), rise)

    def _judge(self, params: Params) -> None:
        errors = self._latest = self._held_out_errors(params)
        is_lowest, origins = errors.mean() < self._lowest.mean(), self._held_out.origins
        if self._effort.follows:
            keep = not _is_real(errors - self._lowest, origins)
        else:
            keep = is_lowest and _is_real(self._first - errors, origins)
        if keep:
            self._best, self._best_at = params, self._done
            self._lowest = errors if is_lowest else self._lowest
        elif self._effort.stop_early and self._done - self._best_at > _PATIENCE * self._blocks:
            self.converged = True

    def _held_out_errors(self, params: Params) -> np.ndarray:
        rows, draws, _ = self._held_out
        return np.asarray(_errors(self._objective, params, rows, draws), float)


def in_turn(
    objective: Objective, params: Params, held_out: HeldOut, effort: Effort, run: Run
) -> Iterator[Fitting]:
    """A fitting of the ``marginal`` network alone, if there is one, and then one of both networks.

    ``objective.fixed`` gains a leading factor for the ``dense`` network's output, so that both
    turns run one compiled program.
    """

    def turn(params: Params, factor: int, effort: Effort) -> Fitting:
        gated = objective._replace(fixed=(as_float(factor), objective.fixed))
        return Fitting(gated, params, held_out, effort, run.next_key(), span=factor)

    untrained = not np.any(params["dense"]["output"]["weight"])
    if params["marginal"] is not None and untrained:
        first = turn(params, 0, replace(effort.pilot.share(_MARGINAL_SHARE), rate=_MARGINAL_RATE))
        yield first
        params = first.result().params | {"dense": params["dense"]}
    yield turn(params, 1, effort)


def is_gain(differences: np.ndarray) -> bool:
    """Whether one fit's log densities of held-out rows pass another's by a standard error."""
    gains = tamed(differences)
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


def _is_real(gains: np.ndarray, origins: np.ndarray) -> bool:
    """A slight gain must pass a stricter test, since many checks give chance many tries."""
    totals = np.bincount(origins, gains)
    errors = 1.0 if gains.mean() > _SLIGHT_GAIN else 2.5
    return bool(totals.sum() > errors * totals.std() * np.sqrt(len(totals)))


@compiled
def _errors(objective: Objective, params: Params, rows: Any, draws: Any) -> Array:
    return objective.errors(params, objective.fixed, rows, draws)


def _minibatch_loss(params: Params, data: tuple[Objective, Any, Any], key: Array) -> Array:
    objective, rows, draws = data
    starts = jax.random.key_data(key) % (BLOCK - objective.batch + 1)

    def cut(block: Any, start: Array) -> Any:
        return jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, objective.batch), block
        )

    rows, draws = cut(rows, starts[0]), cut(draws, starts[1])
    return jnp.mean(objective.errors(params, objective.fixed, rows, draws))
