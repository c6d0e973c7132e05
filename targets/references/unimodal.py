"""References for smooth densities with one mode: HMC, checked by annealing from a normal fit.

Annealing from the fit gives an unbiased estimate of Z, and annealing back from the HMC draws one
of 1/Z. Where they err, their logs tend to err on opposite sides (Grosse et al. 2015), so their
agreement is a strong check.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.problem import DensityProblem, Law
from dsbbench.core.randomness import key_for, numpy_rng
from dsbbench.core.reference import EXACT_DRAWS
from dsbbench.core.weights import normalised
from dsbbench.models.target import Target

from .agreement import (
    CHAINS,
    Estimate,
    Mixing,
    draws_per_chain,
    log_mean_and_error,
    store_if_agreed,
)
from .moves import covariance_root, log_ratio, move

Change = Callable[[Array], tuple[Array, Array]]

_FEWEST_STEPS, _MOST_STEPS = 16, 4096


@dataclass(frozen=True)
class Pace:
    """How the chains move.

    Attributes:
        leaps: the leapfrog steps of a move; many, where no linear map evens out the scales.
        bend: annealing has β = t^bend at evenly spaced t; above 1, where the fit meets hard walls.
    """

    leaps: int | None = None
    bend: int = 1


def write_unimodal(
    target: Target,
    path: Path,
    effort: float,
    *,
    observation: int | None = None,
    change: Change | None = None,
    fit: tuple[np.ndarray, np.ndarray] | None = None,
    draws: int = EXACT_DRAWS,
    thinning: int = 2,
    precision: float = 0.003,
    pace: Pace | None = None,
) -> None:
    """Compute and store the reference. JAX must be in float64.

    Args:
        change: maps coordinates that are easier to sample to the target's unconstrained ones, and
            gives its log Jacobian.
        fit: a mean and a covariance in those easier coordinates. Pilot chains find them otherwise.
        thinning: the moves between draws on the first try.
        precision: the standard error that each direction's log Z aims at, at an effort of 1.
    """
    problem = target.problem("density", observation)
    assert isinstance(problem, DensityProblem)
    numbered = () if observation is None else (observation,)
    sampler = _Sampler(
        problem, change, pace or Pace(), key_for("reference", target.name, *numbered)
    )
    if fit is None:
        sampler.find_fit()
    else:
        sampler.use_fit(fit[0], np.linalg.cholesky(fit[1]))
        sampler.leave_fit(16 * thinning)
    length = draws_per_chain(draws, effort)
    sampler.chains(1, 40, tuning=True)
    while not (mixing := Mixing.of(chains := sampler.chains(length, thinning))).good:
        thinning = mixing.next_thinning(thinning, max(32, round(128 * effort)), "HMC")

    # Both directions' errors fall as 1 / √(runs × steps); a short pilot gives the factor.
    variance = _FEWEST_STEPS * sampler.forward(1, _FEWEST_STEPS)[1].var()
    work = effort / precision**2
    batches = int(np.clip(0.25 * work / CHAINS, 2, length))
    steps = variance * max(work / (batches * CHAINS), 2)
    steps = math.ceil(np.clip(np.nan_to_num(steps, nan=np.inf), _FEWEST_STEPS, _MOST_STEPS))
    ends, forward = sampler.forward(batches, steps)
    backward = sampler.anneal(chains[:, :: length // batches][:, :batches], 1, 0, steps)[1]
    inverse, inverse_se = log_mean_and_error(backward)

    runs = {"runs": forward.size, "steps": steps}
    upper = mixing.diagnostics(thinning) | runs | _bound("upper", -backward)
    hmc = Estimate("HMC", sampler.restore(chains), None, -inverse, inverse_se, upper)
    lower = runs | _bound("lower", forward)
    ais = Estimate("AIS", sampler.restore(ends), forward, *log_mean_and_error(forward), lower)
    store_if_agreed(path, target.support, hmc, ais, draws, compact=True)


def _bound(side: str, log_weights: np.ndarray) -> dict[str, float]:
    """By Jensen's inequality, a mean log weight bounds log Z however poor the annealing."""
    means = log_weights.mean(axis=1)
    return {side: means.mean(), f"{side}_se": means.std(ddof=1) / math.sqrt(len(means))}


class _Whitened(eqx.Module):
    """log γ in the coordinates u in which the normal fit is N(0, I)."""

    log_density: Callable[[Array], Array]
    change: Change | None
    mean: Array
    root: Array

    def place(self, u: Array) -> tuple[Array, Array]:
        v, log_volume = self.mean + self.root @ u, jnp.sum(jnp.log(jnp.diag(self.root)))
        z, log_jacobian = (v, 0.0) if self.change is None else self.change(v)
        return z, log_volume + log_jacobian

    def __call__(self, u: Array) -> Array:
        z, log_jacobian = self.place(u)
        return self.log_density(z) + log_jacobian


class _Sampler:
    """CHAINS chains in whitened coordinates. Arrays of points are chains × draws × coordinates."""

    def __init__(
        self, problem: DensityProblem, change: Change | None, pace: Pace, key: Array
    ) -> None:
        self._target, self._change, self._pace, self._rng = problem, change, pace, numpy_rng(key)
        self._problem = replace(problem, initial=Law.normal(problem.dim))
        self._log_step = np.array(-1.0)
        self.use_fit(np.zeros(problem.dim), np.eye(problem.dim))

    def use_fit(self, mean: np.ndarray, root: np.ndarray) -> None:
        self._fit = _Whitened(
            self._target.log_density, self._change, jnp.asarray(mean), jnp.asarray(root)
        )
        self._problem = replace(self._problem, log_density=self._fit)
        self._points = self._rng.standard_normal((CHAINS, len(mean)))

    def leave_fit(self, steps: int) -> None:
        """Anneal the chains to the target, and resample: one that is in a wall would never move."""
        ends, log_weights = self._run(self._points, 0, 1, steps, True)
        self._points = self._rng.choice(ends, CHAINS, p=normalised(log_weights))

    def find_fit(self) -> None:
        dim = self._target.dim
        for length in (16, 16, 16, 32, 32, 64, 256):
            self.chains(1, 40, tuning=True)
            rows = self.chains(max(length, dim // 4), 2).reshape(-1, dim)
            mean, root = np.asarray(self._fit.mean), np.asarray(self._fit.root)
            self.use_fit(mean + root @ rows.mean(axis=0), root @ covariance_root(rows))

    def chains(self, length: int, thinning: int, *, tuning: bool = False) -> np.ndarray:
        kept = []
        for _ in range(length):
            self._points = self._run(self._points, 1, 1, thinning, tuning)[0]
            kept.append(self._points)
        return np.stack(kept, axis=1)

    def forward(self, batches: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        starts = self._rng.standard_normal((CHAINS, batches, self._target.dim))
        return self.anneal(starts, 0, 1, steps)

    def anneal(
        self, starts: np.ndarray, first: float, last: float, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends and the log weights of runs from β = ``first`` to ``last``."""
        runs = [self._run(batch, first, last, steps, False) for batch in starts.swapaxes(0, 1)]
        ends, log_weights = zip(*runs, strict=True)
        return np.stack(ends, axis=1), np.stack(log_weights, axis=1)

    def restore(self, points: np.ndarray) -> np.ndarray:
        """Back to the target's unconstrained coordinates."""
        return np.asarray(jax.vmap(jax.vmap(self._fit.place))(jnp.asarray(points))[0])

    def _run(
        self, points: np.ndarray, first: float, last: float, steps: int, tuning: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        seed, plan = self._rng.integers(2**62, size=()), np.array([first, last, tuning], float)
        state = jax.device_put((seed, points, self._log_step, plan, np.array(steps)))
        points, log_weights, self._log_step = jax.device_get(
            _anneal(self._problem, self._pace, *state)
        )
        return points, log_weights


@compiled
def _anneal(
    problem: DensityProblem,
    pace: Pace,
    seed: Array,
    points: Array,
    log_step: Array,
    plan: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    first, last, gain = plan

    def beta(i: Array) -> Array:
        return (first + (last - first) * i / steps) ** pace.bend

    def once(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, log_weights, log_step = state
        log_weights += (beta(i + 1) - beta(i)) * jax.vmap(lambda u: log_ratio(problem, u))(points)
        key = jax.random.fold_in(jax.random.key(seed), i)
        points, excess = move(
            problem, True, key, points, beta(i + 1), jnp.exp(log_step), leaps=pace.leaps
        )
        return points, log_weights, log_step + gain * excess

    return jax.lax.fori_loop(0, steps, once, (points, jnp.zeros(CHAINS), log_step))
