"""The rows that the posterior samplers train on, and how the host hands rows to compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dsbbench.core.errors import MethodFailure
from dsbbench.diffusion.networks import as_float

_ROWS_A_CALL = 1024


class Ends(NamedTuple):
    """Paths by their two ends, and the context that stands for each one's y.

    A process heads for ``near``. ``far`` is None where the path leaves that end to its noise.
    """

    near: np.ndarray
    far: np.ndarray | None
    context: np.ndarray

    def take(self, index: Any) -> "Ends":
        far = np.zeros_like(self.near) if self.far is None else self.far
        return Ends(self.near[index], far[index], self.context[index])


class Coupling(NamedTuple):
    """Ends to train on.

    Attributes:
        rows: maps the share of the training that is done to the rows then in memory.
        distinct: how many independent simulations lie behind those rows.
        origins: which simulation lies behind each held-out row.
        located: whether the context starts with a guess at each coordinate's location.
    """

    rows: Callable[[float], Ends]
    distinct: int
    held_out: Ends
    origins: np.ndarray
    located: bool = False

    @classmethod
    def of(cls, x: np.ndarray, context: np.ndarray, held: int, located: bool) -> "Coupling":
        """Independent draws (X_0, Y), of which the first ``held`` are held out."""
        training, held_out = (
            Ends(x[held:], None, context[held:]),
            Ends(x[:held], None, context[:held]),
        )
        return cls(lambda _: training, len(x) - held, held_out, np.arange(held), located)


def shuffled(rng: np.random.Generator, available: int, wanted: int) -> np.ndarray:
    """``wanted`` row numbers in random order, each used as equally often as can be."""
    if available >= wanted:
        return rng.choice(available, wanted, replace=False)
    return rng.permutation(np.resize(rng.permutation(available), wanted))


def over_rows(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """A compiled function of rows, called on pieces of one size so that it compiles once."""
    count, pieces = len(arrays[0]), []
    for start in range(0, count, _ROWS_A_CALL):
        index = np.arange(start, start + _ROWS_A_CALL) % count
        pieces.append(np.asarray(function(*(as_float(each[index]) for each in arrays))))
    return np.concatenate(pieces)[:count]


def checked(ends: np.ndarray) -> np.ndarray:
    if not np.isfinite(ends).all():
        raise MethodFailure("the learned process diverged: some of its paths are not finite")
    return ends
