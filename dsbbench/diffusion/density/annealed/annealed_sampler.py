"""What CMCD and SCLD share: options, the start, and the split of the budget."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion.density.annealed import defaults, langevin
from dsbbench.diffusion.density.annealed.langevin import Annealing
from dsbbench.diffusion.density.annealed.replay import Lessons
from dsbbench.diffusion.density.annealed.start import Walkers, drawn
from dsbbench.diffusion.density.correction import Source
from dsbbench.diffusion.density.model import State
from dsbbench.diffusion.density.start import PILOT_DRAWS, is_close
from dsbbench.diffusion.networks import as_float
from dsbbench.tempering.starts import Precondition, fit_start
from dsbbench.variational.gaussians import Mixture
from dsbbench.variational.precondition import fit_mixture, initial_gaussian


class Shape(NamedTuple):
    """A path of ``pieces`` pieces of ``length`` steps, which costs ``cost`` evaluations."""

    pieces: int
    length: int
    cost: int

    @property
    def steps(self) -> int:
        return self.pieces * self.length


@dataclass(frozen=True)
class Settings:
    """Every choice that was made for one target and budget.

    Attributes:
        steps, path_cost: of a whole path, which has ``pieces`` pieces.
        batches: of ``batch`` new paths, each followed by ``updates`` updates on ``rows`` paths.
        groups: of ``group`` paths each, for the answer.
    """

    components: int
    close: bool
    pieces: int
    steps: int
    path_cost: int
    freedom: float
    batches: int
    batch: int
    updates: int
    rows: int
    learning_rate: float
    groups: int
    group: int


class AnnealedSampler(BatchedMethod):
    """A sampler that anneals from a start to the target by controlled Langevin steps."""

    needs = ("gradient",)

    precondition: Annotated[
        Precondition | None,
        Option("The start: auto fits a mixture, and none is the initial law's Gaussian."),
    ] = None
    width: Annotated[int, Option("Units in each hidden layer.", at_least=1, at_most=4096)] = 64
    batch: Annotated[
        int | None, Option("Training paths that are simulated together.", at_least=4, at_most=4096)
    ] = None
    replays: Annotated[
        int, Option("Updates that a training path serves, on average.", at_least=1, at_most=1000)
    ] = 3
    learning_rate: Annotated[
        float | None, Option("Adam's peak step; auto is small for a short training.", above=0)
    ] = None
    z_share: Annotated[
        float | None,
        Option("Share of the budget for the answer; 1 trains nothing.", at_least=0, at_most=1),
    ] = None

    @abstractmethod
    def shapes(self, dim: int) -> list[Shape]:
        """The paths that the options allow, from the cheapest up."""

    @abstractmethod
    def fewest_paths(self, samples: int) -> int:
        """The paths without which there is no answer."""

    @abstractmethod
    def groups(self, paths: int, dim: int) -> tuple[int, int]:
        """The count and the size of the groups in which up to ``paths`` paths are drawn."""

    @abstractmethod
    def training_batch(self, steps: int) -> int:
        """The training paths that are simulated together."""

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return PILOT_DRAWS + self._least(self.shapes(problem.dim)[0], samples)

    def plan(self, problem: DensityProblem, run: Run) -> tuple[State, Lessons]:
        """Fit the start and settle every option. It charges the training that it plans."""
        start = self._start(problem, run)
        run.charge(PILOT_DRAWS)
        pilot = jax.device_get(drawn(problem, start, run.next_key(), PILOT_DRAWS))
        chosen = self._settled(problem.dim, run, start, pilot)
        run.record(settings=asdict(chosen))
        run.charge(chosen.batches * chosen.batch * chosen.path_cost)
        state = {
            "start": start.stored(),
            "curvature": as_float(defaults.curvature(pilot)),
            "freedom": as_float(chosen.freedom),
            "shape": (chosen.pieces, chosen.steps // chosen.pieces, chosen.path_cost),
            "groups": chosen.groups,
            "group": chosen.group,
            "params": langevin.init_params(
                run.next_key(), start, self.width, defaults.first_step(chosen.steps)
            ),
        }
        counts = chosen.batches, chosen.batch, chosen.updates, chosen.rows
        return state, Lessons(*counts, chosen.learning_rate)

    def _settled(self, dim: int, run: Run, start: Mixture, pilot: Walkers) -> Settings:
        distance, left = defaults.distance(pilot), run.remaining
        close = is_close(np.where(pilot.inside, pilot.log_phi, -np.inf).astype(float), dim)
        share = defaults.z_share(left, close) if self.z_share is None else self.z_share
        shape = self._shape(dim, run, distance, share)
        paths = min(
            int(share * left) // shape.cost, left // shape.cost - self._fewest_lessons(shape)
        )
        count, size = self.groups(max(paths, self.fewest_paths(run.samples)), dim)
        batch = self.training_batch(shape.steps)
        batches = 0 if share == 1 else (left // shape.cost - count * size) // batch
        rows = min(defaults.rows(shape.steps), batch)
        rate = self.learning_rate or defaults.learning_rate(batches * batch * shape.cost)
        return Settings(
            components=start.size,
            close=close,
            pieces=shape.pieces,
            steps=shape.steps,
            path_cost=shape.cost,
            freedom=defaults.freedom(distance, dim),
            batches=batches,
            batch=batch,
            updates=self.replays * batch // rows,
            rows=rows,
            learning_rate=rate,
            groups=count,
            group=size,
        )

    def annealing(self, problem: DensityProblem, state: State) -> Annealing:
        start, shape = Mixture.restored(state["start"]), Shape(*state["shape"])
        scales = state["curvature"], state["freedom"]
        return Annealing(problem, start, *scales, shape.pieces, shape.length)

    def drawn_groups(
        self, run: Run, state: State, draw: Callable[[Array, int], Any]
    ) -> tuple[int, Source]:
        """A count of groups that is fixed beforehand, and their source."""
        size, shape = state["group"], Shape(*state["shape"])
        numbers = (shape.length + len(state["start"][0])) * len(state["curvature"])
        widest = self.widest(size, numbers)
        source = Source(run, lambda paths: draw(run.next_key(), paths), size, shape.cost, widest)
        return min(max(state["groups"], -(-run.samples // size)), source.affordable), source

    def _start(self, problem: DensityProblem, run: Run) -> Mixture:
        share = min(run.budget // 2, run.budget - self.minimum_budget(problem, run.samples))
        if self.precondition is None:
            return fit_mixture(problem, run, share).mixture
        fit = fit_start(problem, run, self.precondition, share)
        return Mixture.of([initial_gaussian(problem)]) if fit is None else fit

    def _shape(self, dim: int, run: Run, distance: float, share: float) -> Shape:
        cheapest, *others = self.shapes(dim)
        fitting = [
            shape
            for shape in others
            if shape.steps <= defaults.wanted_steps(distance, run.remaining)
            and shape.cost <= defaults.dearest_path(share * run.remaining)
            and self._least(shape, run.samples) <= run.remaining
        ]
        return [cheapest, *fitting][-1]

    def _least(self, shape: Shape, samples: int) -> int:
        return (self.fewest_paths(samples) + self._fewest_lessons(shape)) * shape.cost

    def _fewest_lessons(self, shape: Shape) -> int:
        return (
            0 if self.z_share == 1 else defaults.FEWEST_BATCHES * self.training_batch(shape.steps)
        )
