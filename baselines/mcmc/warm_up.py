"""The warm-up of the chains that follow the gradient: windows that learn one mass matrix."""

from abc import abstractmethod
from typing import Annotated, Any, Literal

import numpy as np

from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.variational.gaussians import Mixture

from . import defaults
from .chain_method import ChainMethod
from .chain_runner import Chains, Kernel, Setting, Stretch

# Each window's share of the warm-up, and its longest trajectory: long ones are wasted while the
# mass matrix is poor. The last window tunes the step size alone.
_WINDOWS = ((0.06, 15), (0.06, 31), (0.08, 63), (0.12, 127), (0.18, 255), (0.3, 1023), (0.2, 1023))
_FEWEST_STATES = 5


class GradientMethod(ChainMethod):
    """Chains that share a mass matrix. Warm-up windows are measured in evaluations."""

    needs = ("gradient",)

    mass: Annotated[
        Literal["diagonal", "dense"] | None,
        Option("The mass matrix that warm-up learns; auto is dense up to 256 dimensions."),
    ] = None

    @abstractmethod
    def kernel(self) -> Kernel: ...

    @abstractmethod
    def aim(self, budget: int) -> float:
        """What the step size is tuned to reach."""

    def affordable_chains(self, budget: int, dim: int) -> int:
        return defaults.chains(budget, np.sqrt(dim), self.wide)

    def warmed(
        self, problem: DensityProblem, run: Run, fit: Mixture | None, starts: np.ndarray
    ) -> tuple[Chains, dict[str, Any]]:
        mass, root = self.mass or defaults.mass(problem.dim), np.sqrt(problem.dim)
        factor = np.asarray(problem.initial.scale if fit is None else fit.part(0).scale, float)
        if mass == "dense" and factor.ndim == 1:
            factor = np.diag(factor)
        kernel, setting = self.kernel(), Setting(factor, self.aim(run.budget), root)
        chains = Chains(kernel, starts, kernel.untuned(len(starts)), setting)
        warm_up = defaults.warm_up(run.remaining, len(starts), root)
        for window, (share, most) in enumerate(_WINDOWS, 1):
            chains.setting = chains.setting._replace(most=most)
            positions, slopes = _centred(chains.run(problem, run, int(share * warm_up), adapt=True))
            if len(positions) < _FEWEST_STATES:
                continue
            if window < len(_WINDOWS):
                change = fisher_scale(positions, slopes, mass == "dense")
                factor = factor @ change if change.ndim == 2 else factor * change
                chains.setting = chains.setting._replace(factor=factor)
            else:
                radius = max(root, np.sqrt(positions.var(axis=0).sum()))
                chains.setting = chains.setting._replace(radius=radius)
        return chains, {"mass": mass, "aim": setting.aim}


def fisher_scale(positions: np.ndarray, slopes: np.ndarray, dense: bool) -> np.ndarray:
    """A root of the Σ that solves Σ cov(slopes) Σ = cov(positions), from centred rows.

    This Σ minimises the Fisher divergence to a Gaussian, as in nutpie. Unlike the draws' own
    covariance, it is right for a Gaussian target even before the chain has crossed it.
    """
    count, dim = positions.shape
    spread, steepness = positions.std(axis=0), slopes.std(axis=0)
    if not (spread > 0).all():
        return np.ones(dim)
    # The floor serves densities with edges, whose slopes say nothing of their width.
    scale = np.sqrt(spread / np.maximum(steepness, 0.01 / spread))
    if not dense or count < dim:
        return scale
    covariances = []
    for rows in (positions / scale, slopes * scale):
        covariance = rows.T @ rows / count
        ridge = np.mean(spread**2 / scale**2) * dim / (10 * count)
        covariances.append(covariance + ridge * np.eye(dim))
    root, inverse_root = _power(covariances[1], 0.5), _power(covariances[1], -0.5)
    return scale[:, None] * (inverse_root @ _power(root @ covariances[0] @ root, 0.25))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def _centred(stretches: list[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    """Positions and slopes about each chain's own mean, so that modes far apart do not count."""
    parts = [np.stack([each.positions, each.slopes]).astype(float) for each in stretches]
    positions, slopes = np.concatenate(
        [part - part.sum(axis=1, keepdims=True) / max(part.shape[1], 1) for part in parts], axis=1
    )
    return positions, slopes
