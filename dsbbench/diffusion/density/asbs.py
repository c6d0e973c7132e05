"""The adjoint Schrödinger bridge sampler (Liu et al. 2025, arXiv 2506.22565).

IPF by regression. Each round draws the ends (Z₀, Z_T) of new paths, and fits the corrector
h = ∇log ψ_T and then the drift u = ∇log φ_t, for which ∇log φ_T = ∇log Φ − h. Both are measured
against the stationary chain, so the paper's corrector is h(z) − z.

Departures, with the options that undo them:

- The chain moves in the whitened coordinates of a variational fit (``precondition=none``).
- It starts from the uncontrolled chain's corrector, and the paper from zero.
- The corrector is the first step of a forward drift, which gives each path an importance weight.
- Each regression mixes the slope and the pull of ``adjoint_matching``, with the same fixed point
  (``control_variates=false``), and is damped as by Blessing et al. 2026, arXiv 2603.00530
  (``damping=0``).
- Each step's variance is fitted too (``learn_noise=false``), and no end serves two rounds.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Annotated

import jax
import numpy as np
from jax import Array

from dsbbench.core.batching import spans
from dsbbench.core.method import Method, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion import sde, training
from dsbbench.diffusion.density import correction, dsb_gs, reverse_paths
from dsbbench.diffusion.density.adjoint_matching import (
    Ends,
    Goals,
    Regression,
    Steps,
    clipped_slopes,
    draw_ends,
    misfit,
    slope_at_origin,
    stiffness,
)
from dsbbench.diffusion.density.model import DRAW_BATCH, Model, State, negative_elbo, whole_batches
from dsbbench.diffusion.density.options import PathOptions
from dsbbench.diffusion.density.start import PILOT_DRAWS, Start, fitted_start
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Progress, Schedule

_BATCH = 128
# The forward drift is the smooth one, so a narrow network and fewer updates serve it.
_FORWARD_WIDTH, _FORWARD_SHARE = 32, 0.25
# Paths are drawn by weights that are averaged over less than a round.
_AVERAGING = 0.02


@dataclass(frozen=True)
class Settings:
    """Every choice that was made for one target and budget. Paths and updates are a round's."""

    components: int
    close: bool
    horizon: float
    steps: int
    width: int
    control_variates: bool
    damping: float
    learning_rate: float
    rounds: int
    paths: int
    updates: int
    extra_paths: int


class ASBS(PathOptions):
    """A Schrödinger bridge learned by regression, for one gradient a path, with an unbiased Z.

    It is the adjoint Schrödinger bridge sampler of Liu et al. (2025). Their plain regressions are
    ``precondition=none,control_variates=false,learn_noise=false,damping=0``.
    """

    rounds: Annotated[
        int | None,
        Option("Rounds, each on new paths; auto follows the budget.", at_least=1, at_most=10_000),
    ] = None
    updates: Annotated[
        int | None,
        Option("Updates of the drift in all; auto follows the budget.", at_least=1, at_most=1e9),
    ] = None
    paths: Annotated[
        int | None,
        Option("The most paths for training and for Z; auto is the whole budget.", at_least=1),
    ] = None
    width: Annotated[
        int | None,
        Option("Units in each hidden layer; auto is 64 or 128.", at_least=1, at_most=4096),
    ] = None
    damping: Annotated[
        float | None,
        Option("A round moves 1 / (1 + damping) of the way to its fit.", at_least=0, at_most=1e6),
    ] = None
    control_variates: Annotated[
        bool, Option("Regress on a less noisy mixture of the paper's two targets.")
    ] = True

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return PILOT_DRAWS + whole_batches(samples) + (self.rounds or 1) * _BATCH

    def scaled(self, work: int) -> tuple[Method, int]:
        # Left to their rule, the updates would grow only as the root of the work.
        return replace(self, updates=self.updates or 1 + work // 64), work

    def fit(self, problem: DensityProblem, run: Run) -> State:
        start = fitted_start(self, problem, run, self.sigma)
        chosen = settled(self, start, run)
        run.record(settings=asdict(chosen))
        chain = sde.Chain.stationary(chosen.horizon, chosen.steps)
        model = start.model(chain, self.activation, _BATCH)
        backward, forward = (
            model.new_control(run.next_key(), width, learn_noise=self.learn_noise)
            for width in (chosen.width, _FORWARD_WIDTH)
        )
        run.charge(chosen.rounds * chosen.paths)
        widest = self.widest(_BATCH, model.path_numbers)
        backward, forward, elbo = train(model, backward, forward, run.next_key, chosen, widest)
        run.record(round=chosen.rounds, elbo=elbo)
        state = model.stored(chosen.horizon, chosen.extra_paths)
        state |= {"backward": backward, "forward": forward}
        return correction.with_components_weighed(self, problem, run, state)

    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        return dsb_gs.draw(model, state["backward"], state["forward"], key)

    sample = correction.answer_of_paths
    reverse_log_weights = reverse_paths.log_weights


def train(
    model: Model, u: Params, v: Params, next_key: dsb_gs.Keys, chosen: Settings, widest: int
) -> tuple[Params, Params, Array]:
    """The backward and forward drifts, from ``u`` and ``v``, and the last round's ELBO."""
    to_target = Steps.of(model.chain.clock, sde.step_lengths(chosen.horizon, chosen.steps))
    to_noise, activation = to_target.turned(), model.activation

    def regress(now: Progress, steps: Steps, goals: Goals, updates: int) -> Progress:
        data = Regression(steps, goals, now.averaged, as_float(chosen.damping), activation)
        schedule = Schedule(chosen.rounds * updates, chosen.learning_rate, averaging=_AVERAGING)
        return training.advance(misfit, now, data, next_key(), schedule, updates)

    backward, forward = training.start(u), training.start(v)
    for _ in range(chosen.rounds):
        ends = _new_ends(model, backward.averaged, forward.averaged, next_key, chosen.paths, widest)
        components, first, last = ends[:3]
        measured = stiffness(ends)
        # Noise has made the corrector's potential smooth.
        none = np.zeros_like(measured)
        of_corrector, of_drift = (
            (none, measured) if chosen.control_variates else (none + np.inf, none)
        )

        # ψ₀ φ₀ is constant, since the paths start from the stationary law.
        slope = -slope_at_origin(backward.averaged, to_target, components, first, activation)
        goals = Goals(components, last, first, slope, of_corrector)
        forward = regress(forward, to_noise, goals, math.ceil(_FORWARD_SHARE * chosen.updates))

        corrector = slope_at_origin(forward.averaged, to_noise, components, last, activation)
        goals = Goals(components, first, last, clipped_slopes(ends) - corrector, of_drift)
        backward = regress(backward, to_target, goals, chosen.updates)
    elbo = -negative_elbo(ends.log_weights)
    return training.finish(backward)[0], training.finish(forward)[0], elbo


def _new_ends(
    model: Model, backward: Params, forward: Params, next_key: dsb_gs.Keys, paths: int, widest: int
) -> Ends:
    batches = [
        draw_ends(replace(model, batch=span * _BATCH), backward, forward, next_key())
        for span in spans(paths // _BATCH, min(widest, paths // _BATCH))
    ]
    ends = Ends(*map(np.concatenate, zip(*jax.device_get(batches), strict=True)))
    correction.checked_paths(ends.last, ends.log_weights)
    # Repeating rows up to a power of two keeps down the shapes that are compiled.
    rows = np.arange(2 ** math.ceil(math.log2(paths))) % paths
    return Ends(*(each[rows] for each in ends))


def settled(options: ASBS, start: Start, run: Run) -> Settings:
    """What ``auto`` means, for the rest of the budget."""
    close, fewest = start.close, (options.rounds or 1) * _BATCH
    spare = run.remaining - whole_batches(run.samples)
    paths = min(spare, max(options.paths or spare, fewest))
    # Each path serves many updates, so training runs short of time before it does of paths.
    z_share = (0.9 if close else 0.6) if options.z_share is None else options.z_share
    batches = max(int((1 - z_share) * paths), fewest) // _BATCH
    # The regressions cannot see the weights of modes in one component, which drift each round.
    rounds = options.rounds or min(16 if start.covers else 32, batches)
    trained = batches // rounds * rounds * _BATCH
    # Near the fit there is little to learn, and more passes over the paths would learn noise.
    updates = options.updates or min(trained / (20 if close else 2), 18 * math.sqrt(trained))
    # Damping averages the rounds' noise. From afar, control variates already shorten each step.
    damping = 0.0 if options.control_variates and not close else 1.0
    return Settings(
        components=start.mixture.size,
        close=close,
        # A bridge needs no long horizon, and near the fit its drift is gentle.
        horizon=options.horizon or (1.0 if close else 2.0),
        steps=options.steps or (4 if close else 32),
        # From afar the network must learn the target's whole score, which it is never handed.
        width=options.width or (64 if close else 128),
        control_variates=options.control_variates,
        damping=damping if options.damping is None else options.damping,
        learning_rate=options.learning_rate or (5e-3 if close else 1e-2),
        rounds=rounds,
        paths=trained // rounds,
        updates=math.ceil(updates / rounds),
        extra_paths=max(paths - trained, 0) // DRAW_BATCH * DRAW_BATCH if z_share else 0,
    )
