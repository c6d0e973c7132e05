"""Choosing a posterior sampler's preconditioner by what it does for that sampler.

A learned location and scale suit a posterior of one piece. But they stretch a thin ridge, or
several modes, differently for every y. The sampler then cannot share what it learns between
observations, and the rare ones are blurred. The Gaussian's own loss does not show this, so the
sampler is briefly trained with the network, and also without it: with and without the columns of y
that seem to say nothing.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.diffusion.posterior import settings
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.screening import dependent_columns
from dsbbench.diffusion.posterior.least_squares import tamed
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.validation import Effort

# (the rows, the effort, the run) ↦ the law that the algorithm learns from them.
Trial = Callable[[Coupling, Effort, Run], Any]

# A density's cost grows with the dimension, and a brief diffusion learns little in many.
_MOST_TRIED = 8
_JUDGED_ROWS = 1024


class Candidate(NamedTuple):
    """A preconditioner, how to train an algorithm under it, and how its own network was trained."""

    name: str
    conditioner: Conditioner
    training: Effort
    own_training: Effort | None = None


def fit_preconditioner(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, trial: Trial, run: Run
) -> Candidate:
    """The fit to all but the first ``held`` rows."""
    scale, features = BoxScale.of(x), Features.of(y)
    x = x if scale is None else scale(x)
    rows = features(y), held, full
    linear = ConditionalGaussian.linear(x, *rows)
    network, effort = linear.trained(x, *rows, settings.preconditioner(whole), run)
    shaping = settings.shaping(whole)
    candidates = [Candidate("ridge", Conditioner(features, linear), shaping)]
    if not network.is_linear:
        refining = settings.refining(whole, effort)
        candidates.append(Candidate("network", Conditioner(features, network), refining, effort))
    winner = candidates[-1]
    if x.shape[1] <= _MOST_TRIED:
        screened = [
            Candidate("screened ridge", each, shaping) for each in _screened(x, y, held, full)
        ]
        winner = _best_of(screened + candidates, x, y, held, trial, run)
    conditioner = winner.conditioner._replace(scale=scale)
    if winner.name == "network":
        conditioner = conditioner._replace(gaussian=network.with_peers(x, *rows, effort, run))
    return winner._replace(conditioner=conditioner)


def _best_of(
    candidates: list[Candidate], x: np.ndarray, y: np.ndarray, held: int, trial: Trial, run: Run
) -> Candidate:
    """They come simplest first, and one displaces another only by a gain beyond its error."""
    if len(candidates) == 1:
        return candidates[0]
    tried = [_tried(each, x, y, held, trial, run) for each in candidates]
    best = 0
    for index in range(1, len(tried)):
        gains = tamed(tried[index] - tried[best])
        if gains.mean() > gains.std() / np.sqrt(len(gains)):
            best = index
    return candidates[best]


def _screened(x: np.ndarray, y: np.ndarray, held: int, full: bool) -> Iterator[Conditioner]:
    """The ridge regression on the columns of y that show a dependence on x, if only some do."""
    columns = dependent_columns(x[held:], y[held:])
    if 0 < len(columns) < y.shape[1]:
        features = Features.of(y, columns)
        yield Conditioner(features, ConditionalGaussian.linear(x, features(y), held, full))


def _tried(
    candidate: Candidate, x: np.ndarray, y: np.ndarray, held: int, trial: Trial, run: Run
) -> np.ndarray:
    """log q(x | y) of held-out rows, by a brief training under this preconditioner."""
    conditioner, effort = candidate.conditioner, settings.trial(candidate.training)
    assert conditioner.gaussian is not None
    whitened, context = conditioner(x, y)
    law = trial(Coupling.of(whitened, context, held, located=True), effort, run)
    judged = slice(min(held, _JUDGED_ROWS))
    values = law.log_density(whitened[judged], context[judged], run.next_key())
    return values + conditioner.gaussian.log_jacobians(conditioner.features(y[judged]))
