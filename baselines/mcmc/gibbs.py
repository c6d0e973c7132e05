"""Metropolis-within-Gibbs, with jumps between the modes of each coordinate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from dsbbench.core.compilation import unfused
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.variational.gaussians import Gaussian, Mixture

from . import defaults
from .chain_method import ChainMethod
from .chain_runner import Chains, Frames, Kernel, Point, Setting, Step

_WINDOWS = (0.15, 0.2, 0.25, 0.4)
_BINS = 32
# The share of jumps that are Cauchy draws, which find the modes that the histogram lacks.
_WIDE_SHARE = 0.15
# Jumps that are accepted this often are as useful as walks. Neither kind is ever given up.
_FAIR_JUMP_RATE, _LEAST_SHARE = 0.15, 0.1
_LEAST_SWEEPS = 20


class _Tuner(NamedTuple):
    """For each coordinate, the log of the walk's step and the rate at which jumps are accepted."""

    log_steps: Array
    jump_rates: Array
    sweeps: Any


class Sweeps(Kernel):
    """A transition offers each coordinate in turn a jump or a step of a random walk.

    Attributes:
        frame: the coordinates are those in which this Gaussian is standard.
        edges: each coordinate's histogram, as the edges of bins of equal mass.
    """

    frame: Gaussian
    edges: Any

    @property
    def least_cost(self) -> int:
        return len(self.edges)

    def untuned(self, chains: int) -> np.ndarray:
        return np.log(np.full((2, len(self.edges)), [[1.0], [_FAIR_JUMP_RATE]]))

    def init(self, key: Array, frames: Frames, logs: Array) -> tuple[Point, _Tuner]:
        origins = jnp.zeros_like(frames.anchors)
        state = Point(origins, _heights(frames, origins), origins[:, :0])
        return state, _Tuner(logs[0], jnp.exp(logs[1]), jnp.array(0))

    def step(
        self, key: Array, frames: Frames, state: Point, tuner: _Tuner, setting: Setting
    ) -> tuple[Step, _Tuner]:
        # A coordinate keeps its value until its turn, so all proposals can be made beforehand.
        shape, offsets = state.position.shape, self.frame.to_whitened(frames.anchors)
        flat = unfused(lambda key: jax.random.uniform(key, (3 * state.position.size,)), key)
        kind, level, chance = flat.reshape(3, *shape) + jnp.finfo(flat.dtype).eps / 2
        share = tuner.jump_rates / (tuner.jump_rates + _FAIR_JUMP_RATE)
        share = share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        jumps, wide = kind < share, kind < _WIDE_SHARE * share
        landing = jnp.where(wide, jnp.tan(jnp.pi * (level - 0.5)), self._quantile(level))
        hastings = self._log_jump(state.position + offsets) - self._log_jump(landing)
        # Steps vary in length, since the width of a conditional law depends on where the rest are.
        steps = jnp.exp(tuner.log_steps + 2 * (kind - share) / (1 - share) - 1)
        walked = state.position + steps * jax.scipy.special.logit(level)
        proposals = jnp.where(jumps, landing - offsets, walked)
        hurdles = jnp.log(chance) - jnp.where(jumps, hastings, 0)

        def offer(now: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[Any, Array]:
            (position, height), (index, hurdle) = now, turn
            tried = jnp.where(jnp.arange(shape[1]) == index, proposals, position)
            new = _heights(frames, tried)
            taken = new - height > hurdle
            return (
                jnp.where(taken[:, None], tried, position),
                jnp.where(taken, new, height),
            ), taken

        turns = jnp.arange(shape[1]), hurdles.T
        (position, height), taken = jax.lax.scan(offer, state[:2], turns)

        def mean_excess(among: Array, rate: Array) -> Array:
            return jnp.sum(among * (taken.T - rate), axis=0) / jnp.maximum(among.sum(axis=0), 1)

        tuner = _Tuner(
            tuner.log_steps + 3 * mean_excess(~jumps, setting.aim) / jnp.sqrt(tuner.sweeps + 1),
            tuner.jump_rates + mean_excess(jumps, tuner.jump_rates) / (tuner.sweeps / 4 + 2),
            tuner.sweeps + 1,
        )
        return Step(Point(position, height, state.logdensity_grad), shape[1]), tuner

    def tuned(self, tuner: _Tuner) -> Array:
        return jnp.stack([tuner.log_steps, jnp.log(tuner.jump_rates)])

    def _bin(self, index: Array) -> tuple[Array, Array]:
        """The lower edge and the width of one bin for each chain and coordinate."""
        cells = jnp.arange(len(self.edges)) * (_BINS + 1) + index
        low, high = (jnp.take(self.edges.ravel(), cells + n, mode="clip") for n in (0, 1))
        return low, high - low

    def _quantile(self, level: Array) -> Array:
        index = (level * _BINS).astype(int).clip(0, _BINS - 1)
        low, width = self._bin(index)
        return low + (level * _BINS - index) * width

    def _log_jump(self, values: Array) -> Array:
        width = self._bin(jnp.sum(values[..., None] >= self.edges[:, 1:-1], axis=-1))[1]
        inside = (values >= self.edges[:, 0]) & (values <= self.edges[:, -1])
        cauchy = 1 / (jnp.pi * (1 + values**2))
        return jnp.log((1 - _WIDE_SHARE) * inside / (_BINS * width) + _WIDE_SHARE * cauchy)


class Gibbs(ChainMethod):
    """Metropolis-within-Gibbs that jumps between each coordinate's modes; needs no gradient.

    A coordinate either takes a step of a random walk, or jumps to an independent draw from a
    histogram of where the chains were in warm-up. Each coordinate tunes its step, and its share of
    jumps. With a fit, the coordinates are those that whiten it. Each offer is one evaluation.
    """

    def __post_init__(self) -> None:
        if self.precondition != "none":
            object.__setattr__(self, "needs", ("gradient",))

    def affordable_chains(self, budget: int, dim: int) -> int:
        return defaults.pooled_chains(budget, dim)

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        sweeps = _LEAST_SWEEPS * (self.chains or self.affordable_chains(0, problem.dim))
        return max(super().minimum_budget(problem, samples), sweeps * problem.dim)

    def warmed(
        self, problem: DensityProblem, run: Run, fit: Mixture | None, starts: np.ndarray
    ) -> tuple[Chains, dict[str, Any]]:
        initial = problem.initial
        frame = Gaussian.of(initial.location, initial.scale) if fit is None else fit.moments()
        edges = np.tile(2 * ndtri((np.arange(_BINS + 1) + 0.5) / (_BINS + 1)), (problem.dim, 1))
        kernel = Sweeps(frame, edges)
        chains = Chains(kernel, starts, kernel.untuned(len(starts)), Setting(frame.scale, 0.44))
        warm_up = defaults.warm_up(run.remaining, len(starts), problem.dim)
        for share in _WINDOWS:
            stretches = chains.run(problem, run, int(share * warm_up), adapt=True)
            gaps = np.concatenate([each.points for each in stretches]) - frame.mean
            if len(gaps) >= _BINS:
                white = gaps * frame.inverse if frame.inverse.ndim == 1 else gaps @ frame.inverse.T
                chains.kernel = Sweeps(frame, _histogram(white.astype(float)))
        return chains, {}


def _heights(frames: Frames, positions: Array) -> Array:
    return frames.each(lambda log_density, position: log_density(position), positions)


def _histogram(values: np.ndarray) -> np.ndarray:
    """Rejections repeat values, so each bin is widened to what floating point can resolve."""
    edges = np.quantile(values, np.linspace(0, 1, _BINS + 1), axis=0).T
    least = 0.01 * np.median(np.diff(edges), axis=1) + 1e-5 * np.abs(edges).max(axis=1) + 1e-12
    return edges + least[:, None] * (np.arange(_BINS + 1) - _BINS / 2)
