"""What ``auto`` means for the posterior samplers: one rule for each choice, with its reason."""

import math
from dataclasses import dataclass, replace

from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.interpolants import PATHS, Noising
from dsbbench.diffusion.posterior.validation import Effort

# The start's error falls as exp(−T/2), which is under 2% here.
HORIZON = 8.0

_MOST_UPDATES = 10**9


@dataclass(frozen=True)
class StartChoices:
    """What the simulations decided.

    Attributes:
        set_encoder: for exchangeable rows, ``summary`` or ``network``.
        columns: how many columns of the encoded y are read.
        uniform_parameters: how many are learned on their own scale.
        preconditioner: ``none``, ``ridge`` or ``network``.
    """

    held_out: int
    set_encoder: str | None
    columns: int
    uniform_parameters: int
    preconditioner: str
    preconditioner_training: Effort | None


@dataclass(frozen=True)
class Settings:
    """Every choice behind a fit. The cell stores it.

    Attributes:
        path: that of the first round, by its name in ``PATHS``.
        half_round: the training of each drift after the first.
    """

    start: StartChoices
    path: str
    horizon: float
    training: Effort
    rounds: int = 1
    half_round: Effort | None = None

    @property
    def first_path(self) -> Noising:
        return PATHS[self.path](as_float(self.horizon))


def bridge_horizon(rounds: int) -> float:
    """A round of IPF is worth one more horizon's length, but IPF slows down on very short ones."""
    return max(HORIZON / rounds, 1)


def effort(updates: int | None, simulations: int) -> Effort:
    """The user's updates, or else enough for early stopping to decide.

    That is 12,000 at 10,000 simulations, and at least eight passes over them.
    """
    if updates is not None:
        return Effort(updates, stop_early=False)
    return Effort(round(max(120 * math.sqrt(simulations), simulations / 16)), stop_early=True)


def set_encoder(whole: Effort) -> Effort:
    """It has only to find a few features, but takes about 1,000 updates to notice any."""
    updates = max(whole.share(0.15).updates, min(whole.updates, 1000))
    return replace(whole, updates=updates, rate=2e-2)


def preconditioner(whole: Effort) -> Effort:
    """A Gaussian's likelihood is far less noisy than the score's loss, so it needs less."""
    return whole.share(0.4)


def after_pilot(whole: Effort, pilot: Effort) -> Effort:
    """The preconditioner's full training. Its best rate falls as the root of its length."""
    longer = preconditioner(whole)
    return replace(longer, rate=pilot.rate * math.sqrt(pilot.updates / longer.updates))


def shaping(whole: Effort) -> Effort:
    """A linear preconditioner leaves the diffusion a strong signal, which bears a higher rate.

    Fewer updates then do as well, but a number that the user chose is kept.
    """
    return replace(whole.share(0.6) if whole.stop_early else whole, rate=1e-2)


def refining(whole: Effort, preconditioner: Effort) -> Effort:
    """A learned preconditioner leaves the diffusion a faint signal, which it is slow to find.

    At the usual rate the gradient's noise hides that signal for good, and an early stop would come
    before it is found. A decay that cured the preconditioner's overfitting is needed here too.
    """
    return replace(whole, rate=1.5e-3, stop_early=False, weight_decay=preconditioner.weight_decay)


def trial(whole: Effort) -> Effort:
    """A training that only compares two starts need not converge."""
    return whole.share(1 / 6)


def half_round(first: Effort) -> Effort:
    """Each drift after the first starts from the previous round's, so it needs far less.

    A late round gains too little for held-out rows to show, and IPF stalls if it is thrown away.
    """
    return replace(first.share(1 / 8), rate=2e-3, stop_early=False, follows=True)


def early_stage(last: Effort) -> Effort:
    """An early stage of a sequential run has only to outline the posterior."""
    return last.share(0.3)


def timed_updates(work: int, calls_an_update: int = 10) -> int:
    """Under a time budget, training grows with the calls, so that time follows the work."""
    return min(math.ceil(work / calls_an_update), _MOST_UPDATES)
