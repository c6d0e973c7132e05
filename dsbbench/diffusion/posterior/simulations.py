"""Paying for simulations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.networks import as_float

Rows = tuple[np.ndarray, np.ndarray]

# The simulator is compiled for two sizes at most, whatever the budget.
BATCH, SMALL_BATCH = 250, 10
FEWEST_SIMULATIONS = 100
_MOST_ROWS, _MOST_NUMBERS = 1_000_000, 26_000_000


def rows_that_fit(columns: int) -> int:
    """How many rows of this length may be in memory at once."""
    return max(min(_MOST_ROWS, _MOST_NUMBERS // columns) // BATCH, 4) * BATCH


class Simulator:
    """Draws rows (x, y), charges for them, and drops those that failed.

    Attributes:
        propose: makes so many rows of x to simulate at. None takes joint draws.
        most_rows: how many rows may be in memory at once, as they are simulated.
        exchangeable_rows: the problem's.
    """

    def __init__(self, problem: SimulatorProblem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._paid = self._failed = 0
        self.exchangeable_rows = problem.exchangeable_rows
        self.propose: Callable[[int], np.ndarray] | None = None
        self.most_rows = rows_that_fit(problem.dim + problem.data_dim)

    def __call__(self, count: int) -> Rows:
        """What is left of ``count`` simulations, a multiple of ``SMALL_BATCH``."""
        x = None if self.propose is None else as_float(self.propose(count))
        rng, parts, start = numpy_rng(self._run.next_key()), [], 0
        while start < count:
            size = BATCH if count - start >= BATCH else SMALL_BATCH
            given = None if x is None else x[start : start + size]
            self._run.charge(size)
            seeds = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
            parts.append(np.asarray(_simulate(self._problem, seeds, given)))
            start += size
        rows = np.concatenate(parts)
        rows = rows[np.isfinite(rows).all(axis=1)]
        self._paid += count
        self._failed += count - len(rows)
        if self._failed and self._run.remaining < SMALL_BATCH:
            self._run.note(
                f"{self._failed:,} of {self._paid:,} simulations were not finite; they were paid "
                "for and dropped, so the posterior is that given a successful run"
            )
        return rows[:, : self._problem.dim], rows[:, self._problem.dim :]


@compiled
def _simulate(problem: SimulatorProblem, seeds: Array, x: Array | None) -> Array:
    keys, size = jax.random.wrap_key_data(seeds, impl="threefry2x32"), len(seeds)
    if x is None:
        x, y = jax.vmap(problem.simulate_joint)(keys)
    else:
        y = jax.vmap(problem.simulate)(keys, x)
    return jnp.hstack([x.reshape(size, -1), y.reshape(size, -1)])
