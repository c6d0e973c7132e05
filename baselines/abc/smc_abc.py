"""SMC-ABC: population Monte Carlo with an adaptive tolerance (Beaumont et al. 2009)."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from scipy.special import logsumexp

from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.core.weights import effective_size, normalised, resample

from .abc_method import FEWEST_ACCEPTED, MOST_ACCEPTED, MOST_BY_RULE, PILOT, ABCMethod, Accepted
from .distance import Closest, Distance
from .kernels import Mixture, neighbourhoods
from .simulation import BATCH, Particles, Simulator, log_prior

_FIRST_ROUND_POPULATIONS = 5
# Every round's proposal is kept for the weights, so these two bound the memory.
_MOST_ROUNDS = 40
_KERNELS = 300
_NEIGHBOUR_SHARE = 0.2
# Uneven weights need more particles, but at most this many times more.
_MOST_GROWTH = 4


class SMCABC(ABCMethod):
    """SMC-ABC with an adaptive tolerance and distance, regression adjustment and smoothing.

    A round proposes near the population until a whole one lies within a quantile of the last
    distances. The population is always the closest of all simulations so far, so it is whole when
    the budget ends. Departures from Beaumont et al.:

    - The distance is refitted in each round, and a particle must also meet every earlier tolerance
      (Prangle 2017).
    - Particles stay for as long as they are close enough. Their weight is the prior over the
      mixture of all the rounds' proposals (Cornuet et al. 2012), which the first round bounds.
    - Unless its size is given, the population holds enough particles to keep its effective size.
    - Kernels follow the local covariance (Filippi et al. 2013), in unconstrained coordinates. They
      are weighted towards the geometric mean of the prior and the posterior (Alsing et al. 2018),
      or the tails would get few particles, of huge weight.
    """

    needs = ("prior",)

    population: Annotated[
        int | None,
        Option(
            "The number of particles; auto holds an effective size that grows with the budget.",
            at_least=FEWEST_ACCEPTED,
            at_most=MOST_ACCEPTED,
        ),
    ] = None
    quantile: Annotated[
        float,
        Option(
            "The quantile of a round's distances that the next must meet.", above=0, at_most=0.9
        ),
    ] = 0.5
    kernel: Annotated[
        Literal["local", "global"],
        Option("Perturb by a particle's neighbours' covariance, or by half the population's."),
    ] = "local"

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return self._budget_for(self.population)

    def fit(self, problem: SimulatorProblem, run: Run) -> Accepted:
        simulator, size = self._simulator(problem, run), self._size(problem.dim, run.budget)
        first = min(_FIRST_ROUND_POPULATIONS * size, run.budget // 2)
        pilot = self._pilot(simulator, first, size)
        room = self.population or min(_MOST_GROWTH * size, MOST_ACCEPTED)
        closest = Closest(self._fit_distance(simulator, pilot), room, pilot)
        from_prior, recent = simulator.made, simulator.none()
        proposals: list[tuple[int, Mixture]] = []
        gates: list[tuple[Distance, float, float]] = []
        while True:
            log_weights = _log_weights(problem, closest.particles.points, from_prior, proposals)
            log_weights = _first_worth(size, log_weights)
            distance, population = closest.distance, closest.particles[: len(log_weights)]
            reached = float(closest.distances[len(population) - 1])
            if not simulator.remaining:
                run.record(settings={"population": size, **self._settings(simulator, distance)})
            ess = effective_size(log_weights)
            run.record(simulations=simulator.made, tolerance=reached, ess=ess)
            if not simulator.remaining:
                offsets = distance.offsets(population.data)
                return self._conclude(run, simulator, population, offsets, log_weights)
            proposal = self._proposal(problem, population.points, log_weights, simulator.rng)
            gates.append((distance, reached, population.luck[-1]))
            distance = self._fit_distance(simulator, recent) if len(recent) >= size else distance
            closest, before = Closest(distance, room, population), simulator.made
            last = len(proposals) + 1 == _MOST_ROUNDS
            tolerance = -np.inf if last else float(np.quantile(closest.distances, self.quantile))
            recent = _advance(closest, tolerance, gates, proposal, simulator)
            proposals.append((simulator.made - before, proposal))

    def _size(self, dim: int, budget: int) -> int:
        wanted = budget**0.7 * np.sqrt(max(dim, 2) / 2)
        most = min(budget // 5, MOST_BY_RULE)
        return self.population or int(np.clip(wanted, FEWEST_ACCEPTED, most))

    def _proposal(
        self,
        problem: SimulatorProblem,
        points: np.ndarray,
        log_weights: np.ndarray,
        rng: np.random.Generator,
    ) -> Mixture:
        weights = normalised(log_weights)
        centres = points[resample(weights, _KERNELS, rng)]
        mass = np.full(_KERNELS, 1 / _KERNELS)
        if self.kernel == "global":
            _, factor = neighbourhoods(points, weights, 1.0, centres)
            return Mixture(mass, centres, np.sqrt(0.5) * factor)
        _, factors = neighbourhoods(points, weights, _NEIGHBOUR_SHARE, centres)
        near = Mixture(mass, centres, factors)
        gaps = log_prior(problem.initial, centres) - near.log_density(centres)
        return replace(near, weights=normalised(gaps.clip(min=-1e30) / 2))


def _first_worth(size: int, log_weights: np.ndarray) -> np.ndarray:
    """The shortest head whose effective size is ``size``, or else all."""
    weights = normalised(log_weights)
    enough = np.cumsum(weights) ** 2 > (size - 0.5) * np.cumsum(weights**2)
    return log_weights[: np.argmax(enough) + 1] if enough.any() else log_weights


def _advance(
    closest: Closest,
    tolerance: float,
    gates: list[tuple[Distance, float, float]],
    proposal: Mixture,
    simulator: Simulator,
) -> Particles:
    """Simulate until as many meet ``tolerance`` as are held now. Give the first simulations."""
    propose, start = partial(proposal.sample, rng=simulator.rng), simulator.made
    recent, wanted = simulator.none(), len(closest.particles)
    while True:
        # Batches grow with the round, so that a short one overshoots little and a long one is fast.
        n = min(max(wanted, simulator.made - start) // 2, PILOT)
        new = simulator.simulate(n if n < BATCH else n // BATCH * BATCH, propose)
        if len(recent) < PILOT:
            recent += new
        for distance, limit, luck in reversed(gates):
            gaps = distance(new.data)
            new = new[(gaps < limit) | ((gaps == limit) & (new.luck <= luck))]
        closest.offer(new)
        if np.sum(closest.distances < tolerance) >= wanted or not simulator.remaining:
            return recent


def _log_weights(
    problem: SimulatorProblem,
    points: np.ndarray,
    from_prior: int,
    proposals: list[tuple[int, Mixture]],
) -> np.ndarray:
    """The prior over the density of all simulations made, up to a constant."""
    if not proposals:
        return np.zeros(len(points))
    prior = log_prior(problem.initial, points)
    if not np.isfinite(prior).any():
        raise MethodFailure("the prior's density is zero or undefined at every particle")
    parts = [np.log(count) + proposal.log_density(points) for count, proposal in proposals]
    return prior - logsumexp([np.log(from_prior) + prior, *parts], axis=0)
