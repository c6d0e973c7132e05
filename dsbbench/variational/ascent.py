"""L-BFGS (Nocedal and Wright 2006, algorithm 7.4) from many points at once.

Every round evaluates one trial for each point, which takes it or else shortens its step. So the
points stay in one batch, which shrinks as they arrive. The inverse Hessian starts from a diagonal
that is learned along the way, so that coordinates may have very different scales.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.variational.fits import Fits, evaluate

_MEMORY = 10
MOST_ROUNDS = 300
# A point has arrived once a step promises fewer nats than this. It is small because the promise
# leaves out wide directions that the steps have not yet explored.
_LEAST_PROMISE = 1e-6
# In units of the initial law's width. A short first step measures the curvature.
_FIRST_STEP = 0.03

# Pairs of draws that stand for a Gaussian. Few suffice, since a fit with fresh ones follows.
_FIXED_PAIRS = 4

# The heights of rows, and their slopes.
Surface = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# For each past round: the steps, the falls of the slope, and one over their products.
Memory = deque[tuple[np.ndarray, ...]]


class Ends(NamedTuple):
    """Where the climbs stopped, their heights, and a rough sd of each coordinate, by curvature."""

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray


def ascend(problem: DensityProblem, run: Run, starts: np.ndarray, evaluations: int) -> Ends:
    """Climb log γ from an even number of points, until they arrive or the evaluations are spent."""
    return _maximise(partial(evaluate, problem, run), starts, problem.initial.scale, evaluations)


def ascend_elbo(problem: DensityProblem, run: Run, starts: Fits, evaluations: int) -> Fits:
    """Climb the ELBO of diagonal Gaussians, at draws that stay fixed (Giordano et al. 2024).

    That surface has no noise. So L-BFGS can follow a funnel's valley, where a scale and all the
    widths must move together, and where natural-gradient steps crawl.
    """
    trials = evaluations // (2 * _FIXED_PAIRS)
    if trials < _MEMORY * len(starts.mean):
        return starts
    noise = numpy_rng(run.next_key()).standard_normal((_FIXED_PAIRS, problem.dim))
    noise = np.vstack([noise, -noise]) / np.sqrt(np.mean(noise**2, axis=0))

    def elbo(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, log_sd = np.hsplit(rows, 2)
        offsets = np.exp(log_sd)[:, None] * noise
        values, slopes = evaluate(problem, run, mean[:, None] + offsets)
        both = np.hstack([slopes.mean(axis=1), np.mean(slopes * offsets, axis=1) + 1])
        return values.mean(axis=1) + log_sd.sum(axis=1), both

    rows = np.hstack([starts.mean, np.log(starts.scale)])
    units = np.append(problem.initial.scale, np.ones(problem.dim))
    mean, log_sd = np.hsplit(_maximise(elbo, rows, units, trials).points, 2)
    return Fits(mean, np.exp(log_sd))


@np.errstate(all="ignore")
def _maximise(surface: Surface, starts: np.ndarray, units: np.ndarray, trials: int) -> Ends:
    """``trials`` is the most rows that the surface may be asked for."""
    points, trials = starts.copy(), trials - len(starts)
    heights, slopes = surface(points)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * np.isfinite(heights)[:, None]
    steepness = np.sqrt(np.mean((slopes * units) ** 2, axis=1, keepdims=True))
    gains = units**2 * _FIRST_STEP / steepness.clip(min=_FIRST_STEP)
    rows, lengths = np.arange(len(points)), np.ones(len(points))
    memory: Memory = deque(maxlen=_MEMORY)
    for _ in range(MOST_ROUNDS):
        steps = lengths[:, None] * _direction(slopes, gains[rows], memory)
        promise = _dot(steps, slopes)
        going = _batch_with(promise > _LEAST_PROMISE)
        if not 0 < len(going) <= trials:
            break
        trials -= len(going)
        if len(going) < len(rows):
            rows, lengths, slopes, steps, promise = (
                each[going] for each in (rows, lengths, slopes, steps, promise)
            )
            memory = deque((tuple(each[going] for each in past) for past in memory), _MEMORY)
        new_heights, new_slopes = surface(points[rows] + steps)
        sound = np.isfinite(new_heights) & np.isfinite(new_slopes).all(axis=1)
        taken = sound & (new_heights >= heights[rows] + 1e-4 * promise)
        steps = np.where(taken[:, None], steps, 0)
        bends = np.where(taken[:, None], slopes - new_slopes, 0)
        # A step along which log γ is not concave teaches nothing, and the next may be longer.
        concave = _dot(steps, bends) > 1e-12
        inverse = np.where(concave, 1 / _dot(steps, bends), 0)
        memory.append((steps, bends, inverse))
        gains[rows] = _learned(gains[rows], steps, bends, inverse)
        lengths = np.where(concave, 1, lengths * np.where(taken, 2, 0.25))
        points[rows], slopes = points[rows] + steps, slopes - bends
        heights[rows] = np.where(taken, new_heights, heights[rows])
    return Ends(points, heights, np.sqrt(gains))


def _batch_with(wanted: np.ndarray) -> np.ndarray:
    """The wanted rows, made up to a power of two, which takes few calls of the target."""
    count = int(wanted.sum())
    size = max(2, 1 << (count - 1).bit_length()) if count else 0
    return np.arange(len(wanted)) if size >= len(wanted) else np.argsort(~wanted)[:size]


def _learned(
    gains: np.ndarray, steps: np.ndarray, bends: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """Rescale a diagonal inverse Hessian to the last step, and keep its BFGS update's diagonal."""
    hessian = (_dot(bends, gains * bends) * inverse)[:, None] / gains
    along = hessian * steps
    hessian += bends**2 * inverse[:, None] - along**2 / _dot(along, steps)[:, None]
    return np.where((hessian > 0) & np.isfinite(hessian), 1 / hessian, gains)


def _direction(slopes: np.ndarray, gains: np.ndarray, memory: Memory) -> np.ndarray:
    direction, shares = slopes.copy(), []
    for step, bend, inverse in reversed(memory):
        shares.append(inverse * _dot(step, direction))
        direction -= shares[-1][:, None] * bend
    direction *= gains
    for step, bend, inverse in memory:
        direction += (shares.pop() - inverse * _dot(bend, direction))[:, None] * step
    return direction


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", first, second)
