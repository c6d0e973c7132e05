"""One method on one target under a counted budget: seeds, ledger, clocks and checks."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dsbbench.core.budget import UNITS, Budget, Ledger, Track, metering
from dsbbench.core.draws import Draws
from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Method, Run
from dsbbench.core.problem import Problem, SimulatorProblem
from dsbbench.core.randomness import key_for
from dsbbench.harness.measuring.answers import check_result, effective_size_of, r_hat_of, shuffled
from dsbbench.harness.measuring.clock import Stopwatch, Timing, timed
from dsbbench.harness.measuring.doubts import doubts_about
from dsbbench.harness.measuring.pairing import problem_for, track_of
from dsbbench.models.diagnosis import explaining, remarks_on_density
from dsbbench.models.target import Target
from dsbbench.registry import Entry


@dataclass(frozen=True)
class Training:
    """What ``fit`` made and cost. An amortised method's serves every observation."""

    method: Method
    state: Any
    ledger: Ledger
    timing: Timing
    notes: list[str]
    diagnostics: list[dict[str, Any]]


@dataclass(frozen=True)
class Outcome:
    """The draws of a trial, and the clocks behind their times.

    Attributes:
        draw_calls: the evaluations or simulations that were spent within ``draw_seconds``.
    """

    draws: Draws
    training: Training
    sampling: Timing
    draw_calls: int


@dataclass(frozen=True)
class Trial:
    """A cell's description, built. Its draws are a pure function of it and of ``work``.

    Attributes:
        instrument: wraps the problem before the method sees it, as the audit does.
    """

    target: Entry[Target]
    method: Entry[Method]
    observation: int | None
    budget: Budget
    seed: int
    samples: int
    instrument: Callable[[Problem], Problem] = lambda problem: problem

    def train(self, work: int | None = None) -> Training:
        """Fit under the budget's count or, for a time budget, at the given amount of work."""
        method, count = self.method.value, int(self.budget.amount)
        if work is not None:
            method, count = method.scaled(work)
        problem, observation = self.problem(), self.observation
        if method.amortised and isinstance(problem, SimulatorProblem):
            problem, observation = replace(problem, observation=None), None
        ledger = Ledger(count, UNITS[track_of(self.target.value, method)])
        run = Run(ledger, self.key("fit", observation), self.samples)
        with explaining(*self._pair()), _held_to(ledger):
            state, timing = timed(lambda: method.fit(problem, run))
        return Training(method, state, ledger, timing, run.notes, run.diagnostics)

    def draw(self, training: Training) -> Outcome:
        """Sample from a fit. The cell is charged the whole of that fit."""
        target, problem, ledger = self.target.value, self.problem(), copy.copy(training.ledger)
        drawing = Stopwatch()
        run = Run(ledger, self.key("sample", self.observation), self.samples, drawing)
        with explaining(*self._pair()), _held_to(ledger):
            answer, timing = timed(lambda: training.method.sample(problem, run, training.state))
        result = check_result(answer, run, problem.dim)
        if system := getattr(target, "particles", None):
            result = shuffled(result, system, self.key("shuffle", self.observation))
        run.notes += remarks_on_density(*self._pair(), result)
        if ledger.spent == 0 and training.method.family != "control":
            raise MethodFailure(
                f"the method stated no {ledger.unit}: call run.charge, or set keeps_ledger = False"
            )
        values = self._constrained(result.points)
        if not np.isfinite(values).all():
            raise MethodFailure("some draws overflow on the parameters' own scale")
        raw = None if result.raw is None else self._constrained(result.raw)
        if raw is not None and not np.isfinite(raw).all():
            raw = None
            run.note("some raw draws overflow on the parameters' own scale, so there is no mmd_raw")
        elif raw is None and training.method.family == "diffusion" and result.log_weights is None:
            raw = values
        draw_seconds, draw_calls = drawing.timing.working, run.draw_calls
        if draw_calls is None:
            draw_seconds, draw_calls = timing.working, ledger.spent - training.ledger.spent
        fit, compiling = training.timing, training.timing.compiling + timing.compiling
        info = {
            "log_z": result.log_z,
            "log_z_se": result.log_z_se,
            "elbo": result.elbo,
            "ess": effective_size_of(result),
            "r_hat": r_hat_of(result),
            "pareto_k": result.pareto_k,
            ledger.unit: ledger.spent,
            "compile_seconds": compiling,
            "fit_seconds": fit.working,
            "sample_seconds": timing.working,
            "draw_seconds": draw_seconds,
            "wall_seconds": compiling + fit.working + timing.working,
        }
        doubts = doubts_about(result, target, training.method, self.observation)
        if target.is_improper(self.observation):
            info |= {"log_z": None, "log_z_se": None, "elbo": None}
        notes = [*training.notes, *run.notes, *doubts]
        draws = Draws(
            values,
            target.parameters,
            result.log_weights,
            {name: value for name, value in info.items() if value is not None},
            tuple(dict.fromkeys(notes)),
            (*training.diagnostics, *run.diagnostics),
            self.observation,
            raw,
        )
        return Outcome(draws, training, timing, draw_calls)

    def problem(self) -> Problem:
        return self.instrument(problem_for(self.target.value, self.method.value, self.observation))

    def _pair(self) -> tuple[Target, Track, int | None, Method]:
        target, method = self.target.value, self.method.value
        return target, track_of(target, method), self.observation, method

    def _constrained(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(jax.vmap(self.target.value.support.constrain)(jnp.asarray(points)), float)

    def key(self, phase: str, observation: int | None) -> jax.Array:
        names = (self.target.identity, self.method.identity)
        return key_for(*names, observation, str(self.budget), self.seed, phase)


@contextmanager
def _held_to(ledger: Ledger) -> Iterator[None]:
    """Meter real calls, and raise an overdraft even if XLA wrapped it or the method caught it."""
    try:
        with metering(ledger):
            yield
    except Exception:
        if ledger.overdraft is None:
            raise
    if ledger.overdraft is not None:
        raise ledger.overdraft from None
