"""The posterior samplers' preconditioner: a location and a scale of x for every y.

The diffusion runs on the whitened residual, so its reference is N(m(y), Σ(y)) where the paper has
N(0, I), and its noise levels suit each observation's posterior however narrow that is. The fit
has three parts: a ridge regression, a network that corrects it, and a last constant whitening.

The network is trained by the likelihood of a Student t with learned degrees of freedom: outliers
do not drag it, and it locates a sharp peak on a wide base far better than least squares. Its
outputs double as summaries of y for the diffusion.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from dsbbench.compilation import compiled
from dsbbench.diffusion import marginal_network, networks
from dsbbench.diffusion.least_squares import covariance, ridge, tamed, whitener
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    Examples,
    Objective,
    over_rows,
    shuffled,
    train_in_turn,
)
from dsbbench.method import Run

# Past this many parameters, correlations that vary with y are too many to learn.
_MOST_TIED = 8
# Longer data reach the diffusion as this many principal components, beside the summaries.
_MOST_FEATURES = 32
_WIDEST_LOG_SCALE = 8.0
_WIDTH, _DEPTH, _BATCH = 64, 3, 256
_ENERGIES, _FILTERS, _LEAST_ENERGY = 8, 4, 1e-4
_STRONG_DECAY, _CLEAR_NATS = 0.3, 0.03


class ConditionalGaussian(NamedTuple):
    """x ↦ (correct((x − features · slope − intercept) · first) − offset) · last.

    Attributes:
        network: maps features to the shift, the log scales and the ties of ``correct``.
        projection, summary_mean, summary_sd: make the diffusion's context.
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

    @classmethod
    def fit(
        cls, x: np.ndarray, features: np.ndarray, held: int, full: bool, effort: Effort, run: Run
    ) -> tuple["ConditionalGaussian", float]:
        """The fit to all but the first ``held`` rows, and the weight decay that those chose."""
        slope, intercept = ridge(features[held:], tamed(x[held:]), len(x) - held)
        residuals = x - features @ slope - intercept
        first = whitener(tamed(residuals), full)
        spread = (features @ slope).std(axis=0)
        index = slope / np.where(spread > 0, spread, 1)
        inputs = as_float(residuals @ first), as_float(features), as_float(index)
        network, decay = _train(*inputs, held, full, effort, run)
        dim, projection = x.shape[1], _principal_components(features)
        zero, one = np.zeros(1), np.ones(1)
        draft = cls(slope, intercept, first, network, zero, np.eye(dim), projection, zero, one)
        whitened, context = draft.whiten(x, features)
        whitened, summaries = tamed(whitened), context[:, : -projection.shape[1]]
        fitted = draft._replace(
            offset=whitened.mean(axis=0),
            last=whitener(whitened, full),
            summary_mean=summaries.mean(axis=0),
            summary_sd=summaries.std(axis=0).clip(min=0.1),
        )
        return fitted, decay

    def whiten(self, x: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's whitened residual, and its context, which starts with its location."""
        linear = features @ self.slope
        residuals = (x - linear - self.intercept) @ self.first
        outputs = over_rows(partial(_corrected_and_heads, self.network), residuals, features)
        corrected, heads = np.split(outputs, [x.shape[1]], axis=1)
        heads[:, : x.shape[1]] += linear @ self.first
        summaries = (heads - self.summary_mean) / self.summary_sd
        context = np.hstack([summaries, features @ self.projection])
        return (corrected - self.offset) @ self.last, context

    def at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one y: the location and matrix of w = (x − location) · matrix, and the context."""
        dim, row = len(self.intercept), features[None]
        outputs = over_rows(partial(_corrected_and_heads, self.network), np.zeros((1, dim)), row)
        _, shift, log_scale, ties = np.split(outputs[0].astype(float), [dim, 2 * dim, 3 * dim])
        tied = np.eye(dim)
        if ties.size:
            tied[np.triu_indices(dim, 1)] = ties
        correction = np.exp(-log_scale)[:, None] * tied
        centre = shift + np.linalg.solve(correction.T, self.offset)
        location = features @ self.slope + self.intercept + np.linalg.solve(self.first.T, centre)
        return location, self.first @ correction @ self.last, self.whiten(location[None], row)[1][0]


def _principal_components(features: np.ndarray) -> np.ndarray:
    if features.shape[1] <= _MOST_FEATURES:
        return np.eye(features.shape[1])
    spectrum, basis = np.linalg.eigh(covariance(features))
    return basis[:, -_MOST_FEATURES:] / np.sqrt(max(spectrum[-_MOST_FEATURES:].mean(), 1.0))


def _train(
    residuals: np.ndarray,
    features: np.ndarray,
    index: np.ndarray,
    held: int,
    full: bool,
    effort: Effort,
    run: Run,
) -> tuple[Params, float]:
    """Weight decay blunts a sharp posterior, so it is strong only where that cures overfitting."""
    dim, rng = residuals.shape[1], np.random.default_rng(run.next_seed())
    ties = dim * (dim - 1) // 2 if full and dim <= _MOST_TIED else 0
    inputs = features.shape[1]
    dense = networks.init_network(
        run.next_key(), inputs + _ENERGIES, 2 * dim + ties, width=_WIDTH, depth=_DEPTH
    )
    filters = as_float(rng.standard_normal((inputs, _FILTERS * _ENERGIES)) / np.sqrt(inputs))

    def rows(index: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], None]:
        return (residuals[index], features[index]), None

    origins = np.arange(HELD_OUT) % held
    examples = Examples(
        lambda _: rows(held + shuffled(rng, len(features) - held, BLOCK)), rows(origins), origins
    )
    marginal = marginal_network.init(rng, dim, 1, 2)
    params = {"dense": dense, "marginal": marginal, "filters": filters, "tails": as_float(0)}
    objective = Objective(_student_errors, _BATCH, index)
    best, decay = train_in_turn(objective, params, examples, effort, run), effort.weight_decay
    if best.rise > _CLEAR_NATS:
        strong = effort._replace(weight_decay=_STRONG_DECAY)
        again = train_in_turn(objective, params, examples, strong, run)
        if again.loss < best.loss - _CLEAR_NATS:
            best, decay = again, _STRONG_DECAY
    return best.params | {"index": index}, decay


def _with_energies(filters: Array, features: Array) -> Array:
    """The features, and the logs of learned sums of squares. Scale parameters act through those."""
    squares = sum(jnp.split((features @ filters) ** 2, _FILTERS, axis=1))
    return jnp.hstack([features, jnp.log(squares + _LEAST_ENERGY) / 2])


def _correct(
    network: Params, residuals: Array, features: Array, dense_factor: Any = 1.0
) -> tuple[Array, Array, Array]:
    """The corrected residuals, their log scales, and all that the network put out."""
    dim, inputs = residuals.shape[1], _with_energies(network["filters"], features)
    heads = networks.network(network["dense"], inputs, 0.0)
    shift, log_scale, ties = jnp.split(dense_factor * heads, [dim, 2 * dim], axis=1)
    if network["marginal"] is not None:
        own = marginal_network.apply(network["marginal"], features @ network["index"])
        shift, log_scale = shift + own[..., 0], log_scale + own[..., 1]
    log_scale = _WIDEST_LOG_SCALE * jnp.tanh(log_scale / _WIDEST_LOG_SCALE)
    corrected = (residuals - shift) * jnp.exp(-log_scale)
    if ties.size:
        earlier, later = np.eye(dim, dtype=np.float32)[np.array(np.triu_indices(dim, 1))]
        corrected += (ties * (corrected @ earlier.T)) @ later
    return corrected, log_scale, jnp.hstack([shift, log_scale, ties])


@compiled
def _corrected_and_heads(network: Params, residuals: Array, features: Array) -> Array:
    corrected, _, heads = _correct(network, residuals, features)
    return jnp.hstack([corrected, heads])


def _student_errors(params: Params, fixed: Any, rows: tuple[Array, Array], _: None) -> Array:
    dense_factor, index = fixed
    corrected, log_scale, _heads = _correct(params | {"index": index}, *rows, dense_factor)
    dim = corrected.shape[1]
    # From 2 to 202, starting near the top, where the law is all but the ridge regression's normal.
    freedom = 2 + 200 / (1 + jnp.exp(-4 * params["tails"]))
    constant = gammaln(freedom / 2) - gammaln((freedom + dim) / 2) + dim / 2 * jnp.log(freedom / 2)
    distance = jnp.log1p(jnp.sum(corrected**2, axis=1) / freedom)
    return constant + jnp.sum(log_scale, axis=1) + (freedom + dim) / 2 * distance
