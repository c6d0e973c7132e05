"""A conditional neural spline flow (Durkan et al. 2019), trained by maximum likelihood.

From x to the noise, each coordinate first passes through a spline of its own, whose knots come from
the network that all coordinates share. FlowJAX's masked autoregressive layers follow. They read the
context through one common network. Untrained, the flow is N(0, I) out to four sd.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from flowjax import bijections
from flowjax.utils import get_ravelled_pytree_constructor
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion import networks, sde
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior import marginal_network
from dsbbench.diffusion.posterior.rows import Coupling, checked, over_rows, shuffled
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    HeldOut,
    Objective,
    in_turn,
)

_WIDTH, _DEPTH, _EMBEDDED, _BATCH = 64, 2, 32, 128
_KNOTS, _INTERVAL = 7, 4.0
_WILD_NATS_A_COORDINATE = 50.0
# An affine map's two, then the widths, the heights and the slopes of the spline's pieces.
_TRANSFORMER_PARAMETERS = 2 + 2 * (_KNOTS + 1) + _KNOTS + 2
# Contexts are padded to a multiple of this, so that rival preconditioners share one compilation.
_CONTEXT_STEP = 64


class SplineFlow(NamedTuple):
    """A law in working coordinates, for each row of a context."""

    dim: int
    network: Params

    def draw(self, context: np.ndarray, key: Array) -> np.ndarray:
        return self.transform(numpy_rng(key).standard_normal((len(context), self.dim)), context)

    def transform(self, noise: np.ndarray, context: np.ndarray) -> np.ndarray:
        ends = over_rows(lambda *rows: _from_noise(self.network, *rows), noise, _padded(context))
        return checked(ends)

    def log_density(self, points: np.ndarray, context: np.ndarray, key: Array) -> np.ndarray:
        return over_rows(lambda *rows: _log_density(self.network, *rows), points, _padded(context))


def train(joint: Coupling, layers: int, effort: Effort, run: Run) -> tuple[SplineFlow, float]:
    """The flow, and its held-out loss."""
    rng, origins = np.random.default_rng(run.next_seed()), joint.origins

    def rows(share: float | None, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = (joint.held_out if share is None else joint.rows(share)).take(index)
        return ends.near, _padded(ends.context)

    index = np.arange(HELD_OUT) % len(origins)
    held_out = HeldOut(rows(None, index), None, origins[index])
    dim, context = (each.shape[1] for each in held_out.rows)
    network = _untrained(dim, context, layers, joint.located, rng, run.next_key())
    for fitting in in_turn(Objective(_errors, _BATCH), network, held_out, effort, run):
        while not fitting.converged:
            fitting.update(rows(fitting.share, shuffled(rng, joint.distinct, BLOCK)))
    network, loss, _ = fitting.result()
    return SplineFlow(dim, network), loss


def _errors(network: Params, fixed: Any, rows: tuple[Array, Array], _: None) -> Array:
    """Each row's negative log density, which grows only as a logarithm once it is wild.

    The layers' scales multiply, so a rare row can cost 1e12 nats. That would pass for divergence.
    """
    # With their last weights at zero, the autoregressive layers are the identity.
    last = jax.tree.map(lambda each: fixed[0] * each, network["dense"]["output"])
    nats = -_log_density(network | {"dense": network["dense"] | {"output": last}}, *rows)
    wild = _WILD_NATS_A_COORDINATE * rows[0].shape[1]
    return wild * jnp.arcsinh(nats / wild)


@compiled
def _log_density(network: Params, x: Array, context: Array) -> Array:
    x, log_det = _with_light_tails(x)
    if network["marginal"] is not None:
        x, log_dets = _each_coordinate("transform_and_log_det", network, x, context)
        log_det += log_dets.sum(axis=1)
    layers, condition = _layers(network, x.shape[1]), _embedded(network, context)
    noise, more = jax.vmap(layers.transform_and_log_det)(x, condition)
    return sde.log_normal(noise) + log_det + more


@compiled
def _from_noise(network: Params, noise: Array, context: Array) -> Array:
    x = jax.vmap(_layers(network, noise.shape[1]).inverse)(noise, _embedded(network, context))
    if network["marginal"] is not None:
        x = _each_coordinate("inverse", network, x, context)
    return x + jnp.sign(x) * jax.nn.relu(jnp.abs(x) - _INTERVAL) ** 2 / 2


def _with_light_tails(x: Array) -> tuple[Array, Array]:
    """Beyond the splines, exponential tails become normal ones, so that no outlier rules a loss."""
    excess = jax.nn.relu(jnp.abs(x) - _INTERVAL)
    root = jnp.sqrt(1 + 2 * excess)
    return x.clip(-_INTERVAL, _INTERVAL) + jnp.sign(x) * (root - 1), -jnp.log(root).sum(axis=1)


def _each_coordinate(way: str, network: Params, x: Array, context: Array) -> Any:
    build, _ = get_ravelled_pytree_constructor(_transformer(), eqx.is_inexact_array)
    knots = marginal_network.apply(network["marginal"], context[:, : x.shape[1]])
    return jax.vmap(jax.vmap(lambda knots, x: getattr(build(knots), way)(x)))(knots, x)


def _embedded(network: Params, context: Array) -> Array:
    weights = network["dense"]
    return context @ weights["direct"] + networks.network(weights["embedding"], context, 0.0)


def _layers(network: Params, dim: int) -> Any:
    """The weights are held as plain arrays, so that a file needs nothing else."""
    linears = [*network["dense"]["hidden"], network["dense"]["output"]]

    def layer(linears: list[Params]) -> Any:
        blank = bijections.MaskedAutoregressive(
            jax.random.key(0),
            transformer=_transformer(),
            dim=dim,
            cond_dim=_EMBEDDED,
            nn_width=len(linears[0]["bias"]),
            nn_depth=_DEPTH,
            nn_activation=jax.nn.silu,
        )
        weights = [each[name] for each in linears for name in ("weight", "bias")]
        slots, rest = eqx.partition(blank, eqx.is_inexact_array)
        filled = eqx.combine(jax.tree.unflatten(jax.tree.structure(slots), weights), rest)
        return bijections.Chain([filled, bijections.Flip((dim,))])  # type: ignore[call-arg]

    return paramax.unwrap(bijections.Scan(eqx.filter_vmap(layer)(linears)))


def _transformer() -> Any:
    # A bounded scale, since an unbounded one overflows far from the simulations.
    scale: Any = paramax.Parameterize(lambda x: jnp.exp(3 * jnp.tanh(x / 3)), jnp.zeros(()))
    affine = eqx.tree_at(lambda each: each.scale, bijections.Affine(), scale)
    spline = bijections.RationalQuadraticSpline(knots=_KNOTS, interval=_INTERVAL)
    return bijections.Chain([affine, spline])


def _untrained(
    dim: int, context: int, layers: int, located: bool, rng: np.random.Generator, key: Array
) -> Params:
    # Each hidden unit serves the coordinates from one on, so there must be enough for each.
    width = max(_WIDTH, 4 * dim)

    def linear(outputs: int, inputs: int, variance: float) -> Params:
        weight = rng.standard_normal((layers, outputs, inputs)) * np.sqrt(variance / inputs)
        return {"weight": as_float(weight), "bias": as_float(np.zeros((layers, outputs)))}

    dense = {
        "embedding": networks.init_network(key, context, _EMBEDDED, width=_WIDTH, depth=3),
        "direct": as_float(rng.standard_normal((context, _EMBEDDED)) / np.sqrt(context)),
        "hidden": [linear(width, size, 2) for size in (dim + _EMBEDDED, *[width] * (_DEPTH - 1))],
        "output": linear(dim * _TRANSFORMER_PARAMETERS, width, 0),
    }
    marginal = marginal_network.init(rng, dim, 1, _TRANSFORMER_PARAMETERS) if located else None
    return {"dense": dense, "marginal": marginal}


def _padded(context: np.ndarray) -> np.ndarray:
    return np.pad(context, ((0, 0), (0, -context.shape[1] % _CONTEXT_STEP)))
