"""The classifier of the two-sample test: scikit-learn's MLP, trained on several folds at once.

It is NumPy on the host, so it compiles nothing and is the same under any JAX precision or device.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

_BATCH = 200
_WIDEST = 100
_QUICK_EPOCHS = 120
_PENALTY = 1e-4
_TOLERANCE = 1e-4
_PATIENCE = 10
# At this loss every training row is on the right side, and more epochs change no answer.
_MEMORISED = 0.01
# Narrow folds share NumPy's overhead; wide ones would push each other out of the cache.
_WIDEST_STACKED = 50


@dataclass(frozen=True)
class Schedule:
    """The folds, the width of both hidden layers, and Adam's learning rate in each epoch."""

    folds: int
    width: int
    rates: np.ndarray

    @classmethod
    def published(cls, dim: int) -> "Schedule":
        """sbibm's: it trains until the training loss stalls, for minutes in ten dimensions."""
        return cls(5, 10 * dim, np.full(10_000, 1e-3))

    @classmethod
    def quick(cls, dim: int, size: int) -> "Schedule":
        """sbibm's up to five dimensions. Above, a short one that overfits about as much.

        Overfitting lowers the published accuracies by up to 0.1, so stopping early would not give
        comparable scores. Fewer folds and longer steps get there sooner.
        """
        if dim <= 5:
            return cls.published(dim)
        folds = 3 if size <= 6000 else 2
        rate = max(2e-6 * size * (folds - 1) / folds, 2e-3)
        decay = np.minimum(1, np.linspace(2, 0, _QUICK_EPOCHS, endpoint=False))
        return cls(folds, min(10 * dim, _WIDEST), rate * decay)


def train(
    rows: np.ndarray, labels: np.ndarray, schedule: Schedule, seed: int
) -> list[list[np.ndarray]]:
    """The layers of one network for each fold of ``rows``, shaped (folds, n, dim).

    The first weights and the order of the batches are scikit-learn's for the same seed.
    """
    table = np.ones((*rows.shape[:2], rows.shape[2] + 2), np.float32)
    table[..., :-2], table[..., -1] = rows, labels
    stacks = [table] if schedule.width <= _WIDEST_STACKED else np.split(table, len(table))
    return [layers for stack in stacks for layers in _train_stack(stack, schedule, seed)]


def predict(layers: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Whether each row is given label 1."""
    values = rows
    for layer in layers:
        values = np.maximum(values @ layer[:, :-1].T + layer[:, -1], 0)
    return values[:, 0] > 0


class _Networks:
    """Two ReLU layers and a logit for each fold. A layer's last column is its bias."""

    def __init__(self, state: np.ndarray, shapes: list[tuple[int, int]], batch: int) -> None:
        self.state = state
        self.values, self.gradient, self.mean, self.square = state
        edges = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
        self.layers, self.slopes = (
            [
                flat[:, start:end].reshape(len(flat), *shape)
                for (start, end), shape in zip(pairwise(edges), shapes, strict=True)
            ]
            for flat in (self.values, self.gradient)
        )
        # The last row of each hidden layer stays 1, and meets the next layer's bias.
        self.hidden = np.ones((2, len(self.values), shapes[0][0] + 1, batch), np.float32)
        self.zeros = np.zeros_like(self.hidden[0])
        penalised = [np.tile(np.arange(columns) < columns - 1, rows) for rows, columns in shapes]
        self.penalty = np.concatenate(penalised).astype(np.float32) * _PENALTY

    def differentiate(self, batch: np.ndarray) -> np.ndarray:
        """Store the gradient of the summed log loss on rows of (x, 1, label); give the logits."""
        inputs, labels = batch[..., :-1], batch[:, None, :, -1]
        (first, second, last), (lower, upper) = self.layers, self.hidden
        np.matmul(first, inputs.mT, out=lower[:, :-1])
        np.maximum(lower, self.zeros, out=lower)
        np.matmul(second, lower, out=upper[:, :-1])
        np.maximum(upper, self.zeros, out=upper)
        logits = last @ upper
        error = expit(logits) - labels
        np.matmul(error, upper.mT, out=self.slopes[2])
        # The last layer's weights scale the small matrices, not the batch.
        outgoing = last[..., :-1].mT
        back = (upper[:, :-1] > 0).astype(np.float32)
        back *= error
        np.multiply(back @ lower.mT, outgoing, out=self.slopes[1])
        back = (second * outgoing)[..., :-1].mT @ back
        back *= (lower[:, :-1] > 0).astype(np.float32)
        np.matmul(back, inputs, out=self.slopes[0])
        return logits[:, 0]

    def descend(self, rate: float, step: int) -> None:
        """One step of Adam. Its moments are held without their factors 0.1 and 0.001."""
        work = self.gradient
        work += self.penalty * self.values
        self.mean *= 0.9
        self.mean += work
        self.square *= 0.999
        self.square += np.square(work, out=work)
        np.sqrt(self.square, out=work)
        work += 1e-8 * _BATCH / 0.001**0.5
        np.divide(self.mean, work, out=work)
        work *= rate * 0.1 / (1 - 0.9**step) * ((1 - 0.999**step) / 0.001) ** 0.5
        self.values -= work


def _train_stack(table: np.ndarray, schedule: Schedule, seed: int) -> list[list[np.ndarray]]:
    rng = np.random.RandomState(seed)
    folds, n, columns = table.shape
    width, steps = schedule.width, -(-n // _BATCH)
    batch = n // steps
    shapes = [(width, columns - 1), (width, width + 1), (1, width + 1)]
    # Glorot's uniform law, for the biases too.
    start = [np.sqrt(6 / (a + b - 1)) * rng.uniform(-1, 1, (b, a)).T.ravel() for a, b in shapes]
    state = np.zeros((4, folds, sum(map(len, start))), np.float32)
    state[0] = np.concatenate(start)
    networks, order = _Networks(state, shapes, batch), np.arange(n)
    running, best, stalled = np.arange(folds), np.full(folds, np.inf), np.zeros(folds, int)
    finished = {}
    for epoch, rate in enumerate(schedule.rates.tolist()):
        order = order[rng.permutation(n)]
        shuffled = table.take(order[: steps * batch], axis=1)
        logits = []
        for step in range(steps):
            logits.append(networks.differentiate(shuffled[:, step * batch : (step + 1) * batch]))
            networks.descend(rate, epoch * steps + step + 1)
        # Idle units' weights and moments would decay into subnormal numbers, which are slow.
        networks.values *= np.abs(networks.values) > 1e-10
        networks.mean *= np.abs(networks.mean) > 1e-14
        wrongness = np.concatenate(logits, axis=1) * (1 - 2 * shuffled[..., -1])
        loss = np.mean(wrongness.clip(min=0) + np.log1p(np.exp(-np.abs(wrongness))), axis=1)
        loss += networks.values**2 @ networks.penalty / (2 * batch)
        stalled = np.where(loss > best - _TOLERANCE, stalled + 1, 0)
        best = np.minimum(best, loss)
        done = (stalled > _PATIENCE) | (loss < _MEMORISED) | (epoch + 1 == len(schedule.rates))
        for place in np.flatnonzero(done):
            finished[running[place]] = [layer[place] for layer in networks.layers]
        if done.all():
            break
        if done.any():
            running, best, stalled, table = (a[~done] for a in (running, best, stalled, table))
            networks = _Networks(networks.state.compress(~done, axis=1), shapes, batch)
    return [finished[fold] for fold in range(folds)]
