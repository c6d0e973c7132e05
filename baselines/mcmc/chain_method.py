"""What the Markov chain methods share: their starts, their answer and their log Z."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.metrics.ess import chain_r_hat
from dsbbench.tempering.reduction import evenly
from dsbbench.tempering.starts import Precondition, candidates, fit_start
from dsbbench.variational.gaussians import Mixture

from . import defaults
from .chain_runner import Chains
from .evidence import bridged_log_z

_LEAST_PER_CHAIN = 200
_CANDIDATES = 4
_HIGHEST_R_HAT, _ROWS_FOR_R_HAT = 1.1, 20


class ChainMethod(BatchedMethod):
    """Chains side by side. ``fit`` warms them up, and ``sample`` runs them with fixed settings."""

    family = "mcmc"

    chains: Annotated[
        int | None, Option("Chains; auto runs more as the budget grows.", at_least=1)
    ] = None
    precondition: Annotated[
        Precondition | None,
        Option("Start from a fitted Gaussian, or with auto a mixture, and take its covariance."),
    ] = "none"
    evidence: Annotated[
        bool, Option("Estimate log Z by bridge sampling, for up to a fifth of the budget.")
    ] = False

    @abstractmethod
    def affordable_chains(self, budget: int, dim: int) -> int: ...

    @abstractmethod
    def warmed(
        self, problem: DensityProblem, run: Run, fit: Mixture | None, starts: np.ndarray
    ) -> tuple[Chains, dict[str, Any]]:
        """The chains after their warm-up, and the other choices that it made."""

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return _LEAST_PER_CHAIN * (self.chains or self.affordable_chains(0, problem.dim))

    def fit(self, problem: DensityProblem, run: Run) -> Chains:
        count = self.chains or self.affordable_chains(run.budget, problem.dim)
        fit = fit_start(problem, run, self.precondition, defaults.fit_evaluations(run.budget))
        chains, choices = self.warmed(problem, run, fit, _first_points(problem, run, fit, count))
        run.record(settings={"chains": count, "warm_up": run.budget - run.remaining, **choices})
        return chains

    def sample(self, problem: DensityProblem, run: Run, state: Chains) -> Result:
        count, reserved = len(state.points), self.evidence * defaults.bridge_draws(run.budget)
        rows = -(-run.samples // count)
        stretches = replace(state).run(
            problem, run, (run.remaining - reserved) // count, rows=rows, adapt=False
        )
        transitions = sum(each.transitions for each in stretches)
        divergences = sum(each.divergences for each in stretches)
        run.record(transitions=transitions, divergences=divergences)
        if divergences:
            run.note(f"{divergences:,} of {transitions:,} transitions diverged")
        points, heights = zip(*(each[:2] for each in stretches), strict=True)
        lengths = [len(each) for each in points]
        trace = _aligned(points, min(rows, *lengths))
        # Many chains give few draws each, so R-hat also takes states that the answer leaves out.
        judged = trace if rows >= _ROWS_FOR_R_HAT else _aligned(points, min(lengths))
        r_hat = chain_r_hat(judged) if judged.shape[1] >= _ROWS_FOR_R_HAT else None
        if r_hat is not None and r_hat > _HIGHEST_R_HAT:
            run.note(f"the chains have not mixed: R-hat is {r_hat:.3g}")
        log_z = error = None
        if self.evidence:
            length = int(np.median(lengths))
            states = _aligned(points, length), _aligned(heights, length)
            log_z, error = bridged_log_z(problem, run, *states) or (None, None)
        draws = _aligned(points, rows).swapaxes(0, 1).reshape(-1, problem.dim)[: run.samples]
        return Result(draws, log_z=log_z, trace=trace, log_z_se=error)


def _aligned(chains: tuple[np.ndarray, ...], length: int) -> np.ndarray:
    return np.stack([evenly(each, length) for each in chains])


def _first_points(problem: DensityProblem, run: Run, fit: Mixture | None, count: int) -> np.ndarray:
    """For each chain the densest of four draws, so that none starts in a heavy prior's far tail.

    If too few draws have a positive density, chains share their starts.
    """
    found: list[np.ndarray] = []
    batch, tried, most = _CANDIDATES * count, 0, run.remaining // 2
    while len(found) < count and tried + batch <= most:
        points, heights = map(np.asarray, candidates(problem, fit, run.next_key(), batch))
        run.charge(batch)
        tried += batch
        heights = np.where(np.isfinite(heights), heights, -np.inf)
        best = np.arange(0, batch, _CANDIDATES) + heights.reshape(count, -1).argmax(axis=1)
        found += list(points[best[heights[best] > -np.inf]])
    if not found:
        raise nowhere_finite(tried)
    return np.resize(found, (count, problem.dim))
