"""The posterior samplers' preconditioner: a location and a scale of x for every y.

The diffusion runs on the whitened residual, so its reference is N(m(y), Σ(y)) where the paper has
N(0, I), and its noise levels suit each observation's posterior however narrow that is. The fit
has three parts: a ridge regression, a network that corrects it, and a last constant whitening.

The network is trained by the likelihood of a Student t with learned degrees of freedom: outliers
do not drag it, and it locates a sharp peak on a wide base far better than least squares. Its
outputs double as summaries of y for the diffusion.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.diffusion import networks
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior import marginal_network
from dsbbench.diffusion.posterior.least_squares import covariance, ridge, tamed, whitener
from dsbbench.diffusion.posterior.rows import over_rows, shuffled
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    HeldOut,
    Objective,
    Trained,
    in_turn,
)

# Past this many parameters, correlations that vary with y are too many to learn.
_MOST_TIED = 8
# Longer data reach the diffusion as this many principal components, beside the summaries.
_MOST_FEATURES = 32
_WIDEST_LOG_SCALE = 8.0
_WIDTH, _DEPTH, _BATCH = 64, 3, 256
_ENERGIES, _FILTERS, _LEAST_ENERGY = 8, 4, 1e-4
_FASTER = 3
_STRONG_DECAY, _CLEAR_NATS = 0.3, 0.03


class ConditionalGaussian(NamedTuple):
    """x ↦ (correct((x − features · slope − intercept) · first) − offset) · last.

    Attributes:
        network: maps features to the shift, the log scales and the ties of ``correct``.
        projection, summary_mean, summary_sd: make the diffusion's context.
        peers: more networks, trained from other starts, whose outputs are averaged with its own.
    """

    slope: np.ndarray
    intercept: np.ndarray
    first: np.ndarray
    network: Params
    offset: np.ndarray
    last: np.ndarray
    projection: np.ndarray
    summary_mean: np.ndarray
    summary_sd: np.ndarray
    peers: Sequence[Params] = ()

    @classmethod
    def linear(
        cls, x: np.ndarray, features: np.ndarray, held: int, full: bool
    ) -> "ConditionalGaussian":
        """The ridge regression on all but the first ``held`` rows, with a network that is idle."""
        slope, intercept = ridge(features[held:], tamed(x[held:]), len(x) - held)
        first = whitener(tamed(x - features @ slope - intercept), full)
        spread = (features @ slope).std(axis=0)
        index = as_float(slope / np.where(spread > 0, spread, 1))
        network = _idle_network(index, full, np.random.default_rng(0), jax.random.key(0))
        dim, projection = x.shape[1], _principal_components(features)
        zero, one = np.zeros(1), np.ones(1)
        draft = cls(slope, intercept, first, network, zero, np.eye(dim), projection, zero, one)
        return draft._standardised(x, features, full)

    def trained(
        self,
        x: np.ndarray,
        features: np.ndarray,
        held: int,
        full: bool,
        effort: Effort,
        run: Run,
        tries_faster: bool = True,
    ) -> tuple["ConditionalGaussian", Effort]:
        """This with its network trained, and the way of training that the held-out rows chose.

        Weight decay blunts a sharp posterior, so it is strong only where that cures overfitting.
        A network that has learned something, and has not overfitted, is tried at a faster rate.
        """
        train = self._trainer(x, features, held, full, run)
        best, other, margin = train(effort), None, 0.0
        if best.rise > _CLEAR_NATS:
            other, margin = replace(effort, weight_decay=_STRONG_DECAY), _CLEAR_NATS
        elif tries_faster and not _is_idle(best.params):
            other = replace(effort, rate=_FASTER * effort.rate)
        if other is not None and (again := train(other)).loss < best.loss - margin:
            best, effort = again, other
        return self._replace(network=best.params)._standardised(x, features, full), effort

    def with_more_networks(
        self,
        x: np.ndarray,
        features: np.ndarray,
        held: int,
        full: bool,
        effort: Effort,
        run: Run,
        count: int,
    ) -> "ConditionalGaussian":
        """Their errors at a rare y differ, and partly cancel. Idle ones are left out."""
        new = [self._trainer(x, features, held, full, run)(effort).params for _ in range(count)]
        learned = [each for each in (self.network, *self.peers, *new) if not _is_idle(each)]
        network, *peers = learned or [self.network]
        return self._replace(network=network, peers=peers)._standardised(x, features, full)

    @property
    def is_linear(self) -> bool:
        return _is_idle(self.network)

    def whiten(self, x: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's whitened residual, and its context, which starts with its location."""
        outputs = self._outputs(self._residuals(x, features), features)
        corrected, heads = np.split(outputs, [x.shape[1]], axis=1)
        heads[:, : x.shape[1]] += features @ self.slope @ self.first
        summaries = (heads - self.summary_mean) / self.summary_sd
        context = np.hstack([summaries, features @ self.projection])
        return (corrected - self.offset) @ self.last, context

    def at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one y: the location and matrix of w = (x − location) · matrix, and the context."""
        dim, row = len(self.intercept), features[None]
        outputs = self._outputs(np.zeros((1, dim)), row)
        _, shift, log_scale, ties = np.split(outputs[0].astype(float), [dim, 2 * dim, 3 * dim])
        tied = np.eye(dim)
        if ties.size:
            tied[np.triu_indices(dim, 1)] = ties
        correction = np.exp(-log_scale)[:, None] * tied
        centre = shift + np.linalg.solve(correction.T, self.offset)
        location = features @ self.slope + self.intercept + np.linalg.solve(self.first.T, centre)
        return location, self.first @ correction @ self.last, self.whiten(location[None], row)[1][0]

    def log_jacobians(self, features: np.ndarray) -> np.ndarray:
        """For each row, the log determinant of the map from x to its whitened residual."""
        dim = len(self.intercept)
        log_scales = self._outputs(np.zeros((len(features), dim)), features)[:, 2 * dim : 3 * dim]
        return np.linalg.slogdet(self.first @ self.last)[1] - log_scales.sum(axis=1)

    def _residuals(self, x: np.ndarray, features: np.ndarray) -> np.ndarray:
        return (x - features @ self.slope - self.intercept) @ self.first

    def _outputs(self, residuals: np.ndarray, features: np.ndarray) -> np.ndarray:
        members = [self.network, *self.peers]
        return over_rows(partial(_corrected_and_heads, members), residuals, features)

    def _trainer(
        self, x: np.ndarray, features: np.ndarray, held: int, full: bool, run: Run
    ) -> Callable[[Effort], Trained]:
        """Trains from one new start, so that two efforts differ by less chance."""
        rng = np.random.default_rng(run.next_seed())
        start = _idle_network(self.network["index"], full, rng, run.next_key())
        rows = self._residuals(x, features), as_float(features)
        return partial(_train, start, *rows, held, rng, run)

    def _standardised(
        self, x: np.ndarray, features: np.ndarray, full: bool
    ) -> "ConditionalGaussian":
        """This with its last whitening, and its summaries' moments, fitted to its network."""
        zero, one, identity = np.zeros(1), np.ones(1), np.eye(x.shape[1])
        draft = self._replace(offset=zero, last=identity, summary_mean=zero, summary_sd=one)
        whitened, context = draft.whiten(x, features)
        whitened, summaries = tamed(whitened), context[:, : -self.projection.shape[1]]
        return self._replace(
            offset=whitened.mean(axis=0),
            last=whitener(whitened, full),
            summary_mean=summaries.mean(axis=0),
            summary_sd=summaries.std(axis=0).clip(min=0.1),
        )


def _principal_components(features: np.ndarray) -> np.ndarray:
    if features.shape[1] <= _MOST_FEATURES:
        return np.eye(features.shape[1])
    spectrum, basis = np.linalg.eigh(covariance(features))
    return basis[:, -_MOST_FEATURES:] / np.sqrt(max(spectrum[-_MOST_FEATURES:].mean(), 1.0))


def _idle_network(index: np.ndarray, full: bool, rng: np.random.Generator, key: Array) -> Params:
    inputs, dim = index.shape
    ties = dim * (dim - 1) // 2 if full and dim <= _MOST_TIED else 0
    dense = networks.init_network(
        key, inputs + _ENERGIES, 2 * dim + ties, width=_WIDTH, depth=_DEPTH
    )
    filters = as_float(rng.standard_normal((inputs, _FILTERS * _ENERGIES)) / np.sqrt(inputs))
    params = {"dense": dense, "marginal": marginal_network.init(rng, dim, 1, 2), "filters": filters}
    return params | {"tails": as_float(0), "index": index}


def _is_idle(network: Params) -> bool:
    """Whether it still puts out zeros."""
    dense, marginal = network["dense"], network["marginal"]
    return not (np.any(dense["output"]["weight"]) or (marginal and np.any(marginal["last"])))


def _train(
    start: Params,
    residuals: np.ndarray,
    features: np.ndarray,
    held: int,
    rng: np.random.Generator,
    run: Run,
    effort: Effort,
) -> Trained:
    residuals, origins = as_float(residuals), np.arange(HELD_OUT) % held
    held_out = HeldOut((residuals[origins], features[origins]), None, origins)
    params = dict(start)
    index = params.pop("index")
    for fitting in in_turn(
        Objective(_student_errors, _BATCH, index), params, held_out, effort, run
    ):
        while not fitting.converged:
            block = held + shuffled(rng, len(features) - held, BLOCK)
            fitting.update((residuals[block], features[block]))
    best = fitting.result()
    return best._replace(params=best.params | {"index": index})


def _with_energies(filters: Array, features: Array) -> Array:
    """The features, and the logs of learned sums of squares. Scale parameters act through those."""
    squares = sum(jnp.split((features @ filters) ** 2, _FILTERS, axis=1))
    return jnp.hstack([features, jnp.log(squares + _LEAST_ENERGY) / 2])


def _heads(network: Params, features: Array, dense_factor: Any = 1.0) -> tuple[Array, Array, Array]:
    """The shifts, the log scales and the ties."""
    dim, inputs = network["index"].shape[1], _with_energies(network["filters"], features)
    heads = networks.network(network["dense"], inputs, 0.0)
    shift, log_scale, ties = jnp.split(dense_factor * heads, [dim, 2 * dim], axis=1)
    if network["marginal"] is not None:
        own = marginal_network.apply(network["marginal"], features @ network["index"])
        shift, log_scale = shift + own[..., 0], log_scale + own[..., 1]
    return shift, _WIDEST_LOG_SCALE * jnp.tanh(log_scale / _WIDEST_LOG_SCALE), ties


def _correct(residuals: Array, shift: Array, log_scale: Array, ties: Array) -> Array:
    dim = residuals.shape[1]
    corrected = (residuals - shift) * jnp.exp(-log_scale)
    if ties.size:
        earlier, later = np.eye(dim, dtype=np.float32)[np.array(np.triu_indices(dim, 1))]
        corrected += (ties * (corrected @ earlier.T)) @ later
    return corrected


@compiled
def _corrected_and_heads(members: list[Params], residuals: Array, features: Array) -> Array:
    each = (_heads(member, features) for member in members)
    heads: list[Any] = [sum(parts) / len(members) for parts in zip(*each, strict=True)]
    return jnp.hstack([_correct(residuals, *heads), *heads])


def _student_errors(params: Params, fixed: Any, rows: tuple[Array, Array], _: None) -> Array:
    dense_factor, index = fixed
    shift, log_scale, ties = _heads(params | {"index": index}, rows[1], dense_factor)
    corrected = _correct(rows[0], shift, log_scale, ties)
    dim = corrected.shape[1]
    # From 2 to 202, starting near the top, where the law is all but the ridge regression's normal.
    freedom = 2 + 200 / (1 + jnp.exp(-4 * params["tails"]))
    constant = gammaln(freedom / 2) - gammaln((freedom + dim) / 2) + dim / 2 * jnp.log(freedom / 2)
    distance = jnp.log1p(jnp.sum(corrected**2, axis=1) / freedom)
    return constant + jnp.sum(log_scale, axis=1) + (freedom + dim) / 2 * distance
