"""``coverage_error``: an amortised fit's answers for fresh simulations, against their parameters.

The harness pays for those simulations. The method is shown only their data, once its own answer is
final, and outside its clocks and its ledger.
"""

import copy
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.errors import MethodFailure, one_line
from dsbbench.core.method import Method, Run
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.randomness import key_for, numpy_rng
from dsbbench.core.weights import normalised
from dsbbench.harness.measuring.answers import as_array, check_result
from dsbbench.harness.measuring.clock import now
from dsbbench.harness.measuring.pairing import track_of
from dsbbench.harness.measuring.trial import Training, Trial
from dsbbench.metrics.coverage import (
    DRAWS,
    Anchors,
    coverage_error,
    expected_coverage,
    floor_of_coverage_error,
)
from dsbbench.models.target import Target

# Half of them place the anchors, and half are the test.
SIMULATIONS = 2048
_FEWEST_USABLE = 200
# Blocks are small, so that a simulator that is too slow is soon given up.
_SIMULATIONS_A_BLOCK = 16
_SHARE_OF_TIMEOUT, _LEAST_SECONDS = 0.1, 300.0


@dataclass(frozen=True)
class Calibration:
    """What each cell of one fit records. It is empty where the metric does not apply."""

    metrics: dict[str, float] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()


def has_coverage(target: Target, method: Method) -> bool:
    """Whether one fit can answer for any data. An oracle knows only the target's observations."""
    on_simulations = track_of(target, method) == "simulator"
    return method.amortised and on_simulations and "oracle" not in method.needs


def calibration_of(trial: Trial, training: Training, timeout: float) -> Calibration:
    """The metric with its floor and its curve, or a remark on why it could not be had."""
    if not has_coverage(trial.target.value, training.method):
        return Calibration()
    seconds = max(_SHARE_OF_TIMEOUT * timeout, _LEAST_SECONDS)
    # Every method meets the same simulations, and every seed new ones.
    description = (trial.target.identity, trial.seed)
    draws_key, ties_key = jax.random.split(trial.key("coverage", None))
    try:
        truths, observations, anchors = _test_set(trial.target.value, description, seconds)
        draws = _draws_at(observations, trial, training, draws_key, seconds)
    except Exception as error:
        return Calibration(remarks=(f"there is no coverage_error: {one_line(error)}",))
    coverage = expected_coverage(truths, draws, anchors, numpy_rng(ties_key))
    floor, sd = floor_of_coverage_error(len(truths))
    curve = json.dumps(coverage.round(4).tolist())
    columns = {"coverage": curve, "floor_coverage_error": floor, "floor_coverage_error_sd": sd}
    return Calibration({"coverage_error": float(coverage_error(coverage))}, columns)


@lru_cache(maxsize=16)
def _test_set(
    target: Target, description: tuple[str, int], seconds: float
) -> tuple[np.ndarray, np.ndarray, Anchors]:
    """Parameters, their data and an anchor for each. Failed simulations are left out."""
    problem = target.problem("simulator")
    assert isinstance(problem, SimulatorProblem)
    blocks = [
        problem.numpy.simulate_joint(key_for("coverage", description, i), _SIMULATIONS_A_BLOCK)
        for i in _within(seconds, range(SIMULATIONS // _SIMULATIONS_A_BLOCK), "its simulations")
    ]
    x, y = (np.concatenate(each) for each in zip(*blocks, strict=True))
    usable = np.flatnonzero(np.isfinite(np.hstack([x, y])).all(axis=1))
    if len(usable) < _FEWEST_USABLE:
        raise MethodFailure(f"only {len(usable)} of its {SIMULATIONS:,} simulations were finite")
    tested, others = np.array_split(usable, 2)
    return x[tested], y[tested], Anchors.at(y[tested], x[others], y[others])


def _draws_at(
    observations: np.ndarray, trial: Trial, training: Training, key: Array, seconds: float
) -> np.ndarray:
    """``DRAWS`` rows for each observation: all at once if the method can, else one by one."""
    method, rows, samples = training.method, observations.copy(), max(trial.samples, DRAWS)
    problem: Any = trial.problem()
    if type(method).sample_batch is Method.sample_batch:
        answers = []
        for i in _within(seconds, range(len(rows)), "its draws"):
            at_row = replace(problem, observation=jnp.asarray(rows[i], float))
            run = Run(copy.copy(training.ledger), jax.random.fold_in(key, i), samples)
            answers.append(_rows_of_an_answer(at_row, run, training))
        return np.stack(answers)
    blind = replace(problem, observation=None)
    draws = as_array(method.sample_batch(blind, training.state, rows, DRAWS, key))
    if draws.shape != (shape := (len(rows), DRAWS, problem.dim)):
        raise MethodFailure(f"sample_batch returned shape {draws.shape}, not {shape}")
    if not np.isfinite(draws).all():
        raise MethodFailure("some draws of sample_batch are not finite")
    return draws


def _rows_of_an_answer(problem: SimulatorProblem, run: Run, training: Training) -> np.ndarray:
    """The answer is as large as the cell's, since chains and weights are biased in a small one."""
    rng = np.random.default_rng(run.next_seed())
    answer = training.method.sample(problem, run, training.state)
    result = check_result(answer, run, problem.dim)
    weights = None if result.log_weights is None else normalised(result.log_weights)
    return rng.choice(result.points, DRAWS, replace=weights is not None, p=weights)


def _within(seconds: float, items: Sequence[int], what: str) -> Iterator[int]:
    """The items, unless their pace shows that they would take longer. The first may compile."""
    yield items[0]
    began = now()
    for done, item in enumerate(items[1:]):
        spent = now() - began
        # A forecast from a few moments would follow any hiccup of the machine.
        if done and spent > seconds / 20 and spent / done * len(items) > seconds:
            raise MethodFailure(f"{what} would take over {seconds:g} s; raise the timeout")
        yield item
