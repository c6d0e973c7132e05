"""A population on a bridge, drawn and moved on the device, and weighed on the host.

The narrow plan sends it in blocks of a few fixed sizes, and the wide plan sends it whole.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Run
from dsbbench.core.randomness import fast_key, numpy_rng, step_key
from dsbbench.core.weights import normalised, resample
from dsbbench.tempering.starts import power_of_two
from dsbbench.tempering.tempered_laws import Bridge, Particles, Tuning

FEWEST = 16
_FEWEST_HITS = 8
_NEGLIGIBLE = 25.0
_BLOCKS = (8, 64, 512)
_LARGEST_DENSE_DIM = 256


def affordable_size(size: float, dim: int) -> int:
    """A power of two within ``size``, and within a memory that does not grow with the budget."""
    return power_of_two(size, FEWEST, min(2**15, 2**22 // dim))


def block_for(size: int) -> int:
    """The rows of a narrow call: at most half of the population."""
    return max(block for block in _BLOCKS if 2 * block <= max(size, FEWEST))


def probe_block(evaluations: int) -> int:
    """The rows of a probe's call, which must be a small part of the evaluations."""
    return 8 if evaluations < 20_000 else 64


def draw(bridge: Bridge, run: Run, size: int, block: int, patience: int) -> tuple[Particles, float]:
    """``size`` particles of the start where γ is positive, and the log of the start's mass there.

    Draws where γ is zero are replaced, within ``patience`` evaluations, or half of what is left if
    hardly any is found. Then the particles repeat. The estimate of the mass is Haldane's (1945),
    which is unbiased although the count of draws is random.
    """
    found: list[Particles] = []
    tried, hits, most = 0, 0, run.remaining // 2
    block = size if bridge.wide else block
    while not tried or tried + size <= (patience if hits >= _FEWEST_HITS else most):
        new = joined([fresh(bridge, run, block) for _ in range(size // block)])
        rows = np.flatnonzero(np.isfinite(new.log_ratio))[: size - hits]
        found += [new.take(rows)] if len(rows) else []
        hits += len(rows)
        if hits == size:
            return joined(found), float(np.log((size - 1) / (tried + rows[-1])))
        tried += size
    if not hits:
        raise nowhere_finite(tried)
    if hits < _FEWEST_HITS:
        run.note("the density is zero at nearly every starting point, so the answer is rough")
    return joined(found).take(np.arange(size) * hits // size), float(np.log(hits / tried))


def fresh(bridge: Bridge, run: Run, size: int) -> Particles:
    """``size`` draws of the start, with those where γ is zero."""
    run.charge(size)
    return _draw(bridge, run.next_key(), size)


def probe(bridge: Bridge, run: Run, block: int) -> Particles:
    """A few particles of the start to plan with."""
    size = max(FEWEST, block * min(64 // block, run.remaining // (50 * block)), block)
    return draw(bridge, run, size, block, run.remaining // 50)[0]


def without_empty_piles(bridge: Bridge, run: Run) -> Bridge:
    """The bridge on which ``draw`` replaces the rounded draws that could add nothing to Z.

    They cannot move, so under a vague prior they would leave few particles that matter. By Markov's
    inequality Z is not far below the best ratio of a probe, so what is cut off is negligible.
    """
    if not bridge.has_piles:
        return bridge
    bridge = replace(bridge, pile_floor=np.asarray(-np.inf, np.float32))
    best = probe(bridge, run, probe_block(run.remaining)).log_ratio.max()
    return replace(bridge, pile_floor=np.asarray(best - _NEGLIGIBLE, np.float32))


def sweep(
    bridge: Bridge,
    run: Run,
    particles: Particles,
    block: int,
    tuning: Tuning,
    moves: int,
    betas: tuple[float, float],
    floor: float = -np.inf,
) -> tuple[Particles, np.ndarray, np.ndarray]:
    """Move each particle while β rises evenly. Also its mean acceptance and mean log γ/q."""
    size = len(particles.points)
    block = size if bridge.wide else block
    run.charge(size * moves * tuning.leapfrogs)
    settings = jax.tree.map(np.asarray, (tuning, moves, betas, floor))
    blocks = (particles.take(slice(row, row + block)) for row in range(0, size, block))
    return joined([_sweep(bridge, run.next_key(), each, *settings) for each in blocks])


class Mover:
    """Moves that tune themselves from the population.

    Each half takes its covariance and step size from the other half. A covariance that includes
    the particle being moved shrinks the population, and biases log Z by about dim² / size.
    """

    def __init__(self, bridge: Bridge, run: Run) -> None:
        self.bridge, self.run = bridge, run
        self.rng = numpy_rng(run.next_key())
        self.frame = bridge.frame()
        dim = bridge.problem.dim
        step_size = dim**-0.25 if bridge.gradient else 2 / np.sqrt(dim)
        self.tuning = Tuning(self.frame.scale, np.ones(dim), step_size, 1)

    @property
    def ample_work(self) -> int:
        """The evaluations after which a particle has mostly forgotten where it was."""
        dim = self.bridge.problem.dim
        return 3 * self.bridge.leapfrogs(0.8 * dim**-0.25) if self.bridge.gradient else 6 + 3 * dim

    def resampled(self, particles: Particles, log_weights: np.ndarray) -> Particles:
        """Equally weighted particles, in order, so that copies stay in one half."""
        rows = resample(normalised(log_weights), len(log_weights), self.rng)
        return particles.take(np.sort(rows))

    def move(
        self, particles: Particles, beta: float, work: int, floor: float = -np.inf
    ) -> Particles:
        """Spend up to ``work`` evaluations on each particle."""
        size = len(particles.points)
        halves = [particles.take(slice(size // 2)), particles.take(slice(size // 2, None))]
        for own in (0, 1):
            step_size = self.tuning.step_size
            moves = max(min(work, 2), work // self.bridge.leapfrogs(step_size))
            self.tuning = Tuning(*self._shape(halves[1 - own].points), step_size, work // moves)
            halves[own], acceptance, _ = sweep(
                self.bridge,
                self.run,
                halves[own],
                block_for(size),
                self.tuning,
                moves,
                (beta, beta),
                floor,
            )
            change = np.exp(1.5 * (float(acceptance.mean()) - self.bridge.acceptance))
            self.tuning = self.tuning._replace(step_size=min(step_size * change, 4.0))
        return joined(halves)

    def _shape(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A factor and a spread for these points, shrunk towards the start's own correlations."""
        dim, (mean, scale, inverse, _) = points.shape[1], self.frame
        rows = points[:: max(1, len(points) // max(512, 16 * dim))].astype(float) - mean
        white = rows * inverse if inverse.ndim == 1 else rows @ inverse.T
        # Clipped, so that a few draws of a heavy tail do not set the scale.
        ranked, trim = np.sort(white, axis=0), len(white) // 50
        white = np.clip(white, ranked[trim], ranked[-1 - trim])
        white -= white.mean(axis=0)
        count, spread = len(np.unique(white[:, 0])), white.std(axis=0)
        if count < 4 or not (spread > 0).all():
            return self._as_held(self.tuning.factor), self.tuning.spread
        standard, logs = white / spread, np.log(spread)
        # James and Stein's rule: a log sd has sampling variance 1 / (2 count).
        trust = max(0, 1 - 1 / (2 * count * max(logs.var(), 1e-12)))
        spread = np.exp(logs.mean() + trust * (logs - logs.mean()))
        if dim > _LARGEST_DENSE_DIM:
            return scale, spread
        shrinkage = dim / (dim + count)
        correlation = (1 - shrinkage) * standard.T @ standard / len(white) + shrinkage * np.eye(dim)
        local = spread[:, None] * np.linalg.cholesky(correlation)
        return self._as_held(scale) @ local, np.ones(dim)

    def _as_held(self, factor: np.ndarray) -> np.ndarray:
        """A matrix wherever covariances are dense, so that one program serves every stage."""
        return np.diag(factor) if factor.ndim == 1 and len(factor) <= _LARGEST_DENSE_DIM else factor


def joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


@compiled
def _draw(bridge: Bridge, key: Array, size: int) -> Particles:
    return bridge.draw(key, size)


@compiled
def _sweep(
    bridge: Bridge,
    key: Array,
    particles: Particles,
    tuning: Tuning,
    moves: Array,
    betas: tuple[Array, Array],
    floor: Array,
) -> tuple[Particles, Array, Array]:
    move_all = jax.vmap(bridge.move, (0, 0, None, None, None))

    def once(index: Array, carry: Any) -> Any:
        before, acceptance, log_ratio = carry
        beta = betas[0] + (betas[1] - betas[0]) * (index + 1) / moves
        keys = jax.random.split(step_key(fast_key(key), index), len(before.points))
        after, accepted = move_all(keys, before, beta, floor, tuning)
        return after, acceptance + accepted / moves, log_ratio + before.log_ratio / moves

    zeros = jnp.zeros_like(particles.log_ratio)
    return jax.lax.fori_loop(0, moves, once, (particles, zeros, zeros))
