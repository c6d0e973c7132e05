"""The start: the law ν that a sampler's paths end in before any training."""

from typing import NamedTuple

import numpy as np

from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion import sde
from dsbbench.diffusion.density.model import Model
from dsbbench.diffusion.density.options import PathOptions
from dsbbench.diffusion.networks import Activation
from dsbbench.variational import precondition
from dsbbench.variational.gaussians import Gaussian, Mixture

PILOT_DRAWS = 128


class Start(NamedTuple):
    """ν, and what its fit learned of the target.

    Attributes:
        covers: ν is one wide law over modes that were not listed.
        pilot: log γ/ν at a few draws of ν, if it was fitted.
    """

    problem: DensityProblem
    mixture: Mixture
    covers: bool
    pilot: np.ndarray

    @property
    def close(self) -> bool:
        return is_close(self.pilot, self.problem.dim)

    def model(self, chain: sde.Chain, activation: Activation, batch: int) -> Model:
        return Model(self.problem, self.mixture, self.mixture.log_weights, chain, activation, batch)


def fitted_start(options: PathOptions, problem: DensityProblem, run: Run, widening: float) -> Start:
    """The law that ``precondition`` asks for, with its sd multiplied by ``widening``."""
    if options.precondition == "none":
        standard = Mixture.of([Gaussian.of(np.zeros(problem.dim), np.ones(problem.dim))])
        return Start(problem, standard.widened(widening), False, np.empty(0))
    if options.precondition == "initial":
        wide = Mixture.of([Gaussian.of(problem.initial.location, problem.initial.scale)])
        return Start(problem, wide.widened(widening), True, np.empty(0))
    # At small budgets the fit buys more than training does; at large ones it stops by itself.
    share, covers = (run.remaining - options.minimum_budget(problem, run.samples)) // 2, False
    if options.precondition is None:
        fit, covers, _ = precondition.fit_mixture(problem, run, share)
    else:
        share = min(share, precondition.ample_evaluations(problem.dim))
        fit = Mixture.of([precondition.fit_gaussian(problem, run, options.precondition, share)])
    fit = fit.widened(widening)
    pilot = precondition.log_ratios_at_draws(problem, run, fit, PILOT_DRAWS)
    return Start(problem, fit, covers, pilot)


def is_close(log_ratios: np.ndarray, dim: int) -> bool:
    """Whether log γ/ν varies little over draws of ν.

    Half of its variance is about their KL divergence, and draws where γ is zero add the log of the
    share that they waste. A few nats are within reach of a short training, and a hundredth of a
    nat for each coordinate is the noise of the fit itself.
    """
    nats_within_reach, nats_of_noise = 3, dim / 100
    inside = log_ratios[np.isfinite(log_ratios)]
    if len(inside) < 2:
        return False
    nats = inside.var() / 2 + np.log(len(log_ratios) / len(inside))
    return bool(nats < nats_within_reach + nats_of_noise)
