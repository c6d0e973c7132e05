"""What the samplers that learn from particles share: the rounds, the weights and the answer."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, ClassVar

import jax
import numpy as np
from jax import Array

from dsbbench.core.batching import spans
from dsbbench.core.compilation import compiled
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.problem import Particles as System
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.density import correction
from dsbbench.diffusion.density.buffered import defaults
from dsbbench.diffusion.density.buffered.backing import BackedPool, Backing
from dsbbench.diffusion.density.buffered.buffer import BLOCK, Buffer, in_blocks, located
from dsbbench.diffusion.density.buffered.frames import Framed, Frames, enter
from dsbbench.diffusion.density.buffered.framing import adapted_frames, framed, round_frame, split
from dsbbench.diffusion.density.correction import Batch, Source, heights
from dsbbench.diffusion.density.model import State
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.training import Schedule
from dsbbench.tempering.population import Mover, joined
from dsbbench.tempering.schedule import TemperedMethod
from dsbbench.tempering.tempered_laws import Bridge, Particles

# A sampler's learned law of z given its component: a tree of arrays and plain values.
Law = dict[str, Any]


class BufferedSampler(TemperedMethod):
    """SMC fills a buffer, a law is fitted to it, and that law's weighted draws refill it."""

    # Whether the law has the symmetries of a system of particles, which its frame must then keep.
    is_equivariant: ClassVar[bool] = False

    rounds: Annotated[
        int | None,
        Option(
            "Trainings, with a new buffer for each; auto follows the need.", at_least=1, at_most=100
        ),
    ] = None
    updates: Annotated[
        int | None, Option("Updates in each round; auto follows the budget.", at_least=0)
    ] = None
    width: Annotated[int, Option("Units in each hidden layer.", at_least=1, at_most=4096)] = 64
    learning_rate: Annotated[float, Option("Adam's peak step.", above=0)] = 6e-3
    z_share: Annotated[
        float | None,
        Option("The least share of the budget for draws behind log Z.", at_least=0, at_most=0.9),
    ] = None
    weighted: Annotated[
        bool, Option("Correct the answer by importance weights, from all draws since training.")
    ] = True
    truncate: Annotated[
        bool, Option("Cap uneven weights, and let new particles supply what is cut.")
    ] = True

    @abstractmethod
    def untrained(self, rows: Framed, components: int, system: System | None, key: Array) -> Law:
        """The law before any training."""

    @abstractmethod
    def trained(self, law: Law, rows: Framed, key: Array, schedule: Schedule) -> Law:
        """The law after more training on these rows."""

    @abstractmethod
    def propose(self, law: Law, component: np.ndarray, key: Array) -> tuple[Array, Array]:
        """A draw z for each component, and its log density or what stands for that in a weight."""

    @abstractmethod
    def recall(self, law: Law, component: np.ndarray, z: np.ndarray, key: Array) -> Array:
        """The same log density for given rows, as if ``propose`` had drawn them."""

    def likelihood(self, law: Law, rows: Framed, key: Array) -> np.ndarray:
        """``recall`` of any number of rows."""
        keys = _keys(key)
        return in_blocks(lambda x: self.recall(law, x.component, x.z, next(keys)), rows, self.wide)

    def updates_in(self, usual: int) -> int:
        """The updates of a round, for which the default rule gives ``usual``."""
        return usual if self.updates is None else self.updates

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return defaults.fewest_for_rounds(self.rounds) + _whole_blocks(samples)

    def fit(self, problem: DensityProblem, run: Run) -> State:
        spare = run.budget - self.minimum_budget(problem, run.samples)
        z_share = defaults.Z_SHARE if self.z_share is None else self.z_share
        kept = _whole_blocks(run.samples) + min(int(z_share * run.budget), spare)
        bridge = self.bridge(problem, run, kept + defaults.fewest_for_rounds(self.rounds))
        plan = defaults.plan(run.remaining - kept, problem.dim, self.rounds)
        buffer = Buffer.by_smc(bridge, run, plan.smc, plan.size, plan.work)

        system = problem.particles if self.is_equivariant else None
        frames = round_frame(buffer) if system else adapted_frames(buffer, bridge.fit)
        rows = framed(frames, buffer)
        law, ess_share = self.untrained(rows, len(frames.bend), system, run.next_key()), None
        for number in range(1, plan.rounds + 1):
            frames = frames.weighed(rows.component)
            updates = self.updates_in(defaults.updates(plan.updates, number, ess_share or 0))
            law = self.trained(law, rows, run.next_key(), Schedule(updates, self.learning_rate))
            is_good = self.rounds is None and (ess_share or 0) > defaults.GOOD_ESS_SHARE
            if is_good or number == plan.rounds:
                break
            ess_share = self._refill(buffer, frames, law, rows, plan.draws) / plan.draws
            run.record(round=number, ess_share=ess_share)
            rows = framed(frames, buffer)

        state = {"frames": frames.plain(), "law": jax.device_get(law)}
        is_uneven = (ess_share or 0) <= defaults.GOOD_ESS_SHARE
        if is_uneven and plan.backing and self.weighted and self.truncate:
            state["backing"] = tuple(self._backing(buffer, bridge, frames, law, plan.backing))
        extra = run.remaining - _whole_blocks(run.samples)
        found = {"rounds": number, "components": frames.partition.size, "extra_draws": extra}
        run.record(settings=asdict(plan) | found)
        return state | {"extra_draws": extra}

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """The draws as they are or, if weighted, as all of them correct it; and their Z."""
        frames, law = Frames.stored(state["frames"]), state["law"]

        def draw(size: int) -> Batch:
            x, log_factor = self._proposed(frames, law, run, size)
            return x, _log_weights(heights(problem, x), log_factor)

        source = Source(run, draw, BLOCK, 1, self._widest(frames))
        new_pool = correction.plain_pool(self.weighted, self.truncate)
        if "backing" in state:
            new_pool = partial(BackedPool, Backing(*state["backing"]))
        return correction.answer(source, state["extra_draws"], new_pool)

    def for_reuse(self, state: State) -> State:
        """The state without the backing's particles, which two answers must not share."""
        return {name: value for name, value in state.items() if name != "backing"}

    def reverse_log_weights(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        frames, keys = Frames.stored(state["frames"]), _keys(key)
        rows = in_blocks(
            lambda x: enter(frames, x, heights(problem, x), np.zeros_like(x), next(keys)),
            as_float(points),
            self.wide,
        )
        return self._recalled(frames, state["law"], rows, next(keys))

    def _refill(self, buffer: Buffer, frames: Frames, law: Law, rows: Framed, draws: int) -> float:
        """Fill the buffer again with the help of the law's draws, and give their ESS."""
        seen, held = split(rows)
        old, unseen = (
            self._recalled(frames, law, each, buffer.mover.run.next_key())
            for each in (seen.take(slice(max(len(rows.z) // 8, BLOCK))), held)
        )
        # The law is too sure of the rows that it has seen, and would seem to need none of them.
        old += max(np.median(unseen) - np.median(old), 0)
        return buffer.refill(old, *self._new_particles(buffer.mover, frames, law, draws))

    def _backing(
        self, buffer: Buffer, bridge: Bridge, frames: Frames, law: Law, evaluations: int
    ) -> Backing:
        run = buffer.mover.run
        fresh = buffer.unseen(bridge, evaluations)
        rows = framed(frames, fresh)
        log_ratios = self._recalled(frames, law, rows, run.next_key())
        # Framing turns a system of particles, and the ratios are those of the turned points.
        points = in_blocks(lambda x: _leave(frames, x.component, x.z)[0], rows, self.wide)
        worth = min(fresh.worth, len(log_ratios))
        # SMC's log Z is seldom far too high.
        log_cap = max(buffer.log_z, fresh.log_z) + np.log(run.remaining / worth)
        return Backing.of(points, log_ratios, worth, log_cap, buffer.log_z, run)

    def _widest(self, frames: Frames) -> int:
        return self.widest(BLOCK, frames.axes.parts.mean.size)

    def _proposed(self, frames: Frames, law: Law, run: Run, size: int) -> Batch:
        """``size`` draws x, and what to add to log γ(x) for their log weights."""
        chances = np.exp(np.asarray(frames.axes.log_weights, float))
        rng = numpy_rng(run.next_key())
        component = rng.choice(len(chances), size, p=chances / chances.sum()).astype(np.int32)
        z, log_density = self.propose(law, component, run.next_key())
        x, log_factor = jax.device_get(_leave(frames, component, z))
        log_factor = (
            log_factor.astype(float) - np.asarray(log_density) - frames.log_choice(component)
        )
        # A draw that overflows lies where no proper target has mass that could be counted.
        lost = ~np.isfinite(x).all(axis=1) | ~np.isfinite(log_factor)
        return np.where(lost[:, None], 0, x), np.where(lost, -np.inf, log_factor)

    def _new_particles(
        self, mover: Mover, frames: Frames, law: Law, count: int
    ) -> tuple[Particles, np.ndarray]:
        calls = spans(count // BLOCK, min(count // BLOCK, self._widest(frames)))
        x, log_factor = joined([self._proposed(frames, law, mover.run, n * BLOCK) for n in calls])
        mover.run.charge(count)
        new = located(mover.bridge, x)
        return new, _log_weights(new.log_start + new.log_ratio, log_factor)

    def _recalled(self, frames: Frames, law: Law, rows: Framed, key: Array) -> np.ndarray:
        """The log weight that each row would have had as a draw."""
        log_density = self.likelihood(law, rows, key)
        return rows.height.astype(float) - log_density - frames.log_choice(rows.component)


def _log_weights(log_gamma: Any, log_factor: np.ndarray) -> np.ndarray:
    log_gamma = np.asarray(log_gamma, float)
    return np.where(np.isfinite(log_gamma), log_gamma, -np.inf) + log_factor


def _keys(key: Array) -> Iterator[Array]:
    return (jax.random.fold_in(key, number) for number in itertools.count())


def _whole_blocks(samples: int) -> int:
    return -(-samples // BLOCK) * BLOCK


_leave = compiled(Frames.leave)
