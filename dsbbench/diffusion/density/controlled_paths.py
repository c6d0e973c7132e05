"""Controlled chains from noise to a target, and their importance weights (Heng et al., section 5).

A path picks a component of the fitted reference ν and moves in that component's whitened
coordinates, where the reference process ends in N(0, I). The paper's Φ is then γ / ν, and with
ν = N(0, I) everything is as printed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion import sde
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.networks import Activation, Params, as_float
from dsbbench.variational.gaussians import Mixture

# At a gain of one, the score may move a coordinate by this many sd of a step's noise.
_LONGEST_PULL = 3.0


class Chain(NamedTuple):
    """The reference process: z′ = decay z + √variance ε, from N(0, first) to N(0, last).

    ``clock`` is each step's middle, on the networks' time scale: √(t / T), with the target at 0.
    """

    clock: Any
    decay: Any
    variance: Any
    first: Any
    last: Any

    @classmethod
    def of(cls, decay: np.ndarray, variance: np.ndarray, first: float) -> "Chain":
        last = first
        for a, added in zip(decay, variance, strict=True):
            last = a * a * last + added
        clock = 1 - (np.arange(len(decay)) + 0.5) / len(decay)
        return cls(*map(as_float, (clock, decay, variance, first, last)))

    def correlation(self) -> np.ndarray:
        """Between the start of each step and the chain's end. Not for use under ``jit``."""
        kept = np.cumprod(self.decay[::-1] ** 2)[::-1]
        added = np.cumsum((self.variance * np.append(kept[1:], 1))[::-1])[::-1]
        return np.sqrt(np.maximum(1 - added / self.last, 0))


def step_lengths(horizon: float, steps: int) -> np.ndarray:
    """In the order that a sampler takes them: the shortest last, at the target's end."""
    return np.diff(sde.time_grid(horizon, steps))[::-1]


def stationary_chain(horizon: float, steps: int, euler: bool = False) -> Chain:
    """dZ = −Z/2 dt + dW from N(0, I), by exact steps or by Euler–Maruyama's."""
    lengths = step_lengths(horizon, steps)
    if euler:
        return Chain.of(1 - lengths / 2, lengths, 1.0)
    return Chain.of(np.exp(-lengths / 2), -np.expm1(-lengths), 1.0)


class Model(eqx.Module):
    """All that a batch of paths depends on, apart from the networks' weights.

    Attributes:
        choice: the log chance that a path takes each component. It starts as the component's
            weight in ν.
    """

    problem: DensityProblem
    reference: Mixture
    choice: Any
    chain: Chain
    activation: Activation
    batch: int

    @property
    def path_numbers(self) -> int:
        """What one path holds: its noise at each step, and its place in each component."""
        return (len(self.chain.clock) + len(self.choice)) * self.problem.dim

    def choose(self, key: Array) -> Array:
        return self.reference._replace(log_weights=self.choice).choose(key, self.batch)


class Paths(NamedTuple):
    """A batch of paths.

    Attributes:
        chosen: each one's component of the reference, one-hot.
        states: the start of each step, on the first axis.
        scores: the target's score there, if the sampler uses it.
        kicks: the noise that each step added.
        end: Z_T, in whitened coordinates.
        cost: the log density of each path under the sampler over that under the process it is
            compared with, or a loss's stand-in for it.
    """

    chosen: Array
    states: Array
    scores: Array | None
    kicks: Array
    end: Array
    cost: Array

    @property
    def arrivals(self) -> Array:
        """The end of each step."""
        return jnp.concatenate([self.states[1:], self.end[None]])


def simulate(
    model: Model,
    backward: Params,
    key: Array,
    *,
    training: bool,
    forward: Params | None = None,
    previous: Params | None = None,
    exploration: Any = None,
) -> Paths:
    """Paths of z′ = a z + σ² u(z) + σ ε, the sampler's SDE in discrete time.

    The cost is measured against the reference process, the ``forward`` kernels of a bridge, or its
    ``previous`` sampler. With the target's score in ``backward``, each step is one evaluation.
    ``exploration`` widens the noise by that share, while the cost stays the sampler's own.
    """
    chain, shape = model.chain, (model.batch, model.problem.dim)
    choice_key, noise_key = jax.random.split(key)
    chosen = model.choose(choice_key)
    noise = normal(noise_key, (len(chain.clock) + 1, *shape))
    if exploration is not None:
        noise *= 1 + exploration
    carry_out = model.reference.carrier(chosen)
    drift = control(backward, chosen, model.activation)
    other = forward or previous
    rival = None if other is None else control(other, chosen, model.activation)

    # Recomputing all but the matrix products is faster than storing it.
    @partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.dots_saveable)
    def move(z: Array, score: Array | None, inputs: Any) -> tuple[Array, Array, Array]:
        a, variance, noise, now, rival_now = inputs
        sd = jnp.sqrt(variance)
        u, kick = drift(now, z, score), jnp.exp(now.log_noise) * noise
        stride = sd * u + kick
        after = a * z + sd * stride
        cost = (variance * u**2 + kick**2 - noise**2) / 2 - now.log_noise
        # The stochastic integral has mean zero, so a loss leaves it out, unless it cancels
        # against the previous sampler's.
        if not training or previous is not None:
            cost += sd * u * kick
        if rival is not None:
            seen, at = (stride, z) if forward is None else (sd * z - a * stride, after)
            cost -= log_ratio(seen, sd * rival(rival_now, at, None), rival_now.log_noise)
        return after, cost, sd * kick

    def step(carry: tuple[Array, Array], inputs: Any) -> Any:
        z, total = carry
        # The score stays outside the checkpoint, or the backward pass would evaluate it again.
        score = score_at(model, carry_out, z, inputs[1]) if "score" in backward else None
        after, cost, kick = move(z, score, inputs)
        return (after, total + cost), (z, score, kick)

    rival_moments = None if other is None else moments(other, chain.clock)
    inputs = (chain.decay, chain.variance, noise[1:], moments(backward, chain.clock), rival_moments)
    start = jnp.sqrt(chain.first) * noise[0]
    (end, cost), (states, scores, kicks) = jax.lax.scan(step, (start, jnp.zeros(shape)), inputs)
    return Paths(chosen, states, scores, kicks, end, cost.sum(axis=1))


def log_phi(model: Model, chosen: Array, z: Array) -> Array:
    """log Φ of each row, for one evaluation, corrected for the choice of its component.

    A gradient counts as zero where it or the value is not finite.
    """
    held = jax.lax.stop_gradient(z)
    values, slope = _log_phi_and_slope(model, model.reference.carrier(chosen), held)
    index = jnp.argmax(chosen, axis=1)
    values += jnp.asarray(model.reference.log_weights)[index] - jnp.asarray(model.choice)[index]
    # Euler–Maruyama's reference does not end exactly in N(0, I).
    last = model.chain.last
    return values + jnp.sum(
        slope * (z - held) + (z**2 * (1 / last - 1) + jnp.log(last)) / 2, axis=1
    )


def log_weights(model: Model, paths: Paths) -> Array:
    """log Φ(Z_T) less each path's cost. The mean weight is Z, whatever the networks."""
    return log_phi(model, paths.chosen, paths.end) - paths.cost


def negative_elbo(log_weights: Array) -> Array:
    """Of a sampler that rejects the paths that end where γ is zero. It is 0 if all of them do."""
    inside = log_weights != -jnp.inf
    count = jnp.maximum(inside.sum(), 1)
    rejection = jnp.where(inside.any(), jnp.log(len(inside) / count), 0)
    return rejection - jnp.sum(jnp.where(inside, log_weights, 0)) / count


def kl_loss(log_weights: Array, cost: Array) -> Array:
    """The negative ELBO, and a pull towards the reference on the paths that were rejected.

    Nothing else would bring a sampler back once it had left the support. The pull counts as one
    path. It and the flow across the edge, which the gradient cannot see, bias only the raw draws.
    """
    lost = log_weights == -jnp.inf
    pull = jnp.sum(jnp.where(lost, cost, 0)) / jnp.maximum(lost.sum(), 1)
    return negative_elbo(log_weights) + pull / (1 + jnp.sum(~lost))


def reverse_kl(backward: Params, data: tuple[Model, Params | None], key: Array) -> Array:
    """KL(Q | P) − log Z. Given forward kernels F, P is p ⊗ F in place of the noising process."""
    model, forward = data
    paths = simulate(model, backward, key, training=True, forward=forward)
    return kl_loss(log_weights(model, paths), paths.cost)


@compiled
def draw(model: Model, backward: Params, forward: Params | None, key: Array) -> tuple[Array, Array]:
    """One batch of Z_T in the target's coordinates, and its log weights."""
    paths = simulate(model, backward, fast_key(key), training=False, forward=forward)
    return model.reference.carrier(paths.chosen)(paths.end), log_weights(model, paths)


def log_ratio(stride: Array, shift: Array, log_noise: Array) -> Array:
    """log N(stride; shift, e^(2 log_noise)) − log N(stride; 0, 1), in each coordinate."""
    return (stride**2 - ((stride - shift) * jnp.exp(-log_noise)) ** 2) / 2 - log_noise


def _log_phi_and_slope(
    model: Model, carry_out: Callable[[Array], Array], z: Array
) -> tuple[Array, Array]:
    reference = model.reference

    def at(z: Array) -> Array:
        x = carry_out(z)
        single = len(reference.log_weights) == 1
        log_nu = sde.log_normal(z) - reference.parts.log_det if single else reference.log_prob(x)
        return jax.vmap(model.problem.log_density)(x) - log_nu

    values, pull_back = jax.vjp(at, z)
    (slope,) = pull_back(jnp.ones_like(values))
    return values, jnp.where(jnp.isfinite(slope) & jnp.isfinite(values)[:, None], slope, 0)


def score_at(model: Model, carry_out: Callable[[Array], Array], z: Array, variance: Array) -> Array:
    slope = _log_phi_and_slope(model, carry_out, jax.lax.stop_gradient(z))[1]
    limit = _LONGEST_PULL / jnp.sqrt(variance)
    return jnp.clip(slope, -limit, limit)
