"""Choosing the posterior samplers' preconditioner by what it does for the diffusion.

A learned location and scale suit a posterior of one piece. But they stretch a thin ridge, or
several modes, differently for every y. The diffusion then cannot share what it learns between
observations, and the rare ones are blurred. The Gaussian's own loss does not show this, so a brief
diffusion is tried with the network, and others without it: with and without the columns of y that
seem to say nothing.
"""

from collections.abc import Iterator

import numpy as np

from dsbbench.core.method import Run
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import defaults
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.screening import dependent_columns
from dsbbench.diffusion.posterior.denoising import log_density_by_row
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.least_squares import tamed
from dsbbench.diffusion.posterior.predictor import Coupling, Ends, regress
from dsbbench.diffusion.posterior.validation import Effort

# A preconditioner, and how to train a diffusion under it.
Candidate = tuple[Conditioner, Effort]

# A density's cost grows with the dimension, and a brief diffusion learns little in many.
_MOST_TRIED = 8
_JUDGED_ROWS, _DENSITY_STEPS = 1024, 48


def fit_preconditioner(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, run: Run
) -> Candidate:
    """The fit to all but the first ``held`` rows, and how to train a diffusion under it."""
    scale = BoxScale.of(x)
    conditioner, effort = _chosen(x if scale is None else scale(x), y, held, full, whole, run)
    return conditioner._replace(scale=scale), effort


def _chosen(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, run: Run
) -> Candidate:
    features = Features.of(y)
    rows = features(y), held, full
    linear = ConditionalGaussian.linear(x, *rows)
    network, effort = linear.trained(x, *rows, defaults.preconditioner(whole), run)
    shaping = defaults.shaping(whole)
    candidates = [(Conditioner(features, linear), shaping)]
    if not network.is_linear:
        candidates.append((Conditioner(features, network), defaults.refining(whole, effort)))
    chosen, following = candidates[-1]
    if x.shape[1] <= _MOST_TRIED:
        screened = [(each, shaping) for each in _screened(x, y, held, full)]
        chosen, following = _best_of(screened + candidates, x, y, held, run)
    if chosen.gaussian is network and not network.is_linear:
        chosen = Conditioner(features, network.with_peers(x, *rows, effort, run))
    return chosen, following


def _best_of(
    candidates: list[Candidate], x: np.ndarray, y: np.ndarray, held: int, run: Run
) -> Candidate:
    """They come simplest first, and one displaces another only by a gain beyond its error."""
    if len(candidates) == 1:
        return candidates[0]
    tried = [_tried(each, x, y, held, defaults.trial(effort), run) for each, effort in candidates]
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
    conditioner: Conditioner, x: np.ndarray, y: np.ndarray, held: int, effort: Effort, run: Run
) -> np.ndarray:
    """log q(x | y) of held-out rows, by a diffusion that is trained under this preconditioner."""
    assert conditioner.gaussian is not None
    whitened, context = conditioner(x, y)
    training = Ends(whitened[held:], None, context[held:])
    held_out = Ends(whitened[:held], None, context[:held])
    coupling = Coupling(lambda _: training, len(x) - held, held_out, np.arange(held), located=True)
    score, _ = regress(Noising(as_float(defaults.HORIZON)), coupling, effort, run)
    judged = slice(min(held, _JUDGED_ROWS))
    values = log_density_by_row(
        score, whitened[judged], context[judged], _DENSITY_STEPS, run.next_key()
    )
    return values + conditioner.gaussian.log_jacobians(conditioner.features(y[judged]))
