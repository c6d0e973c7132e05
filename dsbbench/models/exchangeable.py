"""Data that are a set of exchangeable rows: the declaration, and what any such set is reduced to.

The description is the same for every model and every method, and ignores the order of the rows.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dsbbench.core.errors import InputError
from dsbbench.models.layouts import Layout

_FEWEST_KNOTS, _MOST_KNOTS = 17, 33
# Past this many columns, their pairs are too many to list.
_MOST_PAIRED = 8
_WINSORISED_AT = 3.0
_NUMBERS_A_PIECE, _NUMBERS_A_PROBE, _FEWEST_PROBED = 200_000, 1_000_000, 200
# The tails matter most, since a rare outlier is what the moments cannot bear.
_TESTED_LEVELS = np.array([0.002, 0.005, 0.02, 0.06, 0.2, 0.5, 0.8, 0.94, 0.98, 0.995, 0.998])
_CLEAR_ERRORS = 4.5


def checked_rows(name: str, rows: Any, layout: Layout, size: int) -> int | None:
    """The declared number of rows, if a simulator's ``size`` numbers can be cut into so many."""
    if rows is None:
        return None
    if not isinstance(rows, Integral) or rows < 2:
        raise InputError(
            f"{name}: exchangeable_rows must be the number of rows, a whole number from 2, "
            f"not {rows!r}"
        )
    shape, *others = layout.shapes().values()
    if others:
        fault = f"{1 + len(others)} arrays; stack them as the columns of one"
    elif len(shape) > 1 and shape[0] != rows:
        fault = f"an array of shape {shape}, whose first axis must be the rows"
    elif size % int(rows):
        fault = f"{size} numbers, which do not fill so many equal rows"
    else:
        return int(rows)
    raise InputError(f"{name}: exchangeable_rows is {rows}, but the simulator returns {fault}")


class SetSummary(NamedTuple):
    """Maps flat data sets, one a row, to their location, log spread, dependence and shape.

    Attributes:
        rows: how many exchangeable rows a data set has.
        centre, width: each column's median and interquartile range over all simulations.
        resolution: for each column, about the least gap between unequal values. It is added
            to every spread, so that ties have a logarithm.
        normal: whether the simulations could not be told from sets of normal rows. The means and
            the covariance are then sufficient, and anything more would be noise to a learner.
        knots: the most order statistics that describe a column's shape.
    """

    rows: int
    centre: np.ndarray
    width: np.ndarray
    resolution: np.ndarray
    normal: bool
    knots: int = _FEWEST_KNOTS

    @classmethod
    def of(cls, y: np.ndarray, rows: int, simulations: int = 0) -> "SetSummary":
        """More ``simulations`` bear more knots, and too few knots would cap what they teach."""
        sets = _as_sets(y[: max(_NUMBERS_A_PROBE // y.shape[1], _FEWEST_PROBED)], rows)
        knots = int(np.clip(np.sqrt(simulations) / 30 / sets.shape[1], _FEWEST_KNOTS, _MOST_KNOTS))
        gaps = np.diff(np.sort(sets)[..., _ranks(rows, knots)]).swapaxes(0, 1)
        resolution = np.array([np.quantile(g[g > 0], 1e-4) if g.any() else 1.0 for g in gaps])
        low, centre, high = np.quantile(sets, [0.25, 0.5, 0.75], axis=(0, 2))
        normal = sets.shape[1] <= _MOST_PAIRED and _is_normal(sets)
        return cls(rows, centre, high - low + resolution, resolution, normal, knots)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self._in_pieces(self._moments if self.normal else self._profile, y)

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Each row in its own set's location and spread, and again in those of all simulations.

        The first bears scales that vary between sets. The second keeps the fine structure that
        the noise of a set's median and spread would blur. Both are logarithmic far out. The shape
        is (sets, rows, 2 · columns), and the precision is single, as the rows may be many.
        """

        def tamed_rows(sets: np.ndarray) -> np.ndarray:
            median, spread = self._place(np.sort(sets))
            both = (sets - median) / spread, (sets - self.centre[:, None]) / self.width[:, None]
            return np.arcsinh(np.hstack(both).clip(-1e38, 1e38).astype(np.float32)).swapaxes(1, 2)

        return self._in_pieces(tamed_rows, y)

    def _moments(self, sets: np.ndarray) -> np.ndarray:
        log_sd = np.log(sets.std(axis=2) + self.resolution)
        return np.hstack([sets.mean(axis=2), log_sd, _correlations(sets)])

    def _profile(self, sets: np.ndarray) -> np.ndarray:
        """No outlier moves any of these by more than its logarithm."""
        ordered = np.sort(sets)
        median, spread = self._place(ordered)
        standard = (sets - median) / spread
        pulled_in = standard.clip(-_WINSORISED_AT, _WINSORISED_AT)
        mean = median + spread * pulled_in.mean(axis=2, keepdims=True)
        # The log gaps between order statistics have nearly independent errors of a steady size.
        gaps = np.diff(ordered[..., _ranks(self.rows, self.knots)])
        widths = sets.std(axis=2, keepdims=True), gaps
        shape = np.log((np.concatenate(widths, axis=2) + self.resolution[:, None]) / spread)
        by_column = np.concatenate([median, mean, np.log(spread), shape], axis=2)
        flat = by_column.reshape(len(sets), by_column.shape[1] * by_column.shape[2])
        return np.hstack([flat, _correlations(pulled_in)])

    def _place(self, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The median and the interquartile range."""
        places = np.array([0.25, 0.5, 0.75]) * (self.rows - 1)
        below, share = places.astype(int), places % 1
        quartiles = (1 - share) * ordered[..., below] + share * ordered[..., below + 1]
        low, median, high = np.split(quartiles, 3, axis=2)
        return median, np.maximum(high - low, 0) + self.resolution[:, None]

    def _in_pieces(self, function: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
        pieces = np.array_split(y, min(y.size // _NUMBERS_A_PIECE, len(y)) or 1)
        return np.concatenate([function(_as_sets(each, self.rows)) for each in pieces])


def _as_sets(y: np.ndarray, rows: int) -> np.ndarray:
    """Shaped (sets, columns, rows), since sums and sorts are fastest along the last axis."""
    sets = np.reshape(y, (len(y), rows, y.shape[1] // rows)).swapaxes(1, 2)
    return np.ascontiguousarray(sets, float).clip(-1e100, 1e100)


def _ranks(rows: int, knots: int) -> np.ndarray:
    """Ranks from the least to the greatest, which a normal sample would space evenly."""
    if rows <= knots:
        return np.arange(rows)
    levels = ndtr(np.linspace(1, -1, knots) * ndtri(0.5 / rows))
    return np.unique((levels * rows).astype(int))


def _z_scores(sets: np.ndarray) -> np.ndarray:
    # Equal values must give zeros, which the rounding of their mean would not.
    centred = sets - sets.min(axis=2, keepdims=True)
    centred -= centred.mean(axis=2, keepdims=True)
    return centred / centred.std(axis=2, keepdims=True).clip(min=1e-150)


def _correlations(sets: np.ndarray) -> np.ndarray:
    """Fisher's z for each pair of columns."""
    _, columns, rows = sets.shape
    if not 1 < columns <= _MOST_PAIRED:
        return np.empty((len(sets), 0))
    scores, (first, second) = _z_scores(sets), np.triu_indices(columns, 1)
    return np.arctanh((1 - 1e-9) * (scores @ scores.swapaxes(1, 2))[:, first, second] / rows)


def _is_normal(sets: np.ndarray) -> bool:
    """Whether their shapes pass each of a few levels as often as those of normal sets do."""
    found, normal = _shapes(sets), _shapes(np.random.default_rng(0).standard_normal(sets.shape))
    limits = np.quantile(np.vstack([found, normal]), _TESTED_LEVELS, axis=0)[:, None]
    first, second = (np.mean(each <= limits, axis=1) for each in (found, normal))
    share = (first + second) / 2
    error = np.sqrt(2 * share * (1 - share) / len(sets))
    return bool(np.all(np.abs(first - second) <= _CLEAR_ERRORS * error))


def _shapes(sets: np.ndarray) -> np.ndarray:
    """Skewness and kurtosis, by column and jointly. For normal rows their law is always one."""
    scores = _z_scores(sets)
    squares = scores**2
    whitened = np.linalg.svd(scores, full_matrices=False)[2][:, : sets.shape[2] - 1]
    lengths = np.sum(whitened**2, axis=1, keepdims=True) * sets.shape[2]
    joint = np.linalg.norm(np.sum(lengths * whitened, axis=2), axis=1), np.mean(lengths**2, axis=2)
    by_column = np.mean(squares * scores, axis=2), np.mean(squares**2, axis=2)
    # In very small sets some are constant, and must not differ by their rounding.
    return np.column_stack([*by_column, *joint]).round(6)
