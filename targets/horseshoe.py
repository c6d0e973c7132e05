"""Sparse logistic regression under the regularised horseshoe (Piironen and Vehtari 2017)."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.features import Features
from dsbbench.core.problem import Law
from dsbbench.core.reference import load_reference
from dsbbench.models.target_kinds import DensityTarget

from .computed import ComputedTarget, read_data
from .logistic import log_sigmoid, signed_design
from .references import stored_path

_FEATURES, _CASES, _EXPECTED_ACTIVE = 30, 569, 5
_DIM = 2 * _FEATURES + 3
# The intercept and each z; the logarithm of each λ and of τ; the logarithm of c².
_NORMAL, _CAUCHY = slice(_FEATURES + 1), slice(_FEATURES + 1, -1)
_NORMAL_SDS = np.array([5.0, *[1.0] * _FEATURES])
# The paper's guess at τ, with 2 as the sd that stands in for a logistic likelihood's.
_GLOBAL_SCALE = _EXPECTED_ACTIVE / (_FEATURES - _EXPECTED_ACTIVE) * 2 / math.sqrt(_CASES)
_LOG_CAUCHY_SCALES = np.log([*[1.0] * _FEATURES, _GLOBAL_SCALE])
# The slab is a t law with 4 degrees of freedom and scale 2.
_SLAB_SHAPE, _SLAB_SCALE = 2.0, 8.0


def horseshoe() -> DensityTarget:
    """Logistic regression of 569 tumours on 30 features, of which about five are thought to count.

    A coefficient is z (c⁻² + (τλ)⁻²)^(−1/2), with its own z and λ. The data fix only such products,
    which makes curved ridges, and collinear features take turns to be the one that counts. The
    scales are given as logarithms. Methods start from the prior.
    """
    columns, rows = read_data("breast-cancer.csv")
    signed, names = signed_design(rows[:, :-1], rows[:, -1]), columns[:-1]

    def log_density(x: Array) -> Array:
        return _log_prior(x) + jnp.sum(log_sigmoid(coefficients(x) @ signed))

    def recipe(observation: int | None, path: Path, effort: float) -> None:
        from .references.unimodal import Pace, write_unimodal

        write_unimodal(target, path, effort, draws=3000, thinning=6, precision=0.02, pace=Pace(48))

    # The features are the means of ten measurements, their errors, and then their worst values.
    rivals = {names[j]: partial(_coefficient, j) for j in (20, 23)}
    target = ComputedTarget(
        "horseshoe",
        _DIM,
        log_density,
        prior=Law(_DIM, _sample_prior, _log_prior),
        parameters=[
            "intercept",
            *(f"{role}_{name}" for role in ("z", "log_lambda") for name in names),
            "log_tau",
            "log_c2",
        ],
        family="regression",
        answer=lambda: load_reference(stored_path("horseshoe"), features=Features(rivals)),
    )
    target.recipe = recipe
    return target


def coefficients(x: Any) -> Any:
    """The intercept and the features' coefficients, of one point or of each row."""
    xp = x.__array_namespace__()
    log_scales = x[..., _FEATURES + 1 : -2] + x[..., -2:-1]
    sds = xp.exp(-xp.logaddexp(-x[..., -1:], -2 * log_scales) / 2)
    return xp.concat([x[..., :1], x[..., 1 : _FEATURES + 1] * sds], axis=-1)


def _coefficient(feature: int, rows: np.ndarray) -> np.ndarray:
    return coefficients(rows)[:, 1 + feature]


def _log_prior(x: Array) -> Array:
    offsets, slab = x[_CAUCHY] - _LOG_CAUCHY_SCALES, math.log(_SLAB_SCALE) - x[-1]
    return (
        jnp.sum(jax.scipy.stats.norm.logpdf(x[_NORMAL], 0, _NORMAL_SDS))
        + jnp.sum(math.log(2 / math.pi) - jnp.logaddexp(offsets, -offsets))
        + _SLAB_SHAPE * slab
        - jnp.exp(slab)
        - math.lgamma(_SLAB_SHAPE)
    )


def _sample_prior(key: Array, n: int) -> Array:
    normal_key, gamma_key = jax.random.split(key)
    noise = jax.random.normal(normal_key, (3, n, _FEATURES + 1))
    # A Cauchy draw is a ratio of normal ones.
    logs = jnp.log(jnp.maximum(jnp.abs(noise[1:]), jnp.finfo(noise.dtype).eps))
    slab = math.log(_SLAB_SCALE) - jax.random.loggamma(gamma_key, _SLAB_SHAPE, (n, 1))
    return jnp.hstack([_NORMAL_SDS * noise[0], _LOG_CAUCHY_SCALES + logs[0] - logs[1], slab])
