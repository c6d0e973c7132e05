"""Checks on what a method returns, so that a broken answer is never scored."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Result, Run
from dsbbench.core.problem import Particles
from dsbbench.core.weights import effective_size, pareto_k
from dsbbench.tempering.reduction import weighted_answer

# It is infinite, and a metric must be finite.
_R_HAT_OF_STUCK_CHAINS = 100.0


def check_result(answer: Any, run: Run, dim: int) -> Result:
    """The answer in float64 NumPy, with ``run.samples`` rows. A bare array is unweighted draws."""
    if answer is None:
        raise MethodFailure("the method's sample returned None, not a dsbbench.Result")
    result = answer if isinstance(answer, Result) else Result(answer)
    samples, points = run.samples, as_array(result.points)
    count = len(points) if result.log_weights is not None and points.size * points.ndim else samples
    points = _checked_rows(points, (count, dim), "draws")
    raw = None if result.raw is None else _checked_rows(result.raw, (samples, dim), "raw draws")
    numbers: dict[str, Any] = {
        name: float(as_array(value))
        for name in ("log_z", "log_z_se", "elbo", "ess", "pareto_k")
        if (value := getattr(result, name)) is not None
    }
    # One path of zero weight makes the bound −inf: true, and of no use.
    if numbers.get("elbo") == -np.inf:
        numbers["elbo"] = None
    for name, value in numbers.items():
        if value is not None and not np.isfinite(value):
            raise MethodFailure(f"the method's {name} is {value}")
    if "log_z_se" in numbers and ("log_z" not in numbers or numbers["log_z_se"] < 0):
        raise MethodFailure("the method's log_z_se must be zero or more, and come with a log_z")
    log_weights = _checked_weights(result.log_weights, count)
    result = replace(result, points=points, log_weights=log_weights, raw=raw, **numbers)
    if log_weights is None:
        return result
    # A stated ESS says that these are no longer the weights as they came.
    if result.ess is None and result.pareto_k is None:
        result = replace(result, pareto_k=pareto_k(log_weights))
    if count == samples:
        return result
    reduced = weighted_answer(run, points, log_weights, log_z=None)
    ess = reduced.ess if result.ess is None and result.trace is None else result.ess
    return replace(result, points=reduced.points, log_weights=reduced.log_weights, ess=ess)


def shuffled(result: Result, system: Particles, key: jax.Array) -> Result:
    """The draws, each turned and relabelled at random.

    The move is free and keeps the target, so no method should win by making it when others do not.
    """
    keys, move = jax.random.split(key, len(result.points)), jax.vmap(system.shuffled)
    raw = None if result.raw is None else as_array(move(keys, jax.device_put(result.raw)))
    return replace(result, points=as_array(move(keys, jax.device_put(result.points))), raw=raw)


def as_array(values: Any) -> np.ndarray:
    """A JAX array, a tensor on any device or a list, as float64."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values).astype(float)


def effective_size_of(result: Result) -> float | None:
    """The method's own figure, else the chains', else the weights'."""
    if result.ess is not None:
        return result.ess
    if result.trace is not None:
        from dsbbench.metrics.ess import chain_ess

        return chain_ess(as_array(result.trace))
    return None if result.log_weights is None else effective_size(result.log_weights)


def r_hat_of(result: Result) -> float | None:
    if result.trace is None:
        return None
    from dsbbench.metrics.ess import chain_r_hat

    r_hat = chain_r_hat(as_array(result.trace))
    return None if r_hat is None else min(r_hat, _R_HAT_OF_STUCK_CHAINS)


def _checked_rows(given: Any, shape: tuple[int, int], what: str) -> np.ndarray:
    rows = as_array(given)
    if rows.shape != shape:
        raise MethodFailure(f"the method returned {what} of shape {rows.shape}, not {shape}")
    broken = int(np.sum(~np.isfinite(rows).all(axis=1)))
    if broken:
        raise MethodFailure(f"{broken:,} of {len(rows):,} {what} are not finite (NaN or infinite)")
    return rows


def _checked_weights(given: Any, samples: int) -> np.ndarray | None:
    if given is None:
        return None
    log_weights = as_array(given)
    if log_weights.shape != (samples,):
        raise MethodFailure(f"log_weights has shape {log_weights.shape}, not {(samples,)}")
    broken = int(np.sum(np.isnan(log_weights) | (log_weights == np.inf)))
    if broken:
        raise MethodFailure(f"{broken:,} of {samples:,} log weights are NaN or +inf")
    if not np.isfinite(log_weights).any():
        raise MethodFailure("every draw has zero weight")
    return log_weights
