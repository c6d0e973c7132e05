"""Whether a method can run on a target, and the problem that it then gets."""

from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp

from dsbbench.core.budget import UNITS, Budget, Track, observe_calls
from dsbbench.core.method import Method
from dsbbench.core.problem import DensityProblem, Problem
from dsbbench.harness.measuring.counting import with_counter
from dsbbench.harness.measuring.sealing import sealed
from dsbbench.models.diagnosis import gradient_fault, has_gradient
from dsbbench.models.target import Target
from dsbbench.registry import unavailable

DEFAULT_BUDGETS = {"density": Budget(100_000), "simulator": Budget(10_000)}

_LACKS = {
    "density": "needs a density, and the target has no likelihood",
    "simulator": "needs a simulator, and the target has none",
    "gradient": "needs a gradient, and the target has none",
    "prior": "needs a prior apart from the likelihood, and the target has none",
    "oracle": "needs reference draws, and the target has none",
}


def track_of(target: Target, method: Method) -> Track:
    return method.track or target.tracks[0]


def family_of(method: Method) -> str:
    """One that is given exact draws is a control, and so never ranked, whatever it calls itself."""
    return "control" if "oracle" in method.needs else method.family


def obstacle(target: Target, method: Method, observation: int | None) -> str | None:
    """Why the pair cannot run at any budget."""
    track = track_of(target, method)
    if track not in target.tracks:
        return _LACKS[track]
    offers = set(target.offers(track))
    if target.reference(observation).has_draws:
        offers.add("oracle")
    lacking = [_LACKS[need] for need in method.needs if need not in offers]
    if lacking:
        return lacking[0]
    if "gradient" in method.needs and (fault := gradient_fault(target, track, observation)):
        return f"needs a gradient, but {fault}"
    return unavailable(method) or method.objection(sealed(target.problem(track, observation)))


def shortfall(
    target: Target, method: Method, observation: int | None, budget: Budget, samples: int
) -> str | None:
    """Why the budget is too small for a pair that can otherwise run."""
    track = track_of(target, method)
    least = method.minimum_budget(sealed(target.problem(track, observation)), samples)
    if budget.timed or budget.amount >= least:
        return None
    return (
        f"needs a budget of at least {least:,} {UNITS[track]} for {samples:,} draws, "
        f"not {budget.amount:,}"
    )


def problem_for(target: Target, method: Method, observation: int | None) -> Problem:
    track = track_of(target, method)
    problem = sealed(target.problem(track, observation))
    if not method.keeps_ledger and not problem.counted:
        problem = _counted_by_host(target, track, observation)
    if isinstance(problem, DensityProblem) and has_gradient(target, track, observation):
        problem = replace(problem, differentiable=True)
    if "oracle" not in method.needs:
        return problem
    fresh, unconstrain = target.reference(observation).fresh, jax.vmap(target.support.unconstrain)
    return replace(problem, oracle=lambda key, n: unconstrain(jnp.asarray(fresh(key, n), float)))


@lru_cache(maxsize=16)
def _counted_by_host(target: Target, track: Track, observation: int | None) -> Problem:
    return replace(
        with_counter(sealed(target.problem(track, observation)), observe_calls), counted=True
    )
