"""Paying for simulations, and turning them into rows that a diffusion can be trained on."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Run
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import defaults
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.preconditioning import fit_preconditioner
from dsbbench.diffusion.posterior.conditioning.set_encoder import SetEncoder
from dsbbench.diffusion.posterior.validation import HELD_OUT, Effort

Rows = tuple[np.ndarray, np.ndarray]

# The simulator is compiled for two sizes at most, whatever the budget.
BATCH, SMALL_BATCH = 250, 10
FEWEST_SIMULATIONS = 100
_FEWEST_USABLE = 20
_MOST_ROWS, _MOST_NUMBERS = 250_000, 26_000_000
_HELD_SHARE = 0.1


class Simulator:
    """Draws rows (x, y), charges for them, and drops those that failed.

    Attributes:
        propose: makes so many rows of x to simulate at. None takes joint draws.
        most_rows: how many rows may be in memory at once.
        exchangeable_rows: the problem's.
    """

    def __init__(self, problem: SimulatorProblem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._paid = self._failed = 0
        self.exchangeable_rows = problem.exchangeable_rows
        self.propose: Callable[[int], np.ndarray] | None = None
        fitting = min(_MOST_ROWS, _MOST_NUMBERS // (problem.dim + problem.data_dim))
        self.most_rows = max(fitting // BATCH, 4) * BATCH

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


class TrainingSet:
    """``count`` simulations in working coordinates. The first ``held`` rows are held out.

    If they are too many to keep, ``refresh`` replaces them as training goes on.

    Args:
        earlier: rows that are already paid for.

    Attributes:
        first_effort: how to train the first network on these rows, given their preconditioner.
        effort: what later trainings take their share of.
    """

    def __init__(
        self,
        simulate: Simulator,
        count: int,
        precondition: str,
        effort: Effort,
        run: Run,
        earlier: Rows | None = None,
    ) -> None:
        self._simulate, self.first_effort = simulate, effort
        self._count = count - count % SMALL_BATCH
        self._made = min(self._count, simulate.most_rows)
        x, y = simulate(self._made)
        if earlier is not None:
            order = np.random.default_rng(run.next_seed()).permutation(len(x) + len(earlier[0]))
            kept = order[: simulate.most_rows]
            x, y = np.concatenate([x, earlier[0]])[kept], np.concatenate([y, earlier[1]])[kept]
        if len(x) < _FEWEST_USABLE:
            raise MethodFailure(f"only {len(x)} of {self._made:,} simulations were finite")
        self.simulated = x, y
        self.held = min(math.ceil(_HELD_SHARE * len(x)), HELD_OUT)
        encoder = None
        if rows := simulate.exchangeable_rows:
            encoder = SetEncoder.fit(x, y, rows, self.held, defaults.set_encoder(effort), run)
            y = encoder(y)
        if precondition == "none":
            conditioner = Conditioner(Features.of(y), None)
        else:
            full = precondition == "full"
            conditioner, self.first_effort = fit_preconditioner(x, y, self.held, full, effort, run)
        self.effort = effort._replace(weight_decay=self.first_effort.weight_decay)
        self.x, self.context = conditioner(x, y)
        self.conditioner = conditioner._replace(encoder=encoder)
        self.located = conditioner.gaussian is not None

    @property
    def streaming(self) -> bool:
        return self._made < self._count

    def refresh(self, share: float) -> None:
        """Keep the simulations ahead of a training of which ``share`` is done."""
        while self._made < share * self._count:
            count = min(self._simulate.most_rows, self._count - self._made)
            self._made += count
            x, y = self._simulate(count)
            if len(x):
                self.x, self.context = (
                    np.concatenate([old[: self.held], new, old[self.held :]])[: len(old)]
                    for old, new in zip((self.x, self.context), self.conditioner(x, y), strict=True)
                )


@compiled
def _simulate(problem: SimulatorProblem, seeds: Array, x: Array | None) -> Array:
    keys, size = jax.random.wrap_key_data(seeds, impl="threefry2x32"), len(seeds)
    if x is None:
        x, y = jax.vmap(problem.simulate_joint)(keys)
    else:
        y = jax.vmap(problem.simulate)(keys, x)
    return jnp.hstack([x.reshape(size, -1), y.reshape(size, -1)])
