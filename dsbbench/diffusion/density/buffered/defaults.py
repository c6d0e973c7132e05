"""How the samplers that learn from particles share out their evaluations and their training."""

from dataclasses import dataclass

import numpy as np

from dsbbench.diffusion.density.buffered.buffer import BLOCK
from dsbbench.tempering.starts import power_of_two

FEWEST_FOR_FIT = 2500
# From weights this even, one more buffer and training leave little to gain.
GOOD_ESS_SHARE = 0.2
# It is kept for log Z at first, and what the rounds leave unspent joins it.
Z_SHARE = 0.12
_BACKING_SHARE = 0.25
# For each coordinate. A shorter SMC knows the target less well than the learned law does.
_LEAST_BACKING = 4000
_MOST_ROUNDS = 4
_ROWS_A_COORDINATE = 32
_LOG_RATIO_A_STEP = 0.32


@dataclass(frozen=True)
class Plan:
    """What a fit spends.

    Attributes:
        smc: the evaluations for the first particles.
        backing: those kept for new particles, in case the weights stay uneven.
        rounds: the most trainings.
        size: the particles in the buffer.
        work: the evaluations that move each of them, whenever the buffer is filled.
        draws: the sampler's own draws from which it is filled again.
        updates: the updates of the first training.
    """

    smc: int
    backing: int
    rounds: int
    size: int
    work: int
    draws: int
    updates: int


def plan(evaluations: int, dim: int, rounds: int | None) -> Plan:
    """Beside the backing, half for SMC, which finds the mass, and half for buffers of its shape.

    A small budget has fewer rounds, since a round needs a block of draws to learn anything from.
    Training grows more slowly than the buffer, since it is what takes the seconds. It is cut
    short where the particles are too few for the dimension, and would be learned by heart.
    """
    rounds = rounds or int(np.clip(evaluations // (12 * BLOCK), 1, _MOST_ROUNDS))
    kept = int(_BACKING_SHARE * evaluations)
    if kept < max(_LEAST_BACKING * dim, fewest_for_rounds(rounds)):
        kept = 0
    half = (evaluations - kept) // 2
    size = power_of_two(half / rounds / 4, 64, min(2**16, 2**23 // dim))
    draws = max(min(half // rounds // 3, 2 * size) // BLOCK, 1) * BLOCK
    work = max(1, (half - size - (rounds - 1) * draws) // (rounds * size))
    support = min(size / (_ROWS_A_COORDINATE * dim), 1)
    smc = evaluations - kept - size - rounds * size * work - (rounds - 1) * draws
    return Plan(smc, kept, rounds, size, work, draws, int(0.4 * size**0.8 * support**2))


def updates(first: int, number: int, ess_share: float) -> int:
    """Round ``number`` trains for longer while the weights are uneven."""
    return first if ess_share > GOOD_ESS_SHARE else first * min(number, _MOST_ROUNDS)


def fewest_for_rounds(rounds: int | None) -> int:
    """Each round beyond the first needs a block of draws and a move, within half of the budget."""
    return FEWEST_FOR_FIT + 3 * BLOCK * ((rounds or 1) - 1)


def noise_span(local_variances: np.ndarray) -> np.ndarray:
    """The logs of the least and the greatest ratio of noise to signal.

    The least is well inside the target's narrow directions, so the last step is nearly normal. At
    the greatest, little is left of a standardised law but its first two moments.
    """
    return np.log([np.quantile(local_variances, 0.1) / 8, 12])


def steps(span: np.ndarray) -> int:
    """Each step has the same ratio of noise levels, so narrower targets take more of them."""
    return int(np.ceil((span[1] - span[0]) / _LOG_RATIO_A_STEP))
