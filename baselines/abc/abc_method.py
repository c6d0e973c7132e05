"""What both ABC methods share: their options, and the way from accepted points to draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.errors import InputError, MethodFailure
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.weights import effective_size, normalised, resample
from dsbbench.tempering.reduction import reduce

from .distance import Distance
from .kernels import adaptive_kde, isotropic_kde
from .outliers import outliers_decide
from .reduction import Reduction
from .regression import adjusted
from .simulation import BATCH, Particles, Simulator, log_prior
from .skew import Unskew

FEWEST_ACCEPTED = 10
MOST_ACCEPTED = 10_000
# The most that a default rule accepts, and the most simulations that a distance is fitted to.
MOST_BY_RULE = 3000
PILOT = 5000
_SMALLEST_BUDGET = 100
# An observation is far when it misses the accepted data's range by this many times that range.
_FAR = 2.0
_MOST_REDRAWS = 20

Sampler = Callable[[int, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Accepted:
    """The accepted points after adjustment, and a sampler of their smoothing if there is one."""

    points: np.ndarray
    log_weights: np.ndarray
    smoothed: Sampler | None


class ABCMethod(BatchedMethod):
    """Approximate Bayesian computation. ``fit`` spends the budget and returns ``Accepted``."""

    track = "simulator"
    family = "abc"

    distance: Annotated[
        Literal["scaled", "euclidean"],
        Option("Whether each summary is divided by its median absolute deviation."),
    ] = "scaled"
    summaries: Annotated[
        Literal["data", "learned"] | None,
        Option("The data, or regression estimates of the parameters; auto learns for long data."),
    ] = None
    adjust: Annotated[
        bool, Option("Correct accepted points by linear regression on their summaries.")
    ] = True
    smoothing: Annotated[
        Literal["adaptive", "isotropic", "none"],
        Option("The cross-validated kernel estimate that turns accepted points into draws."),
    ] = "adaptive"

    def sample(self, problem: SimulatorProblem, run: Run, state: Accepted) -> Result:
        rng, n = np.random.default_rng(run.next_seed()), run.samples
        ess = min(effective_size(state.log_weights), n)
        if state.smoothed is not None:
            return Result(_possible_draws(problem, state.smoothed, n, rng), np.zeros(n), ess=ess)
        if n < len(state.points):
            rows = resample(normalised(state.log_weights), n, rng)
            ess = min(ess, n**2 / np.sum(np.bincount(rows) ** 2))
            return Result(state.points[rows], np.zeros(n), ess=ess)
        rows = rng.permutation(np.arange(n) % len(state.points))
        shared = state.log_weights - np.log(np.bincount(rows))
        return Result(state.points[rows], shared[rows], ess=ess)

    @staticmethod
    def _budget_for(accepted: int | None) -> int:
        return max(_SMALLEST_BUDGET, 2 * (accepted or 0))

    def _simulator(self, problem: SimulatorProblem, run: Run) -> Simulator:
        widest = self.widest(BATCH, problem.dim + problem.data_dim)
        return Simulator(problem, run, min(widest, PILOT // BATCH))

    def _fit_distance(self, simulator: Simulator, sample: Particles) -> Distance:
        learned = None if self.summaries is None else self.summaries == "learned"
        return Distance.fit(
            sample[:PILOT],
            simulator.observation,
            learned=simulator.cleaned or learned,
            scaled=self.distance == "scaled",
            widths=simulator.widths,
        )

    def _pilot(self, simulator: Simulator, simulations: int, size: int) -> Particles:
        """A first run from the prior, which decides how all data are reduced."""
        pilot = simulator.pilot(simulations, size)
        if len(pilot) < FEWEST_ACCEPTED:
            raise MethodFailure(
                f"{simulator.failed:,} of {simulator.made:,} simulations failed (NaN or infinite), "
                f"and ABC needs {FEWEST_ACCEPTED} that work"
            )
        if self.summaries != "data":
            reduction = Reduction.fit(
                pilot[:PILOT], simulator.observation, simulator.exchangeable_rows
            )
            simulator.cleaned, simulator.widths = reduction.cleans, reduction.widths
            pilot = simulator.reduce_from_now(reduction, pilot)
        return pilot

    def _settings(self, simulator: Simulator, distance: Distance) -> dict[str, Any]:
        return {
            "summaries": "learned" if distance.learned else "data",
            "columns": len(simulator.observation),
            "cleaned": simulator.cleaned,
        }

    def _conclude(
        self,
        run: Run,
        simulator: Simulator,
        accepted: Particles,
        offsets: np.ndarray,
        log_weights: np.ndarray,
    ) -> Accepted:
        if simulator.failed:
            run.note(
                f"{simulator.failed:,} of {simulator.made:,} simulations failed; they are paid "
                "for, and the posterior is that given a successful run"
            )
        points, data = accepted.points, accepted.data
        weights = normalised(log_weights)
        observation = simulator.observation
        miss = np.maximum(data.min(axis=0) - observation, observation - data.max(axis=0))
        # A count that is zero in every accepted row says nothing of how far the others are.
        width = np.ptp(data, axis=0)
        if np.any((miss > _FAR * width) & ((width > 0) | ~width.any())):
            run.note(
                "the observation lies far outside the closest simulations, so these draws are only "
                "the best match found and may be far from the posterior; check the model and prior"
            )
        elif outliers_decide(offsets):
            run.note(
                "part of the observation is an outlier that no simulation matches, and it decides "
                "the distance, so these draws may be far from the posterior; have the simulator "
                "return robust summaries, such as quantiles"
            )
        elif self.adjust:
            moved = adjusted(points, offsets, weights)
            if moved is None:
                run.note(
                    "no regression adjustment: the accepted data lie to one side of the observed"
                )
            points = points if moved is None else moved
        if self.smoothing == "none":
            return Accepted(points, log_weights, None)
        if self.smoothing == "isotropic":
            return Accepted(points, log_weights, isotropic_kde(points, weights).sample)
        # Its time grows as the square of the points.
        points, log_weights = reduce(points, log_weights, MOST_BY_RULE, simulator.rng)
        weights = normalised(log_weights)
        unskew = Unskew.fit(points, weights)
        kde = adaptive_kde(unskew.forward(points), weights)
        return Accepted(points, log_weights, lambda n, rng: unskew.backward(kde.sample(n, rng)))


def _possible_draws(
    problem: SimulatorProblem, draw: Sampler, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Kernels spill over any edge of the prior that its support does not state, such as a gap."""
    points, doubtful = draw(n, rng), np.arange(n)
    for _ in range(_MOST_REDRAWS):
        try:
            doubtful = doubtful[log_prior(problem.initial, points[doubtful]) == -np.inf]
        except InputError:
            # The target has joint draws alone.
            break
        if not len(doubtful):
            break
        points[doubtful] = draw(len(doubtful), rng)
    return points
