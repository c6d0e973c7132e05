"""Bayesian logistic regression with standardised features and a N(0, I) prior."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from dsbbench.core.errors import InputError
from dsbbench.core.problem import Law
from dsbbench.core.reference import Reference, load_reference
from dsbbench.models.target_kinds import DensityTarget

from .computed import ComputedTarget, read_data
from .references import stored_path


def sonar() -> DensityTarget:
    """Logistic regression of 208 sonar returns on 60 features.

    Neighbouring frequency bands are strongly correlated, and there are only three cases per
    coefficient, so the posterior is ill-conditioned and skewed. The DDS paper's reference log Z,
    −108.581, is 0.2 too low.
    """
    return _built_in("sonar")


def ionosphere() -> DensityTarget:
    """Logistic regression of 351 radar returns on 34 features.

    The posterior is correlated and much narrower than the prior, except in the coefficient of the
    constant second feature, which is kept, as in the DDS paper.
    """
    return _built_in("ionosphere")


def breast_cancer() -> DensityTarget:
    """Logistic regression of 569 tumours on 30 features.

    Radius, perimeter and area are nearly collinear and the classes nearly separable. Other suites
    use a flat prior, so their log Z does not compare.
    """
    return _built_in("breast-cancer")


def logistic_regression(
    name: str,
    features: ArrayLike,
    labels: ArrayLike,
    *,
    feature_names: Sequence[str] | None = None,
    reference: Reference | Callable[[], Reference] | None = None,
) -> DensityTarget:
    """The posterior of an intercept and one coefficient per feature, given labels of 0 and 1.

    Each feature is centred and divided by its standard deviation over the n rows. A constant one
    becomes zero, so that its coefficient keeps its prior.
    """
    table, outcome = np.asarray(features, float), np.asarray(labels, float)
    if table.ndim != 2 or len(table) == 0 or outcome.shape != (len(table),):
        raise InputError(
            f"{name}: features needs one row per label, but the shapes are {table.shape} and "
            f"{outcome.shape}"
        )
    if not np.isfinite(table).all():
        raise InputError(f"{name}: a feature holds NaN or infinity")
    if not np.isin(outcome, (0, 1)).all():
        raise InputError(f"{name}: every label must be 0 or 1")
    signed = signed_design(table, outcome)
    dim = len(signed)
    constant = -dim / 2 * math.log(2 * math.pi)

    def log_density(x: Array) -> Array:
        return constant - jnp.sum(x**2) / 2 + jnp.sum(log_sigmoid(x @ signed))

    def recipe(observation: int | None, path: Path, effort: float) -> None:
        from .references.unimodal import write_unimodal

        write_unimodal(target, path, effort)

    if feature_names is None:
        feature_names = [f"x{i}" for i in range(1, dim)]
    target = ComputedTarget(
        name,
        dim,
        log_density,
        prior=Law.normal(dim),
        parameters=["intercept", *feature_names],
        family="regression",
        answer=reference if callable(reference) else lambda: reference or Reference(),
    )
    target.recipe = recipe
    return target


def signed_design(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A column for each case. Coefficients times this are the log odds of the labels seen."""
    design = np.column_stack([np.ones(len(features)), _standardised(features)])
    return (design * (2 * labels - 1)[:, None]).T.copy()


def log_sigmoid(t: Array) -> Array:
    """As ``jax.nn.log_sigmoid``, but its value and its gradient share one exponential."""
    negative = t < 0
    return jnp.where(negative, t, 0) - jnp.log(1 + jnp.exp(jnp.where(negative, t, -t)))


def _standardised(table: np.ndarray) -> np.ndarray:
    # A constant column's computed sd is often rounding error, not zero.
    varies = table.max(axis=0) > table.min(axis=0)
    # Squares would overflow or vanish in extreme units.
    table = table / np.where(varies, np.abs(table).max(axis=0), np.inf)
    return (table - table.mean(axis=0)) / np.where(varies, table.std(axis=0), 1)


def _built_in(name: str) -> DensityTarget:
    columns, rows = read_data(f"{name}.csv")
    return logistic_regression(
        name,
        rows[:, :-1],
        rows[:, -1],
        feature_names=columns[:-1],
        reference=partial(load_reference, stored_path(name)),
    )
