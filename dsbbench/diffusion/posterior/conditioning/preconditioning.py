"""Choosing a posterior sampler's preconditioner by what it does for that sampler.

A learned location and scale suit a posterior of one piece. But they stretch a thin ridge, or
several modes, differently for every y. The sampler then cannot share what it learns between
observations, and the rare ones are blurred. The Gaussian's own loss does not show this, so the
sampler is briefly trained with the network, and also without it.

This pilot does not grow with the budget. It judges by an average over the prior, on which a long
training under the ridge regression can catch up with the network while it stays worse at a rare y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import settings
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.validation import Effort, is_gain

# (the rows, the effort, the run) ↦ the law that the algorithm learns from them.
Trial = Callable[[Coupling, Effort, Run], Any]

# A density's cost grows with the dimension, and a brief diffusion learns little in many.
_MOST_TRIED = 8
_JUDGED_ROWS = 1024
_PEERS = 3


class Preconditioner(NamedTuple):
    """The map, how to train an algorithm under it, and how its own network was trained."""

    name: str
    conditioner: Conditioner
    training: Effort
    own_training: Effort | None = None


def fit_preconditioner(
    x: np.ndarray, y: np.ndarray, held: int, full: bool, whole: Effort, trial: Trial, run: Run
) -> Preconditioner:
    """The fit to all but the first ``held`` rows."""
    scale, features = BoxScale.of(x), Features.of(y)
    x = x if scale is None else scale(x)
    rows = features(y), held, full
    linear = ConditionalGaussian.linear(x, *rows)
    pilot = whole.pilot
    network, effort = linear.trained(x, *rows, settings.preconditioner(pilot), run)
    wins = not network.is_linear
    if wins and x.shape[1] <= _MOST_TRIED:
        rivals = (linear, settings.shaping(pilot)), (network, settings.refining(pilot, effort))
        plain, learned = (_tried(*each, rows[0], x, held, trial, run) for each in rivals)
        wins = is_gain(learned - plain)
    if not wins:
        return Preconditioner(
            "ridge", Conditioner(features, linear, scale=scale), settings.shaping(whole)
        )
    if pilot != whole:
        longer = settings.after_pilot(whole, effort)
        network, effort = linear.trained(x, *rows, longer, run, tries_faster=False)
    network = network.with_more_networks(x, *rows, effort, run, _PEERS)
    conditioner = Conditioner(features, network, scale=scale)
    return Preconditioner("network", conditioner, settings.refining(whole, effort), effort)


def _tried(
    gaussian: ConditionalGaussian,
    effort: Effort,
    features: np.ndarray,
    x: np.ndarray,
    held: int,
    trial: Trial,
    run: Run,
) -> np.ndarray:
    """log q(x | y) of held-out rows, by a brief training under this preconditioner."""
    whitened, context = map(as_float, gaussian.whiten(x, features))
    law = trial(Coupling.of(whitened, context, held, located=True), settings.trial(effort), run)
    judged = slice(min(held, _JUDGED_ROWS))
    values = law.log_density(whitened[judged], context[judged], run.next_key())
    return values + gaussian.log_jacobians(features[judged])
