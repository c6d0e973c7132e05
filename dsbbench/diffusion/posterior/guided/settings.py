"""What ``auto`` means for the guided sampler: one rule for each choice, with its reason."""

import math
from dataclasses import dataclass

from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.posterior.guided.guidance import Plan
from dsbbench.diffusion.posterior.validation import Effort

STEPS, FEWEST_STEPS, MOST_STEPS = 64, 10, 100_000
PRIOR_DRAWS = 32_768
EVALUATIONS_AN_UPDATE = 100


@dataclass(frozen=True)
class Settings:
    """Every choice behind a fit. The cell stores it.

    Attributes:
        likelihood_training: None where guidance takes the place of the regression.
        points: the likelihood calls of Monte Carlo guidance, each time that the drift is computed.
    """

    horizon: float
    prior_training: Effort
    likelihood_training: Effort | None
    steps: int
    points: int | None


def fit_evaluations(budget: int) -> int:
    """Most of the budget is kept for the weighted draws that the regression learns from."""
    return budget // 4


def effort(updates: int | None, independent_rows: float) -> Effort:
    """The user's updates, or else as many as the rows can bear before they are memorised."""
    if updates is not None:
        return Effort(updates, stop_early=False)
    return Effort(round(60 * math.sqrt(min(independent_rows, PRIOR_DRAWS))), stop_early=True)


def prior_effort(whole: Effort) -> Effort:
    """A prior is simpler than its posterior, and its score is quickly learned."""
    return whole.share(0.25)


def guidance_plan(calls: int, steps: int | None, integrator: Integrator, at_a_point: bool) -> Plan:
    """Spend ``calls`` a draw on steps, and for Monte Carlo guidance on points at each step too."""
    drifts = calls // Plan(1, None, integrator).calls_a_step
    if at_a_point:
        return Plan(steps or min(drifts, MOST_STEPS), None, integrator)
    # Steps and points share the budget; the steps then take up what rounding leaves.
    points = drifts // (steps or min(max(math.isqrt(drifts), FEWEST_STEPS), STEPS))
    return Plan(steps or drifts // points, points, integrator)
