"""Sums and medians over all pairs of rows, in blocks that fit the processor's cache."""

from collections.abc import Iterator

import numpy as np

from dsbbench.metrics.kernels import Kernel

_BLOCK = 256
_PILOT_SHIFTS = 24


def squared_distances(
    left: np.ndarray, right: np.ndarray | None = None
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Blocks of squared distances, with the rows and the columns of each.

    Without ``right`` each pair within ``left`` appears once, and the other entries are infinite.
    Rounding can leave an entry just below zero.
    """
    other = left if right is None else right
    # |a|² + |b|² − 2 a·b as a single matrix product.
    first = np.column_stack([-2 * left, np.sum(left**2, axis=1), np.ones(len(left))])
    second = np.column_stack([other, np.ones(len(other)), np.sum(other**2, axis=1)])
    for top in range(0, len(left), _BLOCK):
        rows = slice(top, top + _BLOCK)
        for start in range(top if right is None else 0, len(other), _BLOCK):
            columns = slice(start, start + _BLOCK)
            block = first[rows] @ second[columns].T
            if right is None and start == top:
                block[np.tri(len(block), dtype=bool)] = np.inf
            yield rows, columns, block


def kernel_sum(
    kernel: Kernel,
    left: tuple[np.ndarray, np.ndarray],
    right: tuple[np.ndarray, np.ndarray] | None = None,
) -> float:
    """Σ wᵢ vⱼ k(xᵢ, yⱼ), where a side is (rows, weights).

    Without ``right`` the sum is over i ≠ j within ``left``.
    """
    row_weights, column_weights = left[1], (right or left)[1]
    total = 0.0
    for rows, columns, block in squared_distances(left[0], None if right is None else right[0]):
        values = kernel(block)
        total += row_weights[rows] @ (values @ column_weights[columns].astype(values.dtype))
    return float(total) * (2 if right is None else 1)


def some_squared_distances(rows: np.ndarray) -> np.ndarray:
    """A fixed sample of the pairs, in which every row appears equally often."""
    rows = np.random.default_rng(0).permutation(rows)
    shifts = range(1, min(_PILOT_SHIFTS + 1, len(rows)))
    gaps = (rows - np.roll(rows, shift, axis=0) for shift in shifts)
    return np.concatenate([np.empty(0), *(np.einsum("ij,ij->i", gap, gap) for gap in gaps)])


def median_distance(rows: np.ndarray) -> float:
    """The exact median over all pairs. Only distances near a pilot's median are ever held."""
    pilot = some_squared_distances(rows)
    if not pilot.any():
        return 0.0
    pairs = len(rows) * (len(rows) - 1) // 2
    middle = np.array([(pairs - 1) // 2, pairs // 2])
    margin = 2.5 / np.sqrt(len(pilot))
    while True:
        low, high = -np.inf, np.finfo(float).max
        if margin < 0.5:
            low, high = np.quantile(pilot, [0.5 - margin, 0.5 + margin])
        below, near = 0, []
        for _, _, block in squared_distances(rows):
            under = block < low
            below += int(np.count_nonzero(under))
            near.append(np.unique(block[(block <= high) ^ under], return_counts=True))
        values, counts = map(np.concatenate, zip(*near, strict=True))
        order = np.argsort(values)
        if below <= middle[0] and middle[1] < below + counts.sum():
            found = np.searchsorted(below + np.cumsum(counts[order]), middle, side="right")
            return float(np.mean(np.sqrt(values[order[found]].clip(min=0))))
        margin *= 4
