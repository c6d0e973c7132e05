"""How the posterior samplers read data that are a set of exchangeable rows.

The set's summary gives each column's location, spread and shape. Beside it stands the mean of a
network over the standardised rows (Zaheer et al. 2017), which learns what the summary misses, such
as a dependence between columns that is not linear. That network is trained before all else, under
a head that predicts x and is then thrown away.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.diffusion import networks
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.least_squares import tamed, whitener
from dsbbench.diffusion.posterior.rows import over_rows, shuffled
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    Fitting,
    HeldOut,
    Objective,
)
from dsbbench.models.exchangeable import SetSummary

_WIDTH, _POOLED, _BATCH = 32, 8, 64
# Training sees so many rows of a set, drawn afresh each time, so its cost ignores the set's size.
_SAMPLED_ROWS = 32
_ROWS_AT_ONCE = 4096
_FREEDOM, _WIDEST_LOG_SCALE = 5.0, 8.0


class SetEncoder(NamedTuple):
    """Flat data sets ↦ their summaries, and the means of ``network`` over their rows.

    Attributes:
        network: None where the summary is sufficient, or training has silenced it.
    """

    summary: SetSummary
    network: list[Params] | None

    @classmethod
    def fit(
        cls, x: np.ndarray, y: np.ndarray, summary: SetSummary, held: int, effort: Effort, run: Run
    ) -> "SetEncoder":
        """The fit to all but the first ``held`` simulations."""
        if summary.normal:
            return cls(summary, None)
        learned = cls(summary, _train(summary, x, y, held, effort, run))
        varies = np.ptp(learned(y[:HELD_OUT])[:, -_POOLED:], axis=0).any()
        return learned if varies else cls(summary, None)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        if self.network is None:
            return self.summary(y)
        pooled = over_rows(lambda sets: _pool_all(self.network, sets), self.summary.standardised(y))
        return np.hstack([self.summary(y), pooled])

    def to_state(self) -> dict[str, Any]:
        return {"summary": self.summary._asdict(), "network": self.network}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "SetEncoder":
        return cls(SetSummary(**state["summary"]), state["network"])


def _train(
    summary: SetSummary, x: np.ndarray, y: np.ndarray, held: int, effort: Effort, run: Run
) -> list[Params]:
    rng, described, sets = (
        np.random.default_rng(run.next_seed()),
        summary(y),
        summary.standardised(y),
    )
    described = as_float(Features.of(described)(described))
    x = as_float((x - np.median(x, axis=0)) @ whitener(tamed(x), False))

    def examples(index: np.ndarray) -> tuple[np.ndarray, ...]:
        # Evenly spaced from a random start, so that rows that come sorted are covered evenly too.
        count = min(summary.rows, _SAMPLED_ROWS)
        starts = rng.integers(summary.rows, size=(len(index), 1))
        chosen = (starts + summary.rows * np.arange(count)) // count
        return x[index], described[index], as_float(sets[index[:, None], chosen])

    network = [
        {
            "weight": as_float(rng.standard_normal((inputs, outputs)) * np.sqrt(2 / inputs)),
            "bias": as_float(rng.standard_normal(outputs) / 2),
        }
        for inputs, outputs in pairwise([sets.shape[2], _WIDTH, _WIDTH, _POOLED])
    ]
    head = networks.init_network(run.next_key(), described.shape[1] + _POOLED, 2 * x.shape[1])
    origins = np.arange(HELD_OUT) % held
    held_out = HeldOut(examples(origins), None, origins)
    objective, params = Objective(_student_errors, _BATCH), {"rows": network, "head": head}
    fitting = Fitting(objective, params, held_out, effort, run.next_key())
    while not fitting.converged:
        fitting.update(examples(held + shuffled(rng, len(x) - held, BLOCK)))
    return fitting.result().params["rows"]


def _pool(network: list[Params], sets: Array) -> Array:
    *hidden, last = network
    values = sets.reshape(-1, sets.shape[-1])
    for layer in hidden:
        values = jax.nn.relu(values @ layer["weight"] + layer["bias"])
    return values.reshape(*sets.shape[:-1], -1).mean(axis=-2) @ last["weight"] + last["bias"]


@compiled
def _pool_all(network: Any, sets: Array) -> Array:
    at_once = 2 ** int(np.log2(np.clip(_ROWS_AT_ONCE / sets.shape[1], 1, len(sets))))
    return jax.lax.map(lambda rows: _pool(network, rows), sets, batch_size=at_once)


def _student_errors(params: Params, _: None, examples: tuple[Array, ...], draws: None) -> Array:
    x, described, sets = examples
    # Means over many rows differ little between sets, and the head would overlook them.
    pooled = _pool(params["rows"], sets)
    pooled = (pooled - pooled.mean(axis=0)) * jax.lax.rsqrt(pooled.var(axis=0) + 1e-5)
    inputs = jnp.hstack([described, pooled])
    location, log_scale = jnp.split(networks.network(params["head"], inputs, 0.0), 2, axis=1)
    log_scale = _WIDEST_LOG_SCALE * jnp.tanh(log_scale / _WIDEST_LOG_SCALE)
    distance = jnp.log1p(((x - location) * jnp.exp(-log_scale)) ** 2 / _FREEDOM)
    return jnp.sum(log_scale + (_FREEDOM + 1) / 2 * distance, axis=1)
