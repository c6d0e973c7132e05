"""How the chain methods share out a budget: one rule for each choice, with its reason.

An independent draw takes about √dim evaluations with the gradient, and dim without it.
"""

from typing import Literal

from dsbbench.tempering.starts import power_of_two

_MOST_CHAINS, _MOST_IF_WIDE = 32, 256
_AMPLE_WARM_UP = 20_000
_LARGEST_DENSE_DIM = 256


def chains(budget: int, effort: float, wide: bool) -> int:
    """More chains find more modes, but each must be long enough to forget its start.

    On a GPU more chains take no more time, so it adds them for as long as each has a full warm-up.
    """
    count = power_of_two(budget / (6000 * effort), 1, _MOST_CHAINS)
    fully_warmed = budget / (4 * _AMPLE_WARM_UP * effort)
    return power_of_two(fully_warmed, count, _MOST_IF_WIDE) if wide else count


def pooled_chains(budget: int, effort: float) -> int:
    """Chains that tune themselves together warm up sooner, so they may be shorter."""
    return power_of_two(budget / (2000 * effort), 2, _MOST_IF_WIDE)


def fit_evaluations(budget: int) -> int:
    """The fit only places the starts and suggests a mass matrix, so it gets a small share."""
    return budget // 5


def mass(dim: int) -> Literal["diagonal", "dense"]:
    """In many dimensions a dense matrix is too slow to apply and too noisy to estimate."""
    return "dense" if dim <= _LARGEST_DENSE_DIM else "diagonal"


def warm_up(evaluations: int, count: int, effort: float) -> float:
    """Each chain's evaluations of warm-up: a quarter of its share, until tuning has settled."""
    return min(evaluations / 4 / count, _AMPLE_WARM_UP * effort)


def bridge_draws(budget: int) -> int:
    """A draw of the proposal is far cheaper than an independent state, but each is remembered."""
    return min(budget // 5, 2**22)
