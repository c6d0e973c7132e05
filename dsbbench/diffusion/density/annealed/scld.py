"""Sequential controlled Langevin diffusions (Chen et al. 2025, arXiv 2412.07081)."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, numpy_rng, step_key
from dsbbench.diffusion import sde
from dsbbench.diffusion.density.annealed import defaults, langevin, losses, replay
from dsbbench.diffusion.density.annealed.annealed_sampler import AnnealedSampler, Shape
from dsbbench.diffusion.density.annealed.langevin import Annealing, Knot, Piece, take
from dsbbench.diffusion.density.annealed.start import Component, Walkers, drawn
from dsbbench.diffusion.density.correction import checked_paths
from dsbbench.diffusion.density.model import State
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.tempering.pool import Pool
from dsbbench.tempering.tempered_laws import Particles, Tuning

_LEAST_ESS = 0.5
_ACCEPTANCE = 0.7
_UNEVEN_NATS = 1.0


class Moves(NamedTuple):
    """The HMC move after each piece: its step, in widths, and its count of leapfrogs."""

    step_sizes: Any
    leapfrogs: Any


class SCLD(AnnealedSampler):
    """CMCD cut into pieces, with resampling and an HMC move between them; its Z is unbiased.

    Chen et al. (2025). It is trained by the variance of each piece's log weights, from a buffer.
    Everything is then frozen, and new populations give the answer. Their one adaptive choice is to
    resample when the ESS falls below a half, which keeps every expected weight as it was.

    Beyond the departures of ``cmcd``: the step sizes are learned, by the reverse KL, and the moves
    are tuned by their acceptance, where the authors fix both beforehand. The buffer is drawn from
    evenly and not by weight. The loss damps outliers and stresses the hardest pieces. Resampling
    is systematic, and the authors' threshold is 0.3.
    """

    family = "hybrid"

    pieces: Annotated[
        int | None,
        Option("Pieces of a path; auto follows the start and the budget.", at_least=1, at_most=512),
    ] = None
    steps: Annotated[int, Option("Langevin steps in each piece.", at_least=1, at_most=128)] = 4
    leapfrogs: Annotated[
        int | None,
        Option("Steps of each HMC move; auto follows the dimension.", at_least=1, at_most=1000),
    ] = None

    def shapes(self, dim: int) -> list[Shape]:
        cost = self.steps + (self.leapfrogs or defaults.leapfrogs(dim))
        counts = [self.pieces] if self.pieces else defaults.PIECES
        return [Shape(count, self.steps, 1 + count * cost) for count in counts]

    def fewest_paths(self, samples: int) -> int:
        return defaults.FEWEST_PARTICLES

    def groups(self, paths: int, dim: int) -> tuple[int, int]:
        size = defaults.population(paths, dim)
        return paths // size, size

    def training_batch(self, steps: int) -> int:
        return self.batch or defaults.TRAINING_POPULATION

    def fit(self, problem: DensityProblem, run: Run) -> State:
        state, lessons = self.plan(problem, run)
        annealing = self.annealing(problem, state)
        step_sizes = as_float(np.full(annealing.pieces, defaults.leapfrog_size(problem.dim)))
        leapfrogs = np.asarray(self.leapfrogs or defaults.leapfrogs(problem.dim), np.int32)
        untrained = state["params"], Moves(step_sizes, leapfrogs)
        params, moves = replay.train(
            collect, losses.log_variance, annealing, untrained, run.next_key(), lessons
        )
        return state | {"params": params, "moves": tuple(moves)}

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """Independent populations, pooled by their weights. Z is the mean of their estimates."""
        frozen = self.annealing(problem, state), state["params"], Moves(*state["moves"])
        size = state["group"]
        count, source = self.drawn_groups(
            run, state, lambda key, paths: draw(*frozen, key, size, paths // size)
        )
        pool, log_sums = Pool(run.samples, numpy_rng(run.next_key())), []
        for populations in source.take(count):
            x, log_weights = checked_paths(*populations)
            pool.add(x, log_weights)
            log_sums.extend(np.logaddexp.reduce(log_weights.reshape(-1, size), axis=1))
        particles = count * size
        if pool.log_sum == -np.inf:
            raise nowhere_finite(particles)
        if max(log_sums) - np.median(log_sums) > _UNEVEN_NATS:
            run.note("log_z is unreliable: independent populations disagree on it")
        return pool.answer(run, log_z=float(pool.log_sum - np.log(particles)), elbo=None)


def sweep(
    annealing: Annealing, params: Params, moves: Moves, key: Array, size: int
) -> tuple[Walkers, Array, Piece, Array]:
    """A population's last walkers and log weights, its pieces, and each move's acceptance."""
    start_key, key = jax.random.split(fast_key(key))

    # A log weight is ``rest`` plus the walker's log density. They are kept apart, or a brief visit
    # to a very low density would round the weight away.
    def piece(carry: tuple[Walkers, Array], inputs: tuple[Array, Knot, Array]) -> Any:
        (walkers, rest), (index, times, step_size) = carry, inputs
        walk_key, resampling_key, move_key = jax.random.split(step_key(key, index), 3)
        walkers, log_ratio, stored = langevin.walk(annealing, params, times, walkers, walk_key)
        rest, beta = rest + log_ratio, times.beta[-1]
        heights = walkers.log_density(beta)
        rows, change = resampled(rest + heights, index < annealing.pieces - 1, resampling_key)
        tuning = Tuning(jnp.ones(1), times.width[-1], step_size, moves.leapfrogs)
        walkers, acceptance = moved(annealing, take(walkers, rows), beta, tuning, move_key)
        rest = rest[rows] + change + (heights[rows] - walkers.log_density(beta))
        return (walkers, rest), (stored, acceptance)

    first = drawn(annealing.problem, annealing.start, start_key, size)
    inputs = jnp.arange(annealing.pieces), langevin.knots(annealing, params), moves.step_sizes
    (last, rest), (pieces, acceptance) = jax.lax.scan(piece, (first, -first.log_density(0)), inputs)
    return last, rest + last.log_target(), pieces, acceptance


def resampled(log_weights: Array, allowed: Array, key: Array) -> tuple[Array, Array]:
    """The rows that go on and the change in their log weights that keeps the mean weight."""
    size, weights = len(log_weights), jax.nn.softmax(log_weights)
    due = allowed & (1 / jnp.sum(weights**2) < _LEAST_ESS * size)
    edges = jnp.cumsum(weights)
    positions = (jax.random.uniform(key) + jnp.arange(size)) / size * edges[-1]
    rows = jnp.searchsorted(edges[:-1], positions, side="right")
    level = jax.nn.logsumexp(log_weights) - np.log(size)
    return jnp.where(due, rows, jnp.arange(size)), jnp.where(due, level - log_weights[rows], 0)


def moved(
    annealing: Annealing, walkers: Walkers, beta: Array, tuning: Tuning, key: Array
) -> tuple[Walkers, Array]:
    """One HMC move of each walker where γ is positive, and their mean chance of acceptance."""

    def one(at: Walkers, key: Array) -> tuple[Walkers, Array]:
        bridge = Component(annealing.problem, annealing.start, True, chosen=at.chosen)
        particle = Particles(at.z, sde.log_normal(at.z), at.log_phi, -at.z, at.slope)
        new, chance = bridge.move(key, particle, beta, -jnp.inf, tuning)
        after = at._replace(z=new.points, log_phi=new.log_ratio, slope=new.ratio_slope)
        kept = jax.tree.map(lambda a, b: jnp.where(at.inside, a, b), after, at)
        return kept, jnp.where(at.inside, chance, _ACCEPTANCE)

    walkers, chances = jax.vmap(one)(walkers, jax.random.split(key, len(walkers.z)))
    return walkers, chances.mean()


def collect(
    annealing: Annealing, params: Params, moves: Moves, key: Array, size: int
) -> tuple[Piece, Moves]:
    """A population to train on, and the moves as its acceptance tunes them."""
    *_, pieces, acceptance = sweep(annealing, params, moves, key, size)
    step_sizes = jnp.minimum(moves.step_sizes * jnp.exp(acceptance - _ACCEPTANCE), 1.0)
    return pieces, moves._replace(step_sizes=step_sizes)


@compiled
def draw(
    annealing: Annealing, params: Params, moves: Moves, key: Array, size: int, count: int = 1
) -> tuple[Array, Array]:
    """``count`` populations in the target's coordinates. Each one's mean weight has mean Z."""

    def population(key: Array) -> tuple[Array, Array]:
        last, log_weights, *_ = sweep(annealing, params, moves, key, size)
        return annealing.start.carrier(last.chosen)(last.z), log_weights

    if count == 1:
        return population(key)
    x, log_weights = jax.vmap(population)(jax.random.split(key, count))
    return x.reshape(count * size, -1), log_weights.ravel()
