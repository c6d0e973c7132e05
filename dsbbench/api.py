"""The functions of the public interface."""

from typing import Any

from dsbbench.budget import Budget
from dsbbench.draws import Draws
from dsbbench.errors import InputError
from dsbbench.harness.pairing import obstacle, shortfall
from dsbbench.harness.trial import Trial
from dsbbench.registry import resolve_method, resolve_target


def get_target(name: Any) -> Any:
    return resolve_target(name).value


def sample(
    target: Any,
    method: Any,
    budget: Any = 100_000,
    seed: int = 0,
    samples: int = 2000,
    observation: int | None = None,
) -> Draws:
    target, method = resolve_target(target), resolve_method(method)
    observation, budget = target.value.check_observation(observation), Budget.parse(budget)
    pair = (target.value, method.value, observation)
    reason = obstacle(*pair) or shortfall(*pair, budget, samples)
    if reason:
        raise InputError(f"{method.label} cannot run on {target.label}: it {reason}")
    trial = Trial(target, method, observation, budget, seed, samples)
    return trial.draw(trial.train()).draws
