"""Non-reversible parallel tempering, with a ladder that equalises the rejection of swaps."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, step_key
from dsbbench.tempering.population import probe
from dsbbench.tempering.reduction import evenly
from dsbbench.tempering.schedule import TemperedMethod, reach
from dsbbench.tempering.starts import power_of_two
from dsbbench.tempering.tempered_laws import Bridge, Particles, Tuning
from dsbbench.variational.gaussians import Gaussian

_ROWS = 128
_WARM_UP_SHARE = 0.3
_ROUNDS = np.array([1, 1, 2, 2, 4, 6, 8, 12]) / 36
_FEWEST_RUNGS, _MOST_RUNGS = 8, 128
_BROKEN, _FEWEST_OFFERS = 0.98, 20
_STRETCHES, _DOUBTFUL_ERROR = 4, 0.2


class Ladder(NamedTuple):
    """The rungs above β = 0, which needs no state: it is drawn afresh at every scan."""

    betas: Any
    particles: Particles
    spreads: Any
    step_sizes: Any


class Tally(NamedTuple):
    """Sums over scans, for each rung or for its pair with the rung below.

    Attributes:
        offers: the scans at which the pair could swap. A draw where γ is zero cannot.
    """

    offers: Any
    rejections: Any
    log_gains: Any
    shifts: Any
    squares: Any

    @property
    def rejection(self) -> np.ndarray:
        """Each pair's rate."""
        return self.rejections / np.maximum(self.offers, 1)


class ParallelTempering(TemperedMethod):
    """Non-reversible parallel tempering with an adaptive ladder and HMC moves; estimates log Z.

    Syed et al. (2022): even and odd pairs swap in turn, and rounds of warm-up space the ladder
    so that all pairs reject equally. Log Z is the stepping-stone estimate of Xie et al. (2011).
    """

    family = "mcmc"

    rungs: Annotated[
        int | None,
        Option(
            "Temperatures above 0; auto grows from 8 until about half of the swaps succeed.",
            at_least=1,
            at_most=1024,
        ),
    ] = None

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return max(super().minimum_budget(problem, samples), 50 * (self.rungs or 0))

    def fit(self, problem: DensityProblem, run: Run) -> tuple[Bridge, Ladder]:
        bridge = self.bridge(problem, run)
        ladder = _first_ladder(bridge, run, self.rungs or _FEWEST_RUNGS)
        warm_up = _WARM_UP_SHARE * run.remaining
        most = power_of_two(run.remaining / 4000, _FEWEST_RUNGS, _MOST_RUNGS)
        for number, share in enumerate(_ROUNDS, 1):
            evaluations = int(share * warm_up)
            ladder, tally, _, scans, _ = _run(bridge, run, ladder, evaluations, _ROWS, True)
            if scans >= 8 and number < len(_ROUNDS):
                rungs = len(ladder.betas)
                crowded = tally.rejection.mean() > 1 / 2 and number > 2
                grow = self.rungs is None and rungs < most and crowded
                ladder = _retuned(ladder, tally, scans, 2 * rungs if grow else rungs)
        return bridge, ladder

    def sample(self, problem: DensityProblem, run: Run, state: tuple[Bridge, Ladder]) -> Result:
        bridge, ladder = state
        rows = max(run.samples, 8 * _ROWS)
        ladder, tally, kept, scans, error = _run(bridge, run, ladder, run.remaining, rows, False)
        rejection = tally.rejection
        settings = {"components": bridge.components, "rungs": len(rejection)}
        run.record(settings=settings, scans=scans, barrier=rejection.sum())
        log_z: float | None = float(np.sum(tally.log_gains - np.log(scans)))
        if tally.offers[0] < min(_FEWEST_OFFERS, scans / 2):
            run.note("too few draws of the start had a positive density, so there is no log Z")
            log_z = None
        elif rejection.max() > _BROKEN or not np.isfinite(tally.log_gains).all():
            run.note("two neighbouring rungs hardly ever swap, so there is no log Z")
            log_z = None
        elif error > _DOUBTFUL_ERROR:
            run.note(f"log Z is unreliable: parts of the run put its error at {error:.2g} or more")
        trace = evenly(kept, min(len(kept), run.samples))[None]
        return Result(evenly(kept, run.samples), log_z=log_z, trace=trace)


def _first_ladder(bridge: Bridge, run: Run, rungs: int) -> Ladder:
    dim, found = bridge.problem.dim, probe(bridge, run, 8 if run.remaining < 20_000 else 64)
    lowest = min(reach(found.log_ratio, np.zeros(len(found.points)), 1), 1 / rungs)
    best = np.argsort(found.log_ratio)[-rungs:]
    betas = np.geomspace(1, lowest, rungs)[::-1]
    steps = np.full(rungs, 0.5 * dim**-0.25)
    return Ladder(betas, found.take(evenly(best, rungs)), np.ones((rungs, dim)), steps)


def _retuned(ladder: Ladder, tally: Tally, scans: int, rungs: int) -> Ladder:
    """New rungs at equal steps of the summed rejection, each set up like the nearest old one."""
    variances = np.maximum(tally.squares / scans - (tally.shifts / scans) ** 2, 0)
    trust = scans / (scans + 50)
    spreads = ladder.spreads ** (1 - trust) * np.where(
        variances > 0, np.sqrt(variances), ladder.spreads
    ) ** (trust)
    steps = ladder.step_sizes * np.exp(np.log(ladder.spreads / spreads).mean(axis=1))
    barrier = np.concatenate([[0], np.cumsum(tally.rejection + 0.01)])
    wanted = np.linspace(0, barrier[-1], rungs + 1)[1:]
    # Ladders are even near 0 and geometric above, and so is this scale.
    lowest = ladder.betas[0]
    heights = np.arcsinh(np.concatenate([[0], ladder.betas]) / lowest)
    betas = np.append(lowest * np.sinh(np.interp(wanted[:-1], barrier, heights)), 1)
    nearest = np.abs(wanted[:, None] - barrier[1:]).argmin(axis=1)
    return Ladder(betas, ladder.particles.take(nearest), spreads[nearest], steps[nearest])


def _run(
    bridge: Bridge, run: Run, ladder: Ladder, evaluations: int, rows: int, adapt: bool
) -> tuple[Ladder, Tally, np.ndarray, int, float]:
    """Scan for ``evaluations``, and keep up to ``rows`` evenly spaced states of the top rung.

    The last two results are the number of scans and the standard error of log Z.
    """
    rungs, frame = len(ladder.betas), bridge.frame()
    leapfrogs = bridge.leapfrogs(float(np.median(ladder.step_sizes)))
    leapfrogs = max(1, min(leapfrogs, evaluations // (30 * rungs)))
    cost = rungs * leapfrogs + 1
    scans = evaluations // cost
    run.charge(scans * cost)
    ends = np.rint(np.linspace(0, scans, max(1, min(rows, scans)) + 1)).astype(int)
    strides = np.pad(np.diff(ends), (0, -(len(ends) - 1) % _ROWS))
    centres = np.asarray(ladder.particles.points)
    tallies, kept, done = [], [], 0
    for part in strides.reshape(-1, _ROWS):
        inputs = (frame, ladder, centres, part, done % 2, leapfrogs, float(adapt))
        offsets = np.diff(ladder.betas, prepend=0).astype(float) * ladder.particles.log_ratio
        ladder, tally, points = jax.device_get(
            _scans(bridge, run.next_key(), *jax.tree.map(np.asarray, inputs))
        )
        done += int(part.sum())
        tallies.append(tally._replace(log_gains=tally.log_gains + offsets))
        kept.append(points[part > 0])
    offers, rejections, log_gains, shifts, squares = zip(*tallies, strict=True)
    tally = Tally(
        np.sum(offers, axis=0, dtype=float),
        np.sum(rejections, axis=0, dtype=float),
        logsumexp(np.array(log_gains, float), axis=0),
        np.sum(shifts, axis=0, dtype=float),
        np.sum(squares, axis=0, dtype=float),
    )
    error = _error_of_log_z(np.array(log_gains, float), strides.reshape(-1, _ROWS).sum(axis=1))
    return ladder, tally, np.concatenate(kept), scans, error


def _error_of_log_z(log_gains: np.ndarray, scans: np.ndarray) -> float:
    """By batch means over a few long stretches, given each block's sums and its scans.

    Good swap rates do not show that the ladder has settled: it may still be crossing a phase
    transition, or have paid one visit to a mode that the start misses.
    """
    if len(scans) < _STRETCHES or not np.isfinite(log_gains).all():
        return 0.0
    stretches = np.array_split(np.arange(len(scans)), _STRETCHES)
    log_zs = [np.sum(logsumexp(log_gains[x], axis=0) - np.log(scans[x].sum())) for x in stretches]
    return float(np.std(log_zs, ddof=1) / np.sqrt(_STRETCHES))


def _swapped(key: Array, chain: Particles, gaps: Array, parity: Array) -> tuple[Particles, Array]:
    """Offer a swap to every other pair. Also each pair's chance of rejection, or NaN."""
    log_odds = gaps * (chain.log_ratio[:-1] - chain.log_ratio[1:])
    chance = jnp.exp(jnp.minimum(log_odds, 0))
    swaps = (jax.random.uniform(key, gaps.shape) < chance) & (jnp.arange(len(gaps)) % 2 == parity)
    order = jnp.arange(len(gaps) + 1) + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
    # No spacing of the ladder helps a draw that is outside the support.
    return chain.take(order), jnp.where(jnp.isfinite(log_odds), 1 - chance, jnp.nan)


@compiled
def _scans(
    bridge: Bridge,
    key: Array,
    frame: Gaussian,
    ladder: Ladder,
    centres: Array,
    strides: Array,
    parity: Array,
    leapfrogs: Array,
    adapt: Array,
) -> tuple[Ladder, Tally, Array]:
    gaps = jnp.diff(ladder.betas, prepend=0)
    move_all = jax.vmap(bridge.move, (0, 0, 0, None, Tuning(None, 0, 0, None)))

    def scan(_: Array, carry: Any) -> Any:
        count, particles, steps, tally = carry
        # A user's initial law may need Threefry's keys.
        draw_key = jax.random.fold_in(key, count)
        keys = jax.random.split(step_key(fast_key(key), count), len(gaps) + 1)
        tuning = Tuning(frame.scale, ladder.spreads, steps, leapfrogs)
        particles, accepted = move_all(keys[1:], particles, ladder.betas, -jnp.inf, tuning)
        steps = steps * jnp.exp(adapt * (accepted - bridge.acceptance) * (count + 1) ** -0.5)
        chain = jax.tree.map(lambda *x: jnp.concatenate(x), bridge.draw(draw_key, 1), particles)
        # Measured from the rungs' first heights, or float32 would lose the small increments.
        gains = gaps * (chain.log_ratio[:-1] - ladder.particles.log_ratio)
        log_gains = jnp.logaddexp(tally.log_gains, gains)
        chain, rejection = _swapped(keys[0], chain, gaps, (count + parity) % 2)
        shift = frame._replace(mean=centres).to_whitened(particles.points)
        tally = Tally(
            tally.offers + ~jnp.isnan(rejection),
            tally.rejections + jnp.nan_to_num(rejection),
            log_gains,
            tally.shifts + shift,
            tally.squares + shift**2,
        )
        return count + 1, chain.take(slice(1, None)), steps, tally

    def row(carry: Any, stride: Array) -> Any:
        carry = jax.lax.fori_loop(0, stride, scan, carry)
        return carry, carry[1].points[-1]

    zeros = jnp.zeros_like(centres)
    none = jnp.zeros_like(gaps)
    empty = Tally(none, none, jnp.full_like(gaps, -jnp.inf), zeros, zeros)
    first = (0, ladder.particles, ladder.step_sizes, empty)
    (_, particles, steps, tally), points = jax.lax.scan(row, first, strides)
    return ladder._replace(particles=particles, step_sizes=steps), tally, points
