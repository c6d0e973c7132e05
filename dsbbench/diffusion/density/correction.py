"""The correction: from batches of draws and importance weights to an answer and its log Z."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import log_softmax, softmax

from dsbbench.core.batching import spans
from dsbbench.core.compilation import compiled
from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Result, Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.weights import effective_size, log_mean
from dsbbench.diffusion.density.model import DRAW_BATCH, Model, State
from dsbbench.diffusion.density.options import PathOptions
from dsbbench.diffusion.networks import as_float
from dsbbench.tempering.pool import ROUGH_LOG_Z, Pool, standard_error_of_log_z

_MOST_WEIGHING_BATCHES = 20

Batch = tuple[np.ndarray, np.ndarray]
NewPool = Callable[[int, np.random.Generator], Pool]


@dataclass(frozen=True)
class Source:
    """A sampler's paths in whole batches, of which one call may make many. It charges the run.

    Attributes:
        draw: the ends and the log weights of a given number of paths.
        size: the paths in a batch.
        cost: the evaluations that one path takes.
        widest: the most batches in one call.
    """

    run: Run
    draw: Callable[[int], Any]
    size: int
    cost: int
    widest: int

    @property
    def affordable(self) -> int:
        """The batches that the rest of the budget pays for."""
        return self.run.remaining // (self.size * self.cost)

    def take(self, batches: int) -> Iterator[Batch]:
        return map(self._call, spans(batches, self.widest))

    def enough(self, most: int) -> list[Batch]:
        """Up to ``most`` batches, until they hold the draws. A path that ends at γ = 0 is none."""
        needed = min(-(-self.run.samples // self.size), most)
        first = spans(needed, min(needed, self.widest))
        taken, held = [], 0
        for span in itertools.chain(first, spans(most - needed, 1)):
            taken.append(self._call(span))
            held += int(np.sum(checked_paths(*taken[-1])[1] > -np.inf))
            if held >= self.run.samples:
                break
        return taken

    def answer(self, own: list[Batch], planned: int, pool: Pool | None) -> Result:
        """The summary of ``own``, and of as many more batches as make up the ``planned`` ones."""
        more = self.take(planned - sum(len(x) for x, _ in own) // self.size)
        return summarise(itertools.chain(own, more), planned * self.size, self.run, pool)

    def _call(self, span: int) -> Batch:
        batch = jax.device_get(self.draw(span * self.size))
        self.run.charge(span * self.size * self.cost)
        return batch


def answer(
    source: Source, extra: int, new_pool: NewPool | None, held: Batch | None = None
) -> Result:
    """The draws as they are or, given a pool, as all paths correct them; and their Z.

    ``extra`` paths follow the draws, as far as the budget goes. ``held`` ones join only the pool.
    """
    run, affordable = source.run, source.affordable
    needed = -(-run.samples // source.size)
    planned = max(min(needed + extra // source.size, affordable), needed)
    with run.drawing():
        own = source.enough(max(affordable, needed))
    pool = new_pool(run.samples, numpy_rng(run.next_key())) if new_pool else None
    if pool is not None and held is not None:
        pool.add(*held)
    return source.answer(own, planned, pool)


def plain_pool(weighted: bool, truncate: bool) -> NewPool | None:
    return partial(Pool, truncate=truncate) if weighted else None


def answer_of_paths(
    options: PathOptions, problem: DensityProblem, run: Run, state: State
) -> Result:
    if options.uses_flow:
        run.note("log_z is biased: it rests on the probability flow's numerical density")
    source, held = _paths(options, problem, run, state), state.get("held_paths")
    return answer(
        source, state["extra_paths"], plain_pool(options.weighted, options.truncate), held
    )


def with_components_weighed(
    options: PathOptions, problem: DensityProblem, run: Run, state: State
) -> State:
    """The trained state, with each component taken as often as the target's mass there asks.

    The fit weighs a component by its ELBO, which slights a mode that is far from Gaussian, and no
    drift can mend that. So up to half of the extra paths measure each component's mass.
    """
    size = int(np.isfinite(state["choice"]).sum())
    repeats = min(state["extra_paths"] // (2 * DRAW_BATCH * size), _MOST_WEIGHING_BATCHES)
    if size == 1 or repeats == 0:
        return state
    pool = Pool(run.samples, numpy_rng(run.next_key())) if options.weighted else None

    def log_weights_within(index: int) -> np.ndarray:
        only = as_float(np.where(np.arange(len(state["choice"])) == index, 0, -np.inf))
        source = _paths(options, problem, run, state | {"choice": only})
        batches = replace(source, widest=min(source.widest, repeats)).take(repeats)
        x, log_weights = map(np.concatenate, zip(*batches, strict=True))
        if pool is not None:
            pool.add(*checked_paths(x, log_weights))
        return log_weights

    choice = reweighed(state["choice"], [log_weights_within(index) for index in range(size)])
    extra_paths = state["extra_paths"] - size * repeats * DRAW_BATCH
    state = state | {"choice": as_float(choice), "extra_paths": extra_paths}
    if pool is not None:
        x, log_weights = pool.contents()
        state["held_paths"] = x, log_weights + _log_worth_of_held_paths(choice)
    return state


def _paths(options: PathOptions, problem: DensityProblem, run: Run, state: State) -> Source:
    model = Model.restored(problem, state, options.activation)

    def batch(paths: int) -> Any:
        return options.draw(replace(model, batch=paths), state, run.next_key())

    cost = len(model.chain.clock) + 1 if "score" in state["backward"] else 1
    return Source(run, batch, DRAW_BATCH, cost, options.widest(DRAW_BATCH, model.path_numbers))


def summarise(batches: Iterable[Batch], planned: int, run: Run, pool: Pool | None) -> Result:
    """The first ``run.samples`` draws and their ESS, with log Z and the ELBO.

    Those two come from the ``planned`` paths, since a count that followed the losses would bias
    Z. With a ``pool``, every path joins it and the answer is its reduction, as SMC's is. Beyond
    that, later batches leave only sums, so memory does not grow with the budget.
    """
    points: list[np.ndarray] = []
    own: list[np.ndarray] = []
    held, paths, lost, total, log_sum, log_sum_of_squares = 0, 0, 0, 0.0, -np.inf, -np.inf
    for batch in batches:
        x, log_weights = checked_paths(*batch)
        if pool is not None:
            pool.add(x, log_weights)
        inside = log_weights > -np.inf
        log_weights = log_weights[inside]
        if held < run.samples:
            points.append(x[inside])
            own.append(log_weights)
            held += len(log_weights)
        if paths < planned:
            paths, lost = paths + len(x), lost + len(x) - len(log_weights)
            total += log_weights.sum()
            log_sum = np.logaddexp.reduce(log_weights, initial=log_sum)
            log_sum_of_squares = np.logaddexp.reduce(2 * log_weights, initial=log_sum_of_squares)

    if lost == paths:
        raise MethodFailure(
            f"all {paths:,} paths ended where the density is zero; declare any bounds as the "
            "target's `support`, or use precondition=auto and a larger budget"
        )
    if lost:
        run.record(paths_for_z=paths, rejected=lost)
    if held < run.samples and pool is None:
        run.note(f"only {held:,} paths ended where the density is positive, so the draws repeat")
    effective = np.exp(2 * log_sum - log_sum_of_squares)
    raw = np.concatenate(points)[np.arange(run.samples) % held]
    log_z, error = float(log_sum - np.log(paths)), standard_error_of_log_z(effective, paths)
    # The bound of the sampler with its rejections, where the plain mean would be −∞.
    elbo = float(total / (paths - lost) + np.log1p(-lost / paths))
    if pool is None:
        ess = effective_size(np.concatenate(own)[: run.samples])
        result = Result(raw, log_z=log_z, elbo=elbo, ess=ess, log_z_se=error)
    else:
        result = replace(pool.answer(run, log_z=log_z, elbo=elbo, log_z_se=error), raw=raw)
    if (result.log_z_se or 0) > ROUGH_LOG_Z:
        run.note("log_z is unreliable: fewer than 10 paths carry the weight")
    return result


@compiled
def heights(problem: DensityProblem, x: jax.Array) -> jax.Array:
    """log γ of each row."""
    return jax.vmap(problem.log_density)(x)


def checked_paths(x: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths' ends, and their log weights in float64."""
    if not (np.isfinite(x).all() and (log_weights < np.inf).all()):
        raise MethodFailure("the sampler diverged: some paths or their weights are not finite")
    return x, np.asarray(log_weights, float)


def _log_worth_of_held_paths(choice: np.ndarray) -> float:
    """What to add to the log weights of paths that were held to each component in turn.

    Spread evenly over K components, they would weigh K times as much. But each is worth only
    1 / (K Σ π²) of a path that takes its component by the masses π, and it counts as that.
    """
    return float(-np.log(np.sum(softmax(choice) ** 2)))


def reweighed(choice: np.ndarray, log_weights: list[np.ndarray]) -> np.ndarray:
    """The components' log shares, given the weights of paths that were held to each in turn.

    A share moves only as far as its change stands out from the noise of those weights.
    """
    # A component that loses more of its paths must be taken more often, so lost ones are left out.
    log_weights = [each[~np.isneginf(each)] for each in log_weights]
    if not all(len(each) and np.isfinite(each).all() for each in log_weights):
        return choice
    # Capped at √n times their mean (Ionides 2008), or one stray weight would set a share.
    capped = [np.minimum(each, log_mean(each) + np.log(len(each)) / 2) for each in log_weights]
    masses = np.array([log_mean(each) for each in capped])
    noise = np.array([1 / effective_size(each) - 1 / len(each) for each in log_weights])
    change = log_softmax(masses) - choice[: len(masses)]
    change *= np.maximum(1 - noise / np.maximum(change**2, 1e-12), 0)
    return log_softmax(choice + np.pad(change, (0, len(choice) - len(masses))))
