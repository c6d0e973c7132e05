"""The particles that a sampler learns from: first SMC's, and then mostly its own, corrected."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.weights import effective_size, normalised, resample
from dsbbench.tempering.population import Mover, joined
from dsbbench.tempering.schedule import planned_size, temper
from dsbbench.tempering.starts import power_of_two
from dsbbench.tempering.tempered_laws import Bridge, Particles

BLOCK = 512
HELD_OUT = 8
# SMC's particles share ancestors, so about this many are worth one independent draw.
_DESCENDANTS = 4
_FEWEST_CHAINS = 256


@dataclass
class Buffer:
    """Equally weighted particles of the target, in random order.

    Attributes:
        log_z: SMC's estimate.
        worth: roughly how many independent draws they stand for.
        work: the evaluations that move each particle, whenever the buffer is filled.
    """

    mover: Mover
    particles: Particles
    log_z: float
    worth: float
    work: int

    @classmethod
    def by_smc(cls, bridge: Bridge, run: Run, evaluations: int, size: int, work: int) -> "Buffer":
        """``size`` particles, for ``evaluations`` of SMC and at most 1 + ``work`` more for each.

        SMC that starts from a list of modes seldom leaves it. So beside such a list a second run
        starts from the initial law, and the two are pooled by their estimates of Z.
        """
        movers = [Mover(bridge, run)]
        if bridge.fit is not None and bridge.fit.size > 1:
            movers.append(Mover(replace(bridge, fit=None, unimodal=False), run))
        stop = run.remaining - evaluations
        # A list of modes is close to the target, and needs the smaller share.
        runs = [_smc(mover, evaluations // 3) for mover in movers[:-1]]
        runs.append(_smc(movers[-1], run.remaining - stop))
        points, log_weights = joined(runs)
        totals = [float(logsumexp(each)) for _, each in runs]
        mover = movers[int(np.argmax(totals))]
        worth, log_z = effective_size(log_weights) / _DESCENDANTS, max(totals)
        run.charge(count := _ancestors(worth, size))
        ancestors = located(mover.bridge, points[_resampled(log_weights, count, mover.rng)])
        return cls(mover, _chains(mover, ancestors, size, work), log_z, worth, work)

    def refill(self, old: np.ndarray, drawn: Particles, new: np.ndarray) -> float:
        """Fill it from its first particles and a sampler's draws, and give those draws' ESS.

        ``old`` and ``new`` hold the log weight of each, as a draw of that sampler.
        """
        worth, size = min(self.worth, len(old)), len(self.particles.points)
        log_weights = pooled_log_weights(old, new, worth)
        ess = effective_size(new) if np.isfinite(new).any() else 0.0
        self.worth += effective_size(log_weights[len(old) :]) / 2 if ess else 0
        rows = _resampled(log_weights, _ancestors(self.worth, size), self.mover.rng)
        ancestors = joined([self.particles.take(slice(len(old))), drawn]).take(rows)
        self.particles = _chains(self.mover, ancestors, size, self.work)
        return ess

    def unseen(self, bridge: Bridge, evaluations: int) -> "Buffer":
        """Particles that owe little to these: a few long chains within one mode, or else SMC's."""
        most = min(2**13, 2**22 // bridge.problem.dim)
        size = power_of_two(evaluations / 32, _FEWEST_CHAINS, most)
        if not bridge.unimodal:
            work = evaluations // 8 // size
            return self.by_smc(bridge, self.mover.run, evaluations - size * (1 + work), size, work)
        ancestors, work = self.particles.take(slice(_FEWEST_CHAINS)), evaluations // size
        ancestors = self.mover.move(ancestors, 1.0, work // 4 * size // _FEWEST_CHAINS)
        particles = _chains(self.mover, ancestors, size, work - work // 4)
        return replace(self, particles=particles, worth=_FEWEST_CHAINS)

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, log γ and its slope. A system of particles is turned and relabelled."""
        points, log_start, log_ratio, start_slope, ratio_slope = self.particles
        pairs, bridge = np.stack([points, start_slope + ratio_slope], axis=1), self.mover.bridge
        if system := bridge.problem.particles:
            keys = self.mover.run.next_key
            pairs = in_blocks(lambda block: _shuffled(system, block, keys()), pairs, bridge.wide)
        return pairs[:, 0], log_start + log_ratio, pairs[:, 1]


def in_blocks(function: Callable[[Any], Any], rows: Any, wide: bool) -> Any:
    """``function`` of a tree of rows: whole, or in blocks of one size that are compiled once."""
    if wide:
        return jax.device_get(function(rows))
    count = len(jax.tree.leaves(rows)[0])
    index = np.resize(np.arange(count), (-(-count // BLOCK), BLOCK))
    parts = [function(jax.tree.map(lambda x, own=own: x[own], rows)) for own in index]
    return jax.tree.map(lambda field: field[:count], joined(parts))


def pooled_log_weights(old: np.ndarray, new: np.ndarray, worth: float) -> np.ndarray:
    """Weights for the old particles and the new draws together, from each one's log γ/q.

    The old follow the target, and count as ``worth`` independent draws; the new follow the sampler
    q. The cap is that of ``backing``, at its best value of Z × len(new) / worth. So where q is good
    its draws take over, and where it has missed some mass the old particles stay.
    """
    ratios = np.concatenate([old, new]).astype(float)
    ratios = np.clip(np.nan_to_num(ratios, nan=-np.inf), -1e30, 1e30)
    counts = np.concatenate([np.full(len(old), worth / len(old)), np.ones(len(new))])
    low, high = ratios[: len(old)].min() - 50, ratios.max() + 50

    def weights(level: float) -> np.ndarray:
        return counts * expit(ratios - level) / worth

    if weights(low).sum() > 1:
        low = brentq(lambda level: weights(level).sum() - 1, low, high, xtol=0.01, maxiter=500)
    with np.errstate(divide="ignore"):
        return np.log(weights(low))


def located(bridge: Bridge, points: np.ndarray) -> Particles:
    """The particle at each point, for one evaluation each. They fill whole blocks, or one."""
    blocks = np.split(points, 1 if bridge.wide else max(len(points) // BLOCK, 1))
    return joined([_locate(bridge, block) for block in blocks])


def _smc(mover: Mover, evaluations: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and their log weights, which sum to the estimate of Z."""
    run, stop = mover.run, mover.run.remaining - evaluations
    size = planned_size(mover, evaluations)
    state = temper(mover, size, run.remaining - stop)
    run.record(particles=size, stages=state.stages, temperature=state.beta)
    rest = (1 - state.beta) * state.particles.log_ratio.astype(float)
    return state.particles.points, state.log_z + state.log_weights + rest


def _resampled(log_weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """In order, so that copies stay in one of the halves that tune each other's moves."""
    return np.sort(resample(normalised(log_weights), size, rng))


def _ancestors(worth: float, size: int) -> int:
    return power_of_two(2 * _DESCENDANTS * worth, min(_FEWEST_CHAINS, size), size)


def _chains(mover: Mover, ancestors: Particles, size: int, work: int) -> Particles:
    """Every state of a chain from each ancestor (Dau and Chopin 2022), in random order.

    For the same evaluations as moving copies of the ancestors, the chains go much further. The rows
    of the last chains, one in ``HELD_OUT``, come last.
    """
    states, count = [ancestors], len(ancestors.points)
    # A state that costs less than one trajectory would leave a chain to crawl.
    trajectory = mover.bridge.leapfrogs(mover.tuning.step_size)
    length = power_of_two(size // count * work / trajectory, 1, size // count)
    for _ in range(length):
        states.append(mover.move(states[-1], 1.0, size // count * work // length))
    order = mover.rng.permutation(size)
    is_held = order % count >= count - count // HELD_OUT
    return joined(states[1:]).take(order[np.argsort(is_held, kind="stable")] % (length * count))


@compiled
def _locate(bridge: Bridge, points: Array) -> Particles:
    return jax.vmap(bridge.locate)(points)


@compiled
def _shuffled(system: Any, pairs: Array, key: Array) -> Array:
    """Each point and its slope get the same turn."""
    alike = jax.vmap(system.shuffled, (None, 0))
    return jax.vmap(alike)(jax.random.split(key, len(pairs)), pairs)
