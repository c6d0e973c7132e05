"""Budgets in seconds, for any method: find the amount of work that fills the time.

Pilot runs measure the method's speed and nothing else. The run that counts is an ordinary counted
one, so its ``work`` replays it exactly on any machine.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dsbbench.core.budget import LARGEST_BUDGET
from dsbbench.core.errors import MethodFailure, OverBudget
from dsbbench.harness.measuring.clock import now
from dsbbench.harness.measuring.pairing import family_of
from dsbbench.harness.measuring.trial import Outcome, Trial

TOLERANCE = 0.15
# Shorter runs are too noisy to be held to that.
_SHORT_SECONDS, _SHORT_TOLERANCE = 10, 0.3
_PILOT_SHARE = 0.1
_MOST_LONG_RUNS = 6


@dataclass(frozen=True)
class Filled:
    """The run that met a time budget."""

    outcome: Outcome
    work: int
    calibration_seconds: float


def fill_time(trial: Trial, guess: int | None, on_attempt: Callable[[], None]) -> Filled:
    """Run ``trial`` so that fitting and sampling take its budget's seconds."""
    seconds = trial.budget.amount
    tolerance = _SHORT_TOLERANCE if seconds < _SHORT_SECONDS else TOLERANCE
    least = trial.method.value.minimum_budget(trial.problem(), trial.samples)
    work, started = guess or least, now()
    measured: dict[int, float] = {}
    best: tuple[float, int, Outcome] | None = None
    long_runs = 0
    while long_runs < _MOST_LONG_RUNS:
        on_attempt()
        attempt_started = now()
        try:
            outcome = trial.draw(trial.train(work))
        except MethodFailure as failure:
            # A pilot may be too short to give an answer. Only a full run's failure is the method's.
            brief = now() - attempt_started < seconds / 2
            if isinstance(failure, OverBudget) or not brief or work * 8 > LARGEST_BUDGET:
                raise
            least = work = work * 8
            continue
        info = outcome.draws.info
        working = measured[work] = info["fit_seconds"] + info["sample_seconds"]
        long_runs += working > seconds / 2
        miss = abs(working / seconds - 1)
        if working <= seconds * (1 + tolerance) and (best is None or miss < best[0]):
            best = (miss, work, outcome)
        near = miss <= 0.8 * tolerance or family_of(trial.method.value) == "control"
        if near and (seconds < _SHORT_SECONDS or info["wall_seconds"] <= seconds * (1 + tolerance)):
            best = (0, work, outcome)
            break
        # A near run that spent long compiling is made again as it is, now compiled.
        following = work if near else max(least, _next_work(measured, work, seconds))
        if following == work and not near:
            break
        work = following
    if best is None:
        raise OverBudget(
            f"the method's shortest run took {min(measured.values()):.3g} s under a budget of "
            f"{seconds:g} s"
        )
    miss, work, outcome = best
    if miss > tolerance:
        note = f"no amount of work filled the time; this run used {1 - miss:.0%} of it"
        outcome = replace(outcome, draws=replace(outcome.draws, notes=(*outcome.draws.notes, note)))
    calibration = now() - started - outcome.draws.info["wall_seconds"]
    return Filled(outcome, work, calibration)


def _next_work(measured: dict[int, float], work: int, seconds: float) -> int:
    """Grow the pilot until it can be timed, then follow the line through two measurements."""
    took = max(measured[work], 1e-4)
    if took < _PILOT_SHARE * seconds:
        factor = min(max(1.8 * _PILOT_SHARE * seconds / took, 3), 30)
        return min(int(work * factor), LARGEST_BUDGET)
    aim = 0.98 * seconds
    following = work * aim / took
    apart = [other for other, time_of in measured.items() if abs(time_of - took) > 0.3 * took]
    if apart:
        other = min(apart, key=lambda each: abs(measured[each] - aim))
        slope = (took - measured[other]) / (work - other)
        if slope > 0:
            # A method may change gear between the two, so the line is trusted only so far.
            along_line = work + (aim - took) / slope
            following = min(max(along_line, following / 3), following * 3)
    return min(round(following), LARGEST_BUDGET)
