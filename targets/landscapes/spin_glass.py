"""A Boltzmann machine, relaxed to a density (Zhang et al. 2012; Graham and Storkey 2017)."""

import itertools
import math
from functools import cache
from typing import Annotated, Any

import numpy as np
from jax import Array
from scipy import special

from dsbbench.core.features import Features
from dsbbench.core.options import Option
from dsbbench.core.problem import Law
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.models.target_kinds import DensityTarget

from ..computed import ComputedTarget
from ..variants import Variant, rotation, scattered

_SPINS = 20
_DIM = _SPINS - 1


def spin_glass(
    *,
    strength: Annotated[
        float, Option("Bound on the couplings' eigenvalues.", at_least=0.01, at_most=100)
    ] = 6.0,
    variant: Variant = 0,
) -> DensityTarget:
    """Twenty spins with random couplings, relaxed to a mixture of 2²⁰ normal laws in 19 dimensions.

    The modes are coupled: no linear map makes the coordinates independent, so moving one at a time
    does not cross between them. The coordinates come in order of the couplings' eigenvalues,
    largest first. Methods start from N(0, 9 I). A variant redraws the couplings and the biases.
    """
    loadings, biases = machine(strength, variant)

    def energy(x: Any) -> Any:
        fields, xp = x @ loadings.T + biases, x.__array_namespace__()
        log_cosh = xp.logaddexp(fields, -fields) - math.log(2)
        return (x**2).sum(axis=-1) / 2 - log_cosh.sum(axis=-1)

    # A state of all the spins is a pair of states of half of them.
    halves = np.array(list(itertools.product((-1.0, 1.0), repeat=_SPINS // 2)))
    first, second = (halves @ part for part in np.split(loadings, 2))

    @cache
    def states() -> tuple[np.ndarray, float]:
        """The running total of the components' weights, and log Z."""
        own = [
            np.sum(means**2, axis=1) / 2 + halves @ part
            for means, part in zip((first, second), np.split(biases, 2), strict=True)
        ]
        logs = (own[0][:, None] + first @ second.T + own[1]).ravel()
        constant = _DIM / 2 * math.log(2 * math.pi) - _SPINS * math.log(2)
        return np.cumsum(special.softmax(logs)), float(special.logsumexp(logs) + constant)

    def sample(key: Array, n: int) -> np.ndarray:
        rng, totals = numpy_rng(key), states()[0]
        i, j = np.divmod(np.searchsorted(totals, totals[-1] * rng.random(n)), len(halves))
        return first[i] + second[j] + rng.standard_normal((n, _DIM))

    features = Features(scored={"energy_ks": energy})
    return ComputedTarget(
        "spin-glass",
        _DIM,
        lambda x: -energy(x),
        initial=Law.normal(_DIM, 0.0, 3.0),
        family="physics",
        answer=lambda: Reference("exact", log_z=states()[1], sample=sample, features=features),
    )


def machine(strength: float, variant: int) -> tuple[np.ndarray, np.ndarray]:
    """Q, with Q Qᵀ = W − λ_min I for the couplings W, and the biases b."""
    spectrum, biases = special.ndtri(
        (scattered(f"spin-glass variant {variant}", 2, _SPINS) + 1) / 2
    )
    turn = rotation("spin-glass axes", variant, _SPINS)
    couplings = turn * strength * np.tanh(2 * spectrum) @ turn.T
    values, vectors = np.linalg.eigh(couplings - np.diag(np.diag(couplings)))
    # Libraries differ in the sign that they give an eigenvector.
    loadings = vectors * np.sign(vectors[0]) * np.sqrt(values - values[0])
    return loadings[:, :0:-1], 0.1 * biases
