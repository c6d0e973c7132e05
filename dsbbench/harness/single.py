"""One target and one method in the caller's own process, with the checks of a planned cell."""

import warnings
from typing import Any

from dsbbench.core.budget import Budget
from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError
from dsbbench.harness.measuring.doubts import refuse_unresolved, warnings_about
from dsbbench.harness.measuring.pairing import DEFAULT_BUDGETS, obstacle, shortfall, track_of
from dsbbench.harness.measuring.time_budget import fill_time
from dsbbench.harness.measuring.trial import Trial
from dsbbench.harness.planning.suite import MOST_CELLS, MOST_SAMPLES, whole_number
from dsbbench.harness.workers.parcel import open_target
from dsbbench.harness.workers.precision_choice import contained_method
from dsbbench.models.survey.findings import findings_of


def checked_trial(
    target: Any, method: Any, budget: Any, seed: Any, samples: Any, observation: Any
) -> Trial:
    """The trial that these describe. No budget means the track's default.

    Call it, and run the trial, within the target's ``computing()``.
    """
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    samples = whole_number("samples", samples, 1, MOST_SAMPLES)
    budget = None if budget is None else Budget.parse(budget)
    target, method = open_target(target), contained_method(method)[0]
    observation = target.value.check_observation(observation_number(observation))
    budget = budget or DEFAULT_BUDGETS[track_of(target.value, method.value)]
    pair = (target.value, method.value, observation)
    reason = obstacle(*pair) or shortfall(*pair, budget, samples)
    if reason:
        raise InputError(f"{method.label} cannot run on {target.label}: it {reason}")
    track = track_of(target.value, method.value)
    refuse_unresolved(target.value, track, observation)
    if not target.value.vetted:
        for text in warnings_about(target.value, findings_of(target.value, track, observation)):
            warnings.warn(f"{target.label}: {text}", RuntimeWarning, stacklevel=3)
    return Trial(target, method, observation, budget, seed, samples)


def observation_number(given: Any) -> int | None:
    return None if given is None else whole_number("an observation", given, 1, MOST_CELLS)


def draws_of(trial: Trial) -> Draws:
    if trial.budget.timed:
        return fill_time(trial, None, lambda: None).outcome.draws
    return trial.draw(trial.train()).draws
