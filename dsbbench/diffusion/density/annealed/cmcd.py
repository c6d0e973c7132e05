"""Controlled Monte Carlo diffusions (Vargas et al. 2024, arXiv 2307.01050)."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import jax
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, numpy_rng
from dsbbench.diffusion.density.annealed import defaults, langevin, losses, replay
from dsbbench.diffusion.density.annealed.annealed_sampler import AnnealedSampler, Shape
from dsbbench.diffusion.density.annealed.langevin import Annealing, Piece, take
from dsbbench.diffusion.density.annealed.start import Walkers, drawn, located
from dsbbench.diffusion.density.model import DRAW_BATCH, State, by_batch, whole_batches
from dsbbench.diffusion.networks import Params
from dsbbench.tempering.pool import Pool, Truncate


class CMCD(AnnealedSampler):
    """Annealed Langevin steps with one learned drift in both directions; its Z is unbiased.

    Vargas et al. (2024). With no drift it is unadjusted annealed importance sampling. The drift,
    the step sizes and the temperatures are trained by the reverse KL between the two path laws.

    Departures: the gradient is taken by the log-derivative trick (Sanokowski et al. 2025, arXiv
    2506.10982), with discounting and replay, and not through the paths, which needs the target's
    Hessian. The start is the shared variational fit, and is not trained further. Each coordinate
    has its own step size, the noise is that of an exponential integrator, and both kernels use the
    step's middle temperature. The untrained drift is a third of the score of γ/q, and not zero.
    """

    family = "diffusion"

    steps: Annotated[
        int | None,
        Option("Steps of a path; auto follows the start and the budget.", at_least=1, at_most=1024),
    ] = None
    loss: Annotated[
        Literal["kl", "log-variance"],
        Option("log-variance bounds no divergence here, since both directions learn."),
    ] = "kl"
    weighted: Annotated[
        bool, Option("Correct the answer by importance weights, from all paths since training.")
    ] = False
    truncate: Truncate = True

    def shapes(self, dim: int) -> list[Shape]:
        counts = [self.steps] if self.steps else defaults.STEPS
        return [Shape(1, steps, steps + 1) for steps in counts]

    def fewest_paths(self, samples: int) -> int:
        return DRAW_BATCH if self.weighted else whole_batches(samples)

    def groups(self, paths: int, dim: int) -> tuple[int, int]:
        return paths // DRAW_BATCH, DRAW_BATCH

    def training_batch(self, steps: int) -> int:
        return self.batch or defaults.rows(steps)

    def fit(self, problem: DensityProblem, run: Run) -> State:
        state, lessons = self.plan(problem, run)
        annealing, untrained = self.annealing(problem, state), (state["params"], None)
        loss = losses.reverse_kl if self.loss == "kl" else losses.log_variance
        params, _ = replay.train(collect, loss, annealing, untrained, run.next_key(), lessons)
        return state | {"params": params}

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """The paths' ends as they are or, if weighted, as all the paths correct them."""
        frozen = self.annealing(problem, state), state["params"]
        count, source = self.drawn_groups(run, state, lambda *rest: draw(*frozen, *rest))
        with run.drawing():
            own = source.enough(count)
        rng = numpy_rng(run.next_key())
        pool = Pool(run.samples, rng, self.truncate) if self.weighted else None
        answer = source.answer(own, count, pool)
        if count * DRAW_BATCH >= run.samples:
            return answer
        run.note(f"the budget pays for only {count * DRAW_BATCH:,} paths, so rows repeat")
        return replace(answer, raw=None)

    def reverse_log_weights(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """By a path of the backward kernels from each row."""
        weigh = partial(_backwards, self.annealing(problem, state), state["params"])
        return by_batch(weigh, points, key)


def paths(
    annealing: Annealing, params: Params, key: Array, size: int
) -> tuple[Walkers, Array, Piece]:
    """The ends of ``size`` paths, their log weights, and their steps."""
    start_key, walk_key = jax.random.split(fast_key(key))
    first = drawn(annealing.problem, annealing.start, start_key, size)
    times = take(langevin.knots(annealing, params), 0)
    last, log_ratio, stored = langevin.walk(annealing, params, times, first, walk_key)
    return last, last.log_target() + log_ratio - first.log_density(0), stored


def collect(
    annealing: Annealing, params: Params, _: None, key: Array, size: int
) -> tuple[Piece, Any]:
    """Paths to train on, each as one piece. There is nothing to tune."""
    return take(paths(annealing, params, key, size)[2], np.newaxis), None


@compiled
def draw(annealing: Annealing, params: Params, key: Array, size: int) -> tuple[Array, Array]:
    """The paths' ends in the target's coordinates, with weights whose mean has expectation Z."""
    last, log_weights, _ = paths(annealing, params, key, size)
    return annealing.start.carrier(last.chosen)(last.z), log_weights


@compiled
def _backwards(annealing: Annealing, params: Params, x: Array, key: Array) -> Array:
    choice_key, walk_key = jax.random.split(fast_key(key))
    last = located(annealing.problem, annealing.start, *annealing.start.whitened(x, choice_key), 0)
    times = take(langevin.knots(annealing, params), 0)
    first, log_ratio, _ = langevin.walk(annealing, params, times, last, walk_key, back=True)
    return last.log_target() + log_ratio - first.log_density(0)
