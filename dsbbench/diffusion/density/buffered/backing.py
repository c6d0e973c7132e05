"""The correction of a sampler that learned from particles: they stand in where it is thin.

A draw's weight r = γ/q is capped softly, as r c / (r + c). That removes the share r / (r + c) of
the target's mass at each point, and particles of the target, weighted by that share, put it back.
Any cap gives the target. The best one makes this the balance heuristic (Veach and Guibas 1995), and
its Z that of bridge sampling (Meng and Wong 1996), which is consistent but not unbiased.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit, log_softmax, logsumexp

from dsbbench.core.method import Result, Run
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.weights import effective_size, log_mean
from dsbbench.tempering.pool import ROUGH_LOG_Z, Pool, standard_error_of_log_z
from dsbbench.tempering.reduction import reduce, weighted_answer


class Backing(NamedTuple):
    """What the particles say of a cap. The sampler must not have been trained on them.

    Attributes:
        log_own_share, error: the log of the mass that the cap leaves to the draws, and its error.
        points, log_weights: the rest of the mass, whose weights sum to one.
        ess: how many independent draws those stand for.
        smc_log_z: the estimate that is left if the draws and the particles hardly meet.
    """

    log_cap: float
    log_own_share: float
    error: float
    points: Any
    log_weights: Any
    ess: float
    smc_log_z: float

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        log_ratios: np.ndarray,
        worth: float,
        log_cap: float,
        smc_log_z: float,
        run: Run,
    ) -> "Backing":
        """From particles that are ``worth`` so many draws, and their log r."""
        excess = np.clip(np.nan_to_num(log_ratios - log_cap, nan=np.inf), -1e30, 1e30)
        own, rest, dependence = log_expit(-excess), log_expit(excess), len(points) / worth
        error = standard_error_of_log_z(effective_size(own), len(own)) * dependence**0.5
        kept = reduce(points, log_softmax(rest), 2 * run.samples, numpy_rng(run.next_key()))
        ess = max(effective_size(rest) / dependence, 1)
        return cls(float(log_cap), float(log_mean(own)), error, *kept, float(ess), smc_log_z)


class BackedPool(Pool):
    """A pool of capped draws, whose answer includes the particles."""

    def __init__(self, backing: Backing, samples: int, rng: np.random.Generator) -> None:
        super().__init__(samples, rng)
        self._backing = backing

    def add(self, points: np.ndarray, log_weights: np.ndarray) -> None:
        super().add(points, -np.logaddexp(-log_weights, -self._backing.log_cap))

    def answer(
        self, run: Run, *, log_z: float, elbo: float | None, log_z_se: float | None = None
    ) -> Result:
        """Its log Z replaces the plain mean weight's."""
        backing, (points, log_weights) = self._backing, self.contents()
        own = float(np.exp(backing.log_own_share))
        run.record(share_of_own_draws=own)
        if own < 0.5:
            run.note(f"the learned law fits poorly: {1 - own:.0%} of the answer is particles")
        log_z = float(self.log_sum - np.log(self.added) - backing.log_own_share)
        log_z_se = float(np.hypot(standard_error_of_log_z(self.ess, self.added), backing.error))
        if log_z_se > ROUGH_LOG_Z:
            run.note("the draws and the particles hardly meet, so log_z is SMC's")
            log_z, log_z_se = backing.smc_log_z, None
        log_weights = log_weights - logsumexp(log_weights) + backing.log_own_share
        with np.errstate(divide="ignore"):
            both = np.concatenate([log_weights, backing.log_weights + np.log1p(-own)])
        ess = 1 / (own**2 / self.ess + (1 - own) ** 2 / backing.ess)
        points = np.concatenate([points, backing.points])
        result = weighted_answer(run, points, both, log_z=log_z, elbo=elbo, most_ess=ess)
        return replace(result, log_z_se=log_z_se)
