"""The laws q^(1−β) γ^β between a start q and the target γ, and Metropolis moves on them.

A particle carries its values and slopes under both ends, so a change of β costs no evaluation.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, random_walk
from jax import Array

from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key
from dsbbench.tempering.starts import finite_slope, times
from dsbbench.variational.gaussians import Gaussian, Mixture
from dsbbench.variational.precondition import initial_gaussian

# The initial law keeps this share of a fitted start, to reach what the fit has missed.
DEFENSIVE_SHARE = 0.1
# The quantiles of a step's factor. A few moves take far shorter steps, which suit the narrow parts
# of a funnel.
_JITTER_LEVELS, _JITTERS = (0, 0.08, 0.16, 1), (0.01, 0.15, 0.6, 1.3)


class Particles(NamedTuple):
    """Points with log q and log γ/q, and the slopes of these two if moves use them."""

    points: Any
    log_start: Any
    log_ratio: Any
    start_slope: Any = None
    ratio_slope: Any = None

    def take(self, rows: Any) -> "Particles":
        return jax.tree.map(lambda field: field[rows], self)

    def log_density(self, beta: Any, floor: Any) -> Array:
        return jnp.where(self.log_ratio > floor, self.log_start + beta * self.log_ratio, -jnp.inf)


class Tuning(NamedTuple):
    """A move's settings. A unit step in its coordinates is ``factor @ (spread * step)``."""

    factor: Any
    spread: Any
    step_size: Any
    leapfrogs: Any


class Bridge(eqx.Module):
    """The start is the initial law where ``fit`` is None. Moves are HMC given ``gradient``.

    Attributes:
        pile_floor: γ counts as zero at a rounded draw whose log γ/q is below this.
        wide: whether one call takes a whole population, and not a block of it.
    """

    problem: DensityProblem
    fit: Mixture | None
    gradient: bool
    pile_floor: Any = -np.inf
    unimodal: bool = False
    wide: bool = False

    @property
    def has_piles(self) -> bool:
        """Whether rounding piles up some of the initial law's draws."""
        return bool(np.isfinite(self.problem.initial.exact_range).any())

    @property
    def components(self) -> int:
        """Those of the fit: none, if the start is the initial law. Not for use under ``jit``."""
        return 0 if self.fit is None else self.fit.size

    @property
    def acceptance(self) -> float:
        """The rate that the step size is tuned to."""
        return 0.7 if self.gradient else 0.3

    def frame(self) -> Gaussian:
        """The start's moments. Not for use under ``jit``."""
        return initial_gaussian(self.problem) if self.fit is None else self.fit.moments()

    def leapfrogs(self, step_size: float) -> int:
        """Steps for a quarter turn of a standard Gaussian, with a cap for targets unlike one."""
        most = 6 * self.problem.dim**0.25 if self.gradient else 1
        return int(np.clip(np.ceil(1.6 / step_size), 1, most))

    def draw(self, key: Array, n: int) -> Particles:
        """``n`` particles of the start, for ``n`` evaluations."""
        points = self.problem.initial.sample(key, n)
        if self.fit is not None:
            # The initial law may be a user's, and some of JAX's samplers refuse a fast key.
            fit_key, choice_key = jax.random.split(fast_key(key))
            defensive = jax.random.bernoulli(choice_key, DEFENSIVE_SHARE, (n, 1))
            points = jnp.where(defensive, points, self.fit.sample(fit_key, n))
        return jax.vmap(self.locate)(points)

    def log_start(self, point: Array) -> Array:
        initial = self.problem.initial.log_prob(finite_slope(point))
        if self.fit is None:
            return initial
        fitted = jnp.log1p(-DEFENSIVE_SHARE) + self.fit.log_prob(point)
        initial = jnp.where(jnp.isnan(initial), -jnp.inf, initial)
        return jnp.logaddexp(fitted, jnp.log(DEFENSIVE_SHARE) + initial)

    def locate(self, point: Array) -> Particles:
        """The particle at one point, for one evaluation."""
        slopes: tuple[Array, ...] = ()
        if self.gradient:
            start, start_slope = jax.value_and_grad(self.log_start)(point)
            target, slope = jax.value_and_grad(lambda x: self.problem.log_density(finite_slope(x)))(
                point
            )
            slopes = (start_slope, slope - start_slope)
        else:
            start, target = self.log_start(point), self.problem.log_density(point)
        ratio = target - start
        counts = jnp.isfinite(ratio) & (jnp.all(self._is_exact(point)) | (ratio > self.pile_floor))
        ratio = jnp.where(counts, ratio, -jnp.inf)
        return Particles(point, start, ratio, *slopes)

    def move(
        self, key: Array, particle: Particles, beta: Array, floor: Any, tuning: Tuning
    ) -> tuple[Particles, Array]:
        """One particle's move within log γ/q > ``floor``, and its chance of acceptance.

        It costs ``tuning.leapfrogs`` evaluations.
        """
        key, jitter_key = jax.random.split(key)
        jitter = _jitter(jax.random.uniform(jitter_key))
        spread = tuning.spread * tuning.step_size * jitter
        free = self._is_exact(particle.points)

        def height(at: Particles) -> Array:
            crossed = jnp.any(self._is_exact(at.points) != free)
            return jnp.where(crossed, -jnp.inf, at.log_density(beta, floor))

        def advance(point: Array, momentum: Array) -> Particles:
            return self.locate(point + free * times(tuning.factor, spread * momentum))

        if not self.gradient:

            def propose(key: Array, now: Particles) -> Particles:
                return advance(now.points, jax.random.normal(key, now.points.shape))

            state = random_walk.RWState(particle, height(particle))
            state, info = random_walk.build_rmh()(key, state, height, propose)
            return state.position, info.acceptance_rate

        def kick(at: Particles) -> Array:
            return spread * times(tuning.factor.T, free * (at.start_slope + beta * at.ratio_slope))

        def inner_step(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            new = advance(*now)
            return new.points, now[1] + kick(new)

        # One step to BlackJAX, so that the compiler drops the values that only the end needs.
        # BlackJAX passes the gradient's slot on unread, so it holds the particle.
        def trajectory(state: Any, _: Any) -> Any:
            start = state.position, state.momentum + kick(state.logdensity_grad) / 2
            point, momentum = jax.lax.fori_loop(1, tuning.leapfrogs, inner_step, start)
            end = advance(point, momentum)
            return type(state)(end.points, momentum + kick(end) / 2, height(end), end)

        state = hmc.HMCState(particle.points, height(particle), particle)
        kernel = hmc.build_kernel(integrator=lambda *_: trajectory)
        state, info = kernel(key, state, None, 1.0, jnp.ones_like(spread), 1)
        return state.logdensity_grad, info.acceptance_rate

    def _is_exact(self, point: Array) -> Any:
        """Which coordinates lie where the initial law's draws follow its density.

        A pile of rounded draws stands for all the mass beyond it. If they could move, that mass
        would leak into the rest of the law and inflate Z. So they stay, and no move joins them.
        """
        if not self.has_piles:
            return True
        least, most = self.problem.initial.exact_range
        return (point >= least) & (point <= most)


def _jitter(level: Array) -> Array:
    """Linear interpolation as a sum of ramps, since ``jnp.interp`` is slow to compile."""
    pieces = zip(pairwise(_JITTER_LEVELS), pairwise(_JITTERS), strict=True)
    ramps = (
        (top - foot) * jnp.clip((level - start) / (end - start), 0, 1)
        for (start, end), (foot, top) in pieces
    )
    return sum(ramps, jnp.asarray(_JITTERS[0]))
