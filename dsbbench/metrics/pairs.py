"""Sums and medians over all pairs of rows, in blocks that fit the processor's cache."""

from collections.abc import Iterator

import numpy as np

from dsbbench.metrics.kernels import Kernel

# Rows, and their weights.
Side = tuple[np.ndarray, np.ndarray]
RowSums = dict[int, float]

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


def sum_within(kernel: Kernel, side: Side) -> float:
    """Σ wᵢ wⱼ k(xᵢ, xⱼ) over i ≠ j."""
    rows, weights = side
    return 2 * float(weights @ _row_sums(kernel, rows, None, weights))


def sum_across(kernel: Kernel, left: Side, right: Side, known: RowSums | None = None) -> float:
    """Σ wᵢ vⱼ k(xᵢ, yⱼ).

    Args:
        known: the sum over j at each x of earlier calls with this kernel and ``right``. It grows.
    """
    rows, weights = left
    if known is None:
        return float(weights @ _row_sums(kernel, rows, *right))
    names = [hash(row.tobytes()) for row in rows]
    new = {name: index for index, name in enumerate(names) if name not in known}
    known.update(zip(new, _row_sums(kernel, rows[list(new.values())], *right), strict=True))
    return float(weights @ [known[name] for name in names])


def _row_sums(
    kernel: Kernel, rows: np.ndarray, others: np.ndarray | None, weights: np.ndarray
) -> np.ndarray:
    sums = np.zeros(len(rows))
    for own, columns, block in squared_distances(rows, others):
        values = kernel(block)
        sums[own] += values @ weights[columns].astype(values.dtype)
    return sums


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
