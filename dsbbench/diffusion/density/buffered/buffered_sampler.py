"""What the samplers that learn from particles share: the rounds, the weights and the answer."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any

import jax
import numpy as np
from jax import Array

from dsbbench.core.batching import spans
from dsbbench.core.compilation import compiled
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.density import correction
from dsbbench.diffusion.density.buffered import defaults
from dsbbench.diffusion.density.buffered.buffer import BLOCK, Buffer, in_blocks, located
from dsbbench.diffusion.density.buffered.frames import Framed, Frames, enter
from dsbbench.diffusion.density.buffered.partition import partition
from dsbbench.diffusion.density.correction import Batch, Source, heights
from dsbbench.diffusion.density.model import State
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.training import Schedule
from dsbbench.tempering.pool import Truncate
from dsbbench.tempering.population import Mover, joined
from dsbbench.tempering.schedule import TemperedMethod
from dsbbench.tempering.tempered_laws import Particles
from dsbbench.variational.gaussians import Mixture

# A sampler's learned law of z given its component: a tree of arrays and plain values.
Law = dict[str, Any]


class BufferedSampler(TemperedMethod):
    """SMC fills a buffer, a law is fitted to it, and that law's weighted draws refill it."""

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
    truncate: Truncate = True

    @abstractmethod
    def untrained(self, rows: Framed, components: int, key: Array) -> Law:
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

        frames = _frames_for(buffer, bridge.fit, run)
        rows = _framed(frames, buffer, run)
        law, ess_share = self.untrained(rows, len(frames.bend), run.next_key()), None
        for number in range(1, plan.rounds + 1):
            frames = frames.weighed(rows.component)
            updates = self.updates_in(defaults.updates(plan.updates, number, ess_share or 0))
            law = self.trained(law, rows, run.next_key(), Schedule(updates, self.learning_rate))
            is_good = self.rounds is None and (ess_share or 0) > defaults.GOOD_ESS_SHARE
            if is_good or number == plan.rounds:
                break
            witnesses = rows.take(slice(max(plan.size // 8, BLOCK)))
            old = self._recalled(frames, law, witnesses, run.next_key())
            drawn, new = self._new_particles(buffer.mover, frames, law, plan.draws)
            ess_share = buffer.refill(old, drawn, new) / plan.draws
            run.record(round=number, ess_share=ess_share)
            rows = _framed(frames, buffer, run)

        if ess_share is not None and ess_share < defaults.POOR_ESS_SHARE:
            run.note(
                f"the learned law fits poorly, so log_z may be too low; the buffer's SMC gave "
                f"{buffer.log_z:.2f}"
            )
        extra = run.remaining - _whole_blocks(run.samples)
        found = {"rounds": number, "components": frames.partition.size, "extra_draws": extra}
        run.record(settings=asdict(plan) | found)
        return {"frames": frames.plain(), "law": jax.device_get(law), "extra_draws": extra}

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        """The draws as they are or, if weighted, as all of them correct it; and their Z."""
        frames, law = Frames.stored(state["frames"]), state["law"]

        def draw(size: int) -> Batch:
            x, log_factor = self._proposed(frames, law, run, size)
            return x, _log_weights(heights(problem, x), log_factor)

        source = Source(run, draw, BLOCK, 1, self._widest(frames))
        return correction.answer(source, state["extra_draws"], self.weighted, self.truncate)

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
        keys = _keys(key)
        log_density = in_blocks(
            lambda x: self.recall(law, x.component, x.z, next(keys)), rows, self.wide
        )
        return rows.height.astype(float) - log_density - frames.log_choice(rows.component)


def _frames_for(buffer: Buffer, fit: Mixture | None, run: Run) -> Frames:
    mover, particles = buffer.mover, buffer.particles
    log_density = particles.log_start + particles.log_ratio - buffer.log_z
    start = fit or Mixture.of([mover.frame])
    frames = Frames.of(partition(start, particles.points, log_density, mover.rng))
    return frames.adapted(_framed(frames, buffer, run))


def _framed(frames: Frames, buffer: Buffer, run: Run) -> Framed:
    def of_block(block: Particles) -> Framed:
        height, slope = block.log_start + block.log_ratio, block.start_slope + block.ratio_slope
        return enter(frames, block.points, height, slope, run.next_key())

    return in_blocks(of_block, buffer.particles, buffer.mover.bridge.wide)


def _log_weights(log_gamma: Any, log_factor: np.ndarray) -> np.ndarray:
    log_gamma = np.asarray(log_gamma, float)
    return np.where(np.isfinite(log_gamma), log_gamma, -np.inf) + log_factor


def _keys(key: Array) -> Iterator[Array]:
    return (jax.random.fold_in(key, number) for number in itertools.count())


def _whole_blocks(samples: int) -> int:
    return -(-samples // BLOCK) * BLOCK


_leave = compiled(Frames.leave)
