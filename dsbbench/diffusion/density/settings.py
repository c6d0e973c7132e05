"""What ``auto`` means for DDGS, PIS and DSB-GS: options and a budget become one frozen record.

``left`` is the number of evaluations that remain once the start has been fitted.
"""

from bisect import bisect_left
from dataclasses import asdict, dataclass, replace

import numpy as np

from dsbbench.core.method import Method, Run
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
_BUDGET_OF_THE_PATH_CAP = 10_000_000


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


def for_ddgs(options: LossOptions, start: Start, run: Run) -> Settings:
    return _settled(options, start, run, _horizon(start), 1)[0]


def for_pis(options: LossOptions, start: Start, run: Run) -> Settings:
    return _settled(options, start, run, 1.0, 1)[0]


def for_dsb_gs(options: LossOptions, start: Start, run: Run, rounds: int) -> BridgeSettings:
    """A round of IPF shrinks the error about as much as one more horizon's length does."""
    first, paths = _settled(options, start, run, _horizon(start) / rounds, rounds)
    # A path calls the target only for its score, so without that the reversal is free.
    batches = max(int((0.5 if first.score else 1) * paths) // first.batch, 1)
    # Near a good fit there is little to learn, and a large step would learn mostly noise.
    rate = first.learning_rate / 5 if first.close else first.learning_rate
    return BridgeSettings(
        **asdict(first), reversal_batches=batches, reversal_rate=rate, projection_batches=batches
    )


def minimum_budget(options: LossOptions, samples: int, rounds: int = 1) -> int:
    path_cost = (options.steps or _FEWEST_STEPS) + 1 if options.score else 1
    return PILOT_DRAWS + (whole_batches(samples) + _fewest_paths(options, rounds)) * path_cost


def scaled(options: LossOptions, work: int, rounds: int = 1) -> tuple[Method, int]:
    """For a time budget: the count at which training takes ``work`` paths, if they are capped."""
    if options.score is not False and not options.uses_flow:
        return options, work
    cap = _most_free_paths(options, 0, rounds)
    # The automatic steps would double where the budget jumps.
    pinned = replace(options, steps=options.steps or _FREE_STEPS)
    return pinned, work if work <= cap else work * _BUDGET_OF_THE_PATH_CAP // cap


def usual_steps(left: int) -> int:
    """Finer steps make a better sampler but fewer updates, so they double as the budget grows."""
    return _FEWEST_STEPS * 2 ** bisect_left([2e5, 2e6, 5e7], left)


def _settled(
    options: LossOptions, start: Start, run: Run, horizon: float, rounds: int
) -> tuple[Settings, int]:
    left, close = run.remaining, start.close
    draws, fewest = whole_batches(run.samples), _fewest_paths(options, rounds)
    score, steps = _score_and_steps(options, left, draws, rounds, close)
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
    extra = int(_z_share(options, left, score, close, rounds) * left) // path_cost
    extra = max(extra, min(_stand_ins(draws, start.pilot), spare // 2))
    extra = max(min(extra, spare - fewest), 0) // DRAW_BATCH * DRAW_BATCH
    paths = spare - extra
    if not score and paths > (cap := _most_free_paths(options, run.budget, rounds)):
        paths = cap
        run.note("without the score, training stops early: part of the budget is not spent")
    paths //= rounds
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
    ), paths


def _horizon(start: Start) -> float:
    """A close start leaves little for the noise to erase."""
    return 2.0 if start.close else 6.0


def _score_and_steps(
    options: LossOptions, left: int, draws: int, rounds: int, close: bool
) -> tuple[bool, int]:
    """Near a good fit the score helps at once. From afar it helps only after many updates."""
    steps, fewest = options.steps or usual_steps(left), draws + _fewest_paths(options, rounds)
    if options.score:
        while not options.steps and steps > _FEWEST_STEPS and (steps + 1) * fewest > left:
            steps //= 2
        return True, steps
    from_afar = draws + _UPDATES_FROM_AFAR * rounds * (options.batch or 2 * _SMALLEST_BATCH)
    pays = left // (steps + 1) >= (2 * fewest if close else from_afar)
    if options.score is None and not options.uses_flow and pays:
        return True, steps
    return False, options.steps or max(steps, _FREE_STEPS)


def _fewest_paths(options: LossOptions, rounds: int) -> int:
    """The shortest training that still takes a few updates in each round."""
    return _FEWEST_UPDATES * rounds * (options.batch or _SMALLEST_BATCH)


def _most_free_paths(options: LossOptions, budget: int, rounds: int) -> int:
    """Without the score a path is one evaluation, so the budget alone would not bound the time.

    A path through a bridge's probability flow takes much longer, so it gets the lower cap.
    """
    cap = max(50_000 * rounds, 0 if options.uses_flow and rounds > 1 else 400_000)
    return max(cap, cap * budget // _BUDGET_OF_THE_PATH_CAP)


def _z_share(options: LossOptions, left: int, score: bool, close: bool, rounds: int) -> float:
    """What training cannot use goes on more paths for Z. From afar, it can use nearly all."""
    if options.z_share is not None:
        return options.z_share
    if options.uses_flow:
        return 0.0
    if not score:
        return min(0.2, _most_free_paths(options, left, rounds) / 4 / left)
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
