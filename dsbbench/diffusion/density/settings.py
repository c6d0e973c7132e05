"""What ``auto`` means for DDGS, PIS and DSB-GS: options and a budget become one frozen record.

``left`` is the number of evaluations that remain once the start has been fitted.
"""

from bisect import bisect_left
from dataclasses import asdict, dataclass, replace

import numpy as np

from dsbbench.core.method import Run
from dsbbench.diffusion.density.model import DRAW_BATCH, whole_batches
from dsbbench.diffusion.density.options import LossOptions
from dsbbench.diffusion.density.start import PILOT_DRAWS, Start

_FEWEST_STEPS = 8
# Without the score, steps cost no evaluations.
_FREE_STEPS = 16
_SMALLEST_BATCH = 32
_FEWEST_UPDATES = 4
_UPDATES_FROM_AFAR = 400
# Near a good fit, more evaluations of training than this no longer raise the ELBO.
_AMPLE_TRAINING = 2_000_000
_AMPLE_PATHS = 200_000
_REVERSAL_SHARE = 0.25


@dataclass(frozen=True)
class Settings:
    """Every choice that was made for one target and budget.

    Attributes:
        components, close: the start's size, and whether it is already near the target.
        batches: of ``batch`` new paths each, for training.
        extra_paths: how many the estimate of Z takes beyond the draws.
    """

    components: int
    close: bool
    horizon: float
    steps: int
    score: bool
    loss: str
    learning_rate: float
    batch: int
    batches: int
    extra_paths: int

    @property
    def path_cost(self) -> int:
        return self.steps + 1 if self.score else 1


@dataclass(frozen=True)
class BridgeSettings(Settings):
    """``batches`` is the first round's. Each later one has a reversal and then a projection."""

    reversal_batches: int
    reversal_rate: float
    projection_batches: int
    projection_rate: float


def for_ddgs(options: LossOptions, start: Start, run: Run) -> Settings:
    return _settled(options, start, run, _horizon(start), 1)


def for_pis(options: LossOptions, start: Start, run: Run) -> Settings:
    return _settled(options, start, run, 1.0, 1)


def for_dsb_gs(options: LossOptions, start: Start, run: Run, rounds: int) -> BridgeSettings:
    """The choices of DDGS, with its training shared among the rounds."""
    first = _settled(options, start, run, _horizon(start), rounds)
    slowing = 1.0
    if not (options.horizon or first.close):
        # Later rounds make up for a short horizon, whose steps are more exact. The flow has few.
        shrinkage = rounds if options.uses_flow else (rounds + 1) / 2
        first = replace(first, horizon=first.horizon / shrinkage)
        # They then only refine the first round, which a restart at its rate would undo.
        slowing = 1.0 if options.uses_flow else 0.3
    # The reversal is a regression, and soon done. The flow needs its score far more exactly.
    reversal = first.batches if options.uses_flow else max(int(_REVERSAL_SHARE * first.batches), 1)
    # A reversal calls the target only for the score, so without that it is free.
    projection = first.batches - reversal if first.score else first.batches
    # Near a good fit there is little to learn, and a large step would learn mostly noise.
    rate = first.learning_rate / 5 if first.close else first.learning_rate
    return BridgeSettings(
        **asdict(first),
        reversal_batches=reversal,
        reversal_rate=rate,
        projection_batches=projection,
        projection_rate=slowing * first.learning_rate,
    )


def minimum_budget(options: LossOptions, samples: int, rounds: int = 1) -> int:
    path_cost = (options.steps or _FEWEST_STEPS) + 1 if options.score else 1
    return PILOT_DRAWS + (whole_batches(samples) + _fewest_paths(options, rounds)) * path_cost


def usual_steps(left: int) -> int:
    """Finer steps make a better sampler but fewer updates, so they double as the budget grows."""
    return _FEWEST_STEPS * 2 ** bisect_left([2e5, 2e6, 5e7], left)


def _settled(options: LossOptions, start: Start, run: Run, horizon: float, rounds: int) -> Settings:
    left, close = run.remaining, start.close
    draws, fewest = whole_batches(run.samples), _fewest_paths(options, rounds)
    score, steps = _score_and_steps(options, left, draws, rounds, close or start.covers)
    # Only the losses of variance move mass between modes that share one component.
    many_modes = start.covers and score and options.loss != "kl"
    if many_modes:
        # One wide law already covers the modes. Long steps would blur the narrow ones, and a long
        # training would then drop the lighter ones.
        trains_long = left // (steps + 1) > _AMPLE_PATHS + 2 * (draws + fewest)
        steps, horizon = options.steps or (2 * steps if trains_long else steps), min(horizon, 3.0)
    loss = options.loss or ("log-variance" if many_modes else "kl")

    path_cost = steps + 1 if score else 1
    spare = left // path_cost - draws
    extra = int(_z_share(options, left, score, close) * left) // path_cost
    extra = max(extra, min(_stand_ins(draws, start.pilot), spare // 2))
    extra = max(min(extra, spare - fewest), 0) // DRAW_BATCH * DRAW_BATCH
    paths = (spare - extra) // rounds
    # Few paths are best spent on many small updates, and many on quieter gradients.
    batch = options.batch or _SMALLEST_BATCH * 2 ** bisect_left([1e4, 2e5, 1e6], paths)
    return Settings(
        components=start.mixture.size,
        close=close,
        horizon=options.horizon or horizon,
        steps=steps,
        score=score,
        loss=loss,
        learning_rate=options.learning_rate or _learning_rate(close and score, loss != "kl"),
        batch=batch,
        batches=max(paths // batch, 1),
        extra_paths=extra,
    )


def _horizon(start: Start) -> float:
    """A close start leaves little for the noise to erase."""
    return 2.0 if start.close else 6.0


def _score_and_steps(
    options: LossOptions, left: int, draws: int, rounds: int, at_once: bool
) -> tuple[bool, int]:
    """The score helps at once near a good fit or among many modes, and else after many updates."""
    steps, fewest = options.steps or usual_steps(left), draws + _fewest_paths(options, rounds)
    if options.score:
        while not options.steps and steps > _FEWEST_STEPS and (steps + 1) * fewest > left:
            steps //= 2
        return True, steps
    needed = max(draws + _UPDATES_FROM_AFAR * (options.batch or 2 * _SMALLEST_BATCH), fewest)
    needed = min(needed, 2 * fewest) if at_once else needed
    if options.score is None and not options.uses_flow and left // (steps + 1) >= needed:
        return True, steps
    return False, options.steps or max(steps, _FREE_STEPS)


def _fewest_paths(options: LossOptions, rounds: int) -> int:
    """The shortest training that still takes a few updates in each round."""
    return _FEWEST_UPDATES * rounds * (options.batch or _SMALLEST_BATCH)


def _z_share(options: LossOptions, left: int, score: bool, close: bool) -> float:
    """What training cannot use goes on more paths for Z. From afar, it can use nearly all."""
    if options.z_share is not None:
        return options.z_share
    if options.uses_flow:
        return 0.0
    if not score:
        return 0.2
    return float(np.clip(1 - _AMPLE_TRAINING / left, 0.2, 0.8)) if close else 0.1


def _stand_ins(draws: int, pilot: np.ndarray) -> int:
    """Paths in place of those that end where γ is zero: twice what the pilot foresees."""
    inside = int(np.isfinite(pilot).sum())
    return 2 * draws * (len(pilot) - inside) // max(inside, 1)


def _learning_rate(starts_near: bool, replays: bool) -> float:
    """Near the answer a large step learns mostly noise, and replayed paths soon go out of date."""
    if starts_near:
        return 2e-3
    return 6e-3 if replays else 1e-2
