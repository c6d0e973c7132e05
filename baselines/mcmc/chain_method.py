"""What NUTS, MALA, MCLMC and ChEES share: their starts, their warm-up and their answer."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal, NamedTuple

import numpy as np

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.metrics.ess import chain_r_hat
from dsbbench.tempering.reduction import evenly
from dsbbench.tempering.starts import Precondition, candidates, fit_start
from dsbbench.variational.gaussians import Mixture

from . import defaults
from .chain_runner import Chain, Kernel, Setting, Stretch
from .lockstep import Independent, Team, TeamKernel

# Each window's share of the warm-up, and its longest trajectory: long ones are wasted while the
# mass matrix is poor. The last window tunes the step size alone.
_WINDOWS = ((0.06, 15), (0.06, 31), (0.08, 63), (0.12, 127), (0.18, 255), (0.3, 1023), (0.2, 1023))
_LEAST_PER_CHAIN = 200
_CANDIDATES = 4
_HIGHEST_R_HAT, _ROWS_FOR_R_HAT = 1.1, 20

# The first points of a given number of chains.
Starts = Callable[[int], np.ndarray]


class Warm(NamedTuple):
    teams: list[Chain | Team]
    factor: np.ndarray
    setting: Setting


class WarmedMethod(BatchedMethod):
    """Chains that share a mass matrix, which a warm-up learns. They move alone or in teams."""

    family = "mcmc"
    needs = ("gradient",)

    mass: Annotated[
        Literal["diagonal", "dense"] | None,
        Option("The mass matrix that warm-up learns; auto is dense up to 256 dimensions."),
    ] = None
    precondition: Annotated[
        Precondition | None,
        Option("Start from a fitted Gaussian, or with auto a mixture, and take its covariance."),
    ] = "none"

    @abstractmethod
    def count(self, budget: int, dim: int) -> int:
        """How many chains run."""

    @abstractmethod
    def teams(self, count: int, starts: Starts) -> list[Chain | Team]:
        """The chains, in the groups that move together."""

    @abstractmethod
    def aim(self, budget: int) -> float:
        """What the step size is tuned to reach."""

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return _LEAST_PER_CHAIN * self.count(0, problem.dim)

    def fit(self, problem: DensityProblem, run: Run) -> Warm:
        root = np.sqrt(problem.dim)
        count = self.count(run.budget, problem.dim)
        fit = fit_start(problem, run, self.precondition, defaults.fit_evaluations(run.budget))
        factor = np.asarray(problem.initial.scale if fit is None else fit.part(0).scale, float)
        dense = self.mass == "dense" or (self.mass is None and defaults.dense_mass(problem.dim))
        if dense and factor.ndim == 1:
            factor = np.diag(factor)
        teams = self.teams(count, partial(_first_points, problem, run, fit))
        setting = Setting(0.0, self.aim(run.budget), root, 0)
        warm_up = defaults.warm_up(run.remaining, count, problem.dim)
        rows = defaults.warm_up_rows(len(teams), problem.dim) // len(teams[0].points)
        for window, (share, most) in enumerate(_WINDOWS, 1):
            setting = setting._replace(most=most)
            plan = {"evaluations": int(share * warm_up), "rows": rows}
            stretches = [
                stretch
                for team in teams
                for stretch in team.run(problem, run, factor, setting, **plan, adapt=True)
            ]
            positions, slopes = _centred(stretches)
            if window < len(_WINDOWS) and len(positions) >= 5:
                change = fisher_scale(positions, slopes, dense)
                factor = factor @ change if change.ndim == 2 else factor * change
            elif len(positions) >= 5:
                setting = setting._replace(radius=max(root, np.sqrt(positions.var(axis=0).sum())))
        run.record(chains=count, warm_up=run.budget - run.remaining)
        return Warm(teams, factor, setting)

    def sample(self, problem: DensityProblem, run: Run, state: Warm) -> Result:
        count = sum(len(team.points) for team in state.teams)
        rows, transitions, divergences = -(-run.samples // count), 0, 0
        kept: list[np.ndarray] = []
        for team in state.teams:
            plan = {"evaluations": run.remaining // (count - len(kept)), "rows": rows}
            stretches = replace(team).run(
                problem, run, state.factor, state.setting, **plan, adapt=False
            )
            for stretch, start in zip(stretches, team.points, strict=True):
                kept.append(stretch.points if len(stretch.points) else start[None])
                transitions += stretch.transitions
                divergences += stretch.divergences
        length = min(rows, *map(len, kept))
        trace = np.stack([evenly(each, length) for each in kept])
        run.record(transitions=transitions, divergences=divergences)
        if divergences:
            run.note(f"{divergences:,} of {transitions:,} transitions diverged")
        # Many chains give few draws each, so R-hat also takes states that the answer leaves out.
        judged = min(map(len, kept)) if length < _ROWS_FOR_R_HAT else length
        if judged >= _ROWS_FOR_R_HAT:
            r_hat = chain_r_hat(np.stack([evenly(each, judged) for each in kept]))
            if r_hat is not None and r_hat > _HIGHEST_R_HAT:
                run.note(f"the chains have not mixed: R-hat is {r_hat:.3g}")
        points = np.stack([evenly(each, rows) for each in kept], axis=1)
        return Result(points.reshape(-1, problem.dim)[: run.samples], trace=trace)


class ChainMethod(WarmedMethod):
    """Chains with a step size each: in turn under the narrow plan, and side by side if wide."""

    chains: Annotated[
        int | None,
        Option("Chains; auto runs 1 to 32, or to 256 if wide, as the budget allows.", at_least=1),
    ] = None

    @abstractmethod
    def kernel(self) -> Kernel: ...

    def team_kernel(self) -> TeamKernel:
        return Independent(self.kernel())

    def count(self, budget: int, dim: int) -> int:
        return self.chains or defaults.chains(budget, dim, self.wide)

    def teams(self, count: int, starts: Starts) -> list[Chain | Team]:
        if not self.wide or count == 1:
            return [Chain(self.kernel(), starts(1)[0]) for _ in range(count)]
        kernel = self.team_kernel()
        return [Team(kernel, starts(count), kernel.untuned(count))]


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


def _first_points(problem: DensityProblem, run: Run, fit: Mixture | None, count: int) -> np.ndarray:
    """For each chain the densest of four draws, so that none starts in a heavy prior's far tail.

    If too few draws have a positive density, chains share their starts.
    """
    found: list[np.ndarray] = []
    batch, tried, most = _CANDIDATES * count, 0, run.remaining // 2
    while len(found) < count and tried + batch <= most:
        points, heights = map(np.asarray, candidates(problem, fit, run.next_key(), batch))
        run.charge(batch)
        tried += batch
        heights = np.where(np.isfinite(heights), heights, -np.inf)
        best = np.arange(0, batch, _CANDIDATES) + heights.reshape(count, -1).argmax(axis=1)
        found += list(points[best[heights[best] > -np.inf]])
    if not found:
        raise nowhere_finite(tried)
    return np.resize(found, (count, problem.dim))
