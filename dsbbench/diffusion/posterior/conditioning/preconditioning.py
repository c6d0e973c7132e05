"""Choosing the posterior samplers' preconditioner by what it does for the diffusion.

A learned location and scale suit a posterior of one piece. But they stretch a thin ridge, or
several modes, differently for every y. The diffusion then cannot share what it learns between
observations, and the rare ones are blurred. The Gaussian's own loss does not show this, so a brief
diffusion is tried with the network, and others without it: with and without the columns of y that
seem to say nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import ddps, settings
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.screening import dependent_columns
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.least_squares import tamed
from dsbbench.diffusion.posterior.probability_flow import ProbabilityFlow
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.validation import Effort

# A density's cost grows with the dimension, and a brief diffusion learns little in many.
_MOST_TRIED = 8
_JUDGED_ROWS, _DENSITY_STEPS = 1024, 48


class Candidate(NamedTuple):
    """A preconditioner, how to train an algorithm under it, and how its own network was trained."""

    name: str
    conditioner: Conditioner
    training: Effort
    own_training: Effort | None = None


def fit_preconditioner(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, run: Run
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
        winner = _best_of(screened + candidates, x, y, held, run)
    conditioner = winner.conditioner._replace(scale=scale)
    if winner.name == "network":
        conditioner = conditioner._replace(gaussian=network.with_peers(x, *rows, effort, run))
    return winner._replace(conditioner=conditioner)


def _best_of(
    candidates: list[Candidate], x: np.ndarray, y: np.ndarray, held: int, run: Run
) -> Candidate:
    """They come simplest first, and one displaces another only by a gain beyond its error."""
    if len(candidates) == 1:
        return candidates[0]
    tried = [_tried(each, x, y, held, run) for each in candidates]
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


def _tried(candidate: Candidate, x: np.ndarray, y: np.ndarray, held: int, run: Run) -> np.ndarray:
    """log q(x | y) of held-out rows, by a diffusion that is trained under this preconditioner."""
    conditioner, effort = candidate.conditioner, settings.trial(candidate.training)
    assert conditioner.gaussian is not None
    whitened, context = conditioner(x, y)
    joint = Coupling.of(whitened, context, held, located=True)
    score, _ = ddps.train(Noising(as_float(settings.HORIZON)), joint, effort, run)
    judged = slice(min(held, _JUDGED_ROWS))
    ode = ProbabilityFlow(score, None, score.grid(_DENSITY_STEPS))
    values = ode.log_density(whitened[judged], context[judged], run.next_key())
    return values + conditioner.gaussian.log_jacobians(conditioner.features(y[judged]))
