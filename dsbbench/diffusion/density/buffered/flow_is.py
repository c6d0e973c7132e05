"""Importance sampling from a normalising flow that is learned from particles."""

from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from flowjax import bijections
from jax import Array

from dsbbench.core.compilation import compiled, unfused
from dsbbench.core.errors import MethodFailure
from dsbbench.core.options import Option
from dsbbench.core.problem import Particles
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion.density.buffered.buffer import in_blocks
from dsbbench.diffusion.density.buffered.buffered_sampler import BufferedSampler, Law
from dsbbench.diffusion.density.buffered.frames import Framed
from dsbbench.diffusion.density.buffered.framing import split
from dsbbench.diffusion.density.buffered.marginals import Marginals, is_shaped
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Schedule, train

_BATCH = 128
_TRUST_IN_SLOPES = 0.9
# In nats. A flow that unlearns its particles' noise loses a little of their likelihood.
_MOST_LOSS = 1.0
_LAST_LAYER = ".layers[2]"


class FlowIS(BufferedSampler):
    """The control of ddgs-buffer: the same buffer, frames and start, with a FlowJAX flow.

    Affine couplings (Dinh et al. 2017) act on draws of the coordinates' own laws. They maximise the
    particles' likelihood, with the gradients as a control variate (Vaitl et al. 2024).
    """

    family = "flow"

    learning_rate: Annotated[float, Option("Adam's peak step.", above=0)] = 3e-3
    layers: Annotated[int, Option("Coupling layers.", at_least=1, at_most=64)] = 4

    def untrained(self, rows: Framed, components: int, system: Particles | None, key: Array) -> Law:
        shape = Shape(rows.z.shape[1], components, self.layers, self.width)
        trust = as_float(_TRUST_IN_SLOPES * rows.is_smooth().all())
        return {
            "network": jax.device_get(_first_weights(shape, key)),
            "shape": tuple(shape),
            "trust": trust,
        }

    def trained(self, law: Law, rows: Framed, key: Array, schedule: Schedule) -> Law:
        law = law | {"marginals": None}
        base = in_blocks(lambda block: _to_base(law, block.component, block.z)[0], rows, self.wide)
        law = law | {"marginals": tuple(Marginals.of(base, is_shaped(rows)))}

        seen, held = split(rows)

        def after_training(law: Law) -> Law:
            return law | {"network": train(_loss, law["network"], (law, seen), key, schedule)[0]}

        # The path gradient runs away if the rows are far from the target's law.
        with suppress(MethodFailure):
            new = after_training(law)
            gains = self.likelihood(new, held, key) - self.likelihood(law, held, key)
            if gains.mean() > -_MOST_LOSS:
                return new
        return after_training(law | {"trust": as_float(0)})

    def propose(self, law: Law, component: np.ndarray, key: Array) -> tuple[Array, Array]:
        return _draw(law, component, key)

    def recall(self, law: Law, component: np.ndarray, z: np.ndarray, key: Array) -> Array:
        base, log_det = _to_base(law | {"marginals": None}, component, z)
        return _base_log_density(law["marginals"], base) + log_det

    def updates_in(self, usual: int) -> int:
        """An update goes through the flow both ways, so it gets half as many in the same time."""
        return usual // 2 if self.updates is None else self.updates


class Shape(NamedTuple):
    dim: int
    components: int
    layers: int
    width: int


class _Shuffle(bijections.AbstractBijection):
    """flowjax's ``Permute``, but XLA is told that the gradient's scatter has no clashes."""

    shape: tuple[int, ...]
    order: Array
    inverse_order: Array
    cond_shape: tuple[int, ...] | None

    def transform_and_log_det(self, x: Any, condition: Any = None) -> tuple[Array, Array]:
        return x.at[self.order].get(unique_indices=True), jnp.zeros(())

    def inverse_and_log_det(self, y: Any, condition: Any = None) -> tuple[Array, Array]:
        return y.at[self.inverse_order].get(unique_indices=True), jnp.zeros(())


def _loss(weights: Params, data: tuple[Law, Framed], key: Array) -> Array:
    """Two unbiased gradients of KL(γ ‖ q), mixed.

    One is the likelihood's, with which a flow soon learns its particles by heart. The other is
    E[(∇log q − ∇log γ) · ∂z/∂θ], which has no noise once q is right, but cannot weigh modes.
    """
    law, rows = data
    rows = unfused(lambda key: rows.take(jax.random.randint(key, (_BATCH,), 0, len(rows.z))), key)
    flow, condition = _flow(law | {"network": weights}, rows.component)

    def log_likelihood(z: Array) -> tuple[Array, Array]:
        base, log_det = jax.vmap(flow.inverse_and_log_det)(z, condition)
        return jnp.sum(_base_log_density(law["marginals"], base) + log_det), base

    (total, base), slope = jax.value_and_grad(log_likelihood, has_aux=True)(rows.z)
    base, gap = jax.lax.stop_gradient((base, slope - rows.slope))
    z = jax.vmap(flow.transform)(base, condition)
    along_paths = jnp.sum(gap * (z - jax.lax.stop_gradient(z)))
    return (law["trust"] * along_paths - (1 - law["trust"]) * total) / _BATCH


@compiled
def _draw(law: Law, component: Array, key: Array) -> tuple[Array, Array]:
    def numbers(key: Array) -> tuple[Array, Array]:
        shape, keys = (len(component), Shape(*law["shape"]).dim), jax.random.split(key)
        return jax.random.uniform(keys[0], shape), normal(keys[1], shape)

    base = Marginals(*law["marginals"]).transform(*unfused(numbers, fast_key(key)))
    flow, condition = _flow(law, component)
    z, log_det = jax.vmap(flow.transform_and_log_det)(base, condition)
    return z, _base_log_density(law["marginals"], base) - log_det


@compiled
def _to_base(law: Law, component: Array, z: Array) -> tuple[Array, Array]:
    flow, condition = _flow(law, component)
    return jax.vmap(flow.inverse_and_log_det)(z, condition)


@compiled
def _base_log_density(marginals: Any, base: Array) -> Array:
    return Marginals(*marginals).derivatives(base)[0].sum(axis=1)


def _flow(law: Law, component: Array) -> tuple[Any, Array]:
    """The flow and its condition. Weights are held by name, so that a file needs only arrays."""
    shape, weights = Shape(*law["shape"]), law["network"]
    flow = jax.tree.map_with_path(
        lambda path, leaf: weights.get(jax.tree_util.keystr(path), leaf),
        _new_flow(shape, jax.random.key(0)),
    )
    return paramax.unwrap(flow), jax.nn.one_hot(component, shape.components)


@compiled
def _first_weights(shape: Shape, key: Array) -> Params:
    """Each coupling's last layer is zero, which makes the flow the identity."""
    flow = eqx.filter(_new_flow(shape, fast_key(key)), eqx.is_inexact_array)
    named = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(flow)}
    return {name: x * (_LAST_LAYER not in name) for name, x in named.items()}


def _new_flow(shape: Shape, key: Array) -> Any:
    # A bounded scale, since an unbounded one overflows on rows far from any particle.
    scale: Any = paramax.Parameterize(lambda x: jnp.exp(2 * jnp.tanh(x / 2)), jnp.zeros(()))
    affine = eqx.tree_at(lambda each: each.scale, bijections.Affine(), scale)

    def layer(key: Array, order: Array) -> Any:
        coupling = bijections.Coupling(
            key,
            transformer=affine,
            untransformed_dim=shape.dim // 2,
            dim=shape.dim,
            cond_dim=shape.components,
            nn_width=shape.width,
            nn_depth=2,
            nn_activation=jax.nn.silu,
        )
        shuffle = _Shuffle(
            shape=order.shape, cond_shape=None, order=order, inverse_order=jnp.argsort(order)
        )
        return bijections.Chain([shuffle, coupling, bijections.Invert(shuffle)])

    # Layers come in pairs, of which the second changes the half that the first has read.
    # The shuffles come from a formula, since a saved flow must find the same ones again.
    squares = np.arange(1, shape.dim + 1) ** 2
    shuffles = [np.argsort(squares * (n + 1) * np.sqrt(2) % 1) for n in range(shape.layers)]
    orders = np.array([each[::way] for each in shuffles for way in (1, -1)][: shape.layers])
    return bijections.Scan(eqx.filter_vmap(layer)(jax.random.split(key, shape.layers), orders))
