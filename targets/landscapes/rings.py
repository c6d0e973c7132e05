"""Exact draws of points in the plane whose density is a product over their distances.

Each point is proposed on a ring about an earlier one, by the factor that links the two. The other
factors are bounded, so rejection corrects for them, and its rate of acceptance gives log Z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dsbbench.core.features import Feature, Features
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import key_for, numpy_rng
from dsbbench.core.reference import EXACT_DRAWS, Reference, load_reference
from dsbbench.models.target_kinds import DensityTarget

from ..references import stored_path
from .partitions import with_basins

# ``(rng, n) -> (points, log chances, log bound)``: n proposals, each one's chance of acceptance,
# and the log of what Z would be if all were accepted.
Proposal = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray, float]]

BATCH = 2**15
_GROUPS = 64
# Draws beyond those that are stored sharpen log Z and the modes' weights.
_DRAWS = 5 * EXACT_DRAWS
_METHOD = "rejection"


def lengths(across: Any, up: Any) -> Any:
    """Euclidean lengths, in NumPy or JAX, with a finite gradient where two points coincide."""
    return across.__array_namespace__().sqrt(across**2 + up**2 + 1e-30)


class Ring:
    """The law of a step in the plane, as a complex number, whose length r has this log factor.

    Attributes:
        log_mass: the log of the factor's integral over the plane.
        peak: the log factor's greatest value.
    """

    def __init__(self, log_factor: Feature, shortest: float, longest: float) -> None:
        self._log_factor = log_factor
        self._edges, width = np.linspace(shortest, longest, 2**14 + 1, retstep=True)
        middles = self._edges[:-1] + width / 2
        self.peak = float(log_factor(middles).max())
        masses = 2 * math.pi * middles * width * np.exp(log_factor(middles) - self.peak)
        self.log_mass = self.peak + math.log(masses.sum())
        self._below = np.concatenate([[0], np.cumsum(masses)]) / masses.sum()

    def steps(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # Interpolation is several times faster in order.
        lengths = rng.permutation(np.interp(np.sort(rng.random(n)), self._below, self._edges))
        return lengths * np.exp(2j * math.pi * rng.random(n))

    def log_chance(self, steps: np.ndarray) -> np.ndarray:
        """The log of the factor over its peak: a chance of acceptance."""
        return self._log_factor(np.abs(steps)) - self.peak


def accepted(propose: Proposal, rng: np.random.Generator, n: int) -> tuple[np.ndarray, float]:
    """``n`` exact draws, and the log of an estimate of Z."""
    kept: list[np.ndarray] = []
    estimates = []
    while sum(map(len, kept)) < n:
        points, log_chances, log_bound = propose(rng, BATCH)
        chances = np.exp(log_chances)
        kept.append(points[rng.random(BATCH) < chances])
        estimates.append(log_bound + math.log(chances.mean()))
    return np.concatenate(kept)[:n], float(np.logaddexp.reduce(estimates) - math.log(len(kept)))


@dataclass(frozen=True)
class StoredByRejection:
    """The reference of such a target: how it is made, and how it is read.

    Attributes:
        proposal: builds the proposal, whose points are rows of the target's parameters.
        basin: numbers each row's mode, from 0.
        draws: how many are stored to score against, and as many spare.
    """

    name: str
    proposal: Callable[[], Proposal]
    energy: Feature
    basin: Feature
    features: Features
    draws: int = EXACT_DRAWS

    def read(self) -> Reference:
        stored = load_reference(stored_path(self.name), features=self.features)
        weights = stored.diagnostics[_METHOD]["mode_weights"]
        return with_basins(stored, weights, self.basin, self.energy)

    def write(self, target: DensityTarget, path: Path, effort: float) -> None:
        """Store the exact draws if tempered SMC, which knows only the density, agrees with them."""
        from ..references.agreement import Estimate, log_mean_and_error, store_if_agreed
        from ..references.particles import run_smc

        exact_key, smc_key = jax.random.split(key_for("reference", self.name))
        rng, propose = numpy_rng(exact_key), self.proposal()
        size = math.ceil(_DRAWS * effort / _GROUPS)
        groups, log_zs = zip(*(accepted(propose, rng, size) for _ in range(_GROUPS)), strict=True)
        counts = np.bincount(self.basin(np.concatenate(groups)))
        about = {"draws": counts.sum(), "mode_weights": counts / counts.sum()}
        log_z, error = log_mean_and_error(np.array(log_zs)[:, None])
        exact = Estimate(_METHOD, np.array(groups), None, log_z, error, about)
        problem = target.problem("density")
        assert isinstance(problem, DensityProblem)
        particles = run_smc(problem, True, smc_key, effort)
        store_if_agreed(path, target.support, exact, particles, self.draws, compact=False)
