"""The target as an algorithm sees it, which is Φ = γ/ν, and the scan that makes a batch of paths.

A path picks a component of the start ν and moves in that component's whitened coordinates, where
the chain without control ends in N(0, I). With ν = N(0, I), Φ is the paper's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import normal
from dsbbench.diffusion import sde
from dsbbench.diffusion.density.controls import control, init_control, moments
from dsbbench.diffusion.networks import Activation, Params, as_float
from dsbbench.variational.gaussians import Mixture

# Plain dicts and tuples of arrays, which can be saved without pickle.
State = dict[str, Any]

# Draws come in batches of one size, so that one compiled program serves any number.
DRAW_BATCH = 100
# At a gain of one, the score may move a coordinate by this many sd of a step's noise.
_LONGEST_PULL = 3.0


class Step(NamedTuple):
    """One step of the chain, z′ = decay z + √variance noise."""

    decay: Array
    variance: Array
    noise: Array


class Kernel(NamedTuple):
    """A network at one step: its drift at given rows, and the log of its factor on the noise."""

    drift: Callable[[Array], Array]
    log_noise: Array


class Paths(NamedTuple):
    """A batch of paths.

    Attributes:
        chosen: each one's component of the start, one-hot.
        states: the start of each step, on the first axis.
        scores: the target's score there, if the sampler uses it.
        kicks: the noise that each step added.
        end: Z_T, in whitened coordinates.
        cost: the sum of the costs of each path's steps.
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


class Model(eqx.Module):
    """All that a batch of paths depends on, apart from the networks' weights.

    Attributes:
        choice: the log chance that a path takes each component, which at first is its weight.
    """

    problem: DensityProblem
    start: Mixture
    choice: Any
    chain: sde.Chain
    activation: Activation
    batch: int

    @classmethod
    def restored(cls, problem: DensityProblem, state: State, activation: Activation) -> "Model":
        start, chain = Mixture.restored(state["reference"]), sde.Chain(*state["chain"])
        return cls(problem, start, state["choice"], chain, activation, DRAW_BATCH)

    def stored(self, horizon: float, extra_paths: int) -> State:
        """All of a trained state but its networks."""
        return {
            "reference": self.start.stored(),
            "choice": self.choice,
            "chain": tuple(self.chain),
            "horizon": horizon,
            "extra_paths": extra_paths,
        }

    def new_control(
        self, key: Array, width: int, *, learn_noise: bool, score: bool = False
    ) -> Params:
        components, dim = self.start.parts.mean.shape
        return init_control(key, dim, components, width, score=score, learn_noise=learn_noise)

    @property
    def path_numbers(self) -> int:
        """What one path holds: its noise at each step, and its place in each component."""
        return (len(self.chain.clock) + len(self.choice)) * self.problem.dim

    def choose(self, key: Array) -> Array:
        return self.start._replace(log_weights=self.choice).choose(key, self.batch)

    def walk(
        self,
        step: Callable[..., tuple[Array, Array]],
        networks: tuple[Params, ...],
        key: Array,
        exploration: Any = None,
    ) -> Paths:
        """Repeat ``z, cost = step(z, Step, *kernels)`` along the chain, with a kernel a network.

        If the first network reads the target's score, each step is one evaluation. ``exploration``
        widens the noise by that share.
        """
        chain, shape = self.chain, (self.batch, self.problem.dim)
        choice_key, noise_key = jax.random.split(key)
        chosen = self.choose(choice_key)
        noise = normal(noise_key, (len(chain.clock) + 1, *shape))
        if exploration is not None:
            noise *= 1 + exploration
        score_at = self.score(chosen) if "score" in networks[0] else lambda *_: None
        drifts = [control(each, chosen, self.activation) for each in networks]

        # Recomputing all but the matrix products is faster than storing it.
        @partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.dots_saveable)
        def move(z: Array, score: Array | None, now: Step, times: Any) -> tuple[Array, Array]:
            kernels = [
                Kernel(partial(u, at, score=score if u is drifts[0] else None), at.log_noise)
                for u, at in zip(drifts, times, strict=True)
            ]
            return step(z, now, *kernels)

        def once(carry: tuple[Array, Array], inputs: Any) -> Any:
            (z, total), (now, times) = carry, inputs
            # The score stays outside the checkpoint, or the backward pass would evaluate it again.
            score = score_at(z, now.variance)
            after, cost = move(z, score, now, times)
            kick = jnp.sqrt(now.variance) * (jnp.exp(times[0].log_noise) * now.noise)
            return (after, total + cost), (z, score, kick)

        steps = Step(chain.decay, chain.variance, noise[1:])
        first = jnp.sqrt(chain.first) * noise[0], jnp.zeros(shape)
        times = [moments(each, chain.clock) for each in networks]
        (end, cost), (states, scores, kicks) = jax.lax.scan(once, first, (steps, times))
        return Paths(chosen, states, scores, kicks, end, cost.sum(axis=1))

    def points(self, paths: Paths) -> Array:
        """Z_T in the target's coordinates."""
        return self.start.carrier(paths.chosen)(paths.end)

    def log_phi(self, chosen: Array, z: Array) -> Array:
        """log Φ of each row, for one evaluation, corrected for the choice of its component.

        A gradient counts as zero where it or the value is not finite.
        """
        held = jax.lax.stop_gradient(z)
        values, slope = self._log_phi_and_slope(self.start.carrier(chosen), held)
        index = jnp.argmax(chosen, axis=1)
        values += jnp.asarray(self.start.log_weights)[index] - jnp.asarray(self.choice)[index]
        # Euler–Maruyama's chain does not end exactly in N(0, I).
        last = self.chain.last
        return values + jnp.sum(
            slope * (z - held) + (z**2 * (1 / last - 1) + jnp.log(last)) / 2, axis=1
        )

    def score(self, chosen: Array) -> Callable[[Array, Array], Array]:
        """∇log Φ as a constant, cut to suit a step, given the rows and that step's variance."""
        carry_out = self.start.carrier(chosen)

        def at(z: Array, variance: Array) -> Array:
            slope = self._log_phi_and_slope(carry_out, jax.lax.stop_gradient(z))[1]
            limit = _LONGEST_PULL / jnp.sqrt(variance)
            return jnp.clip(slope, -limit, limit)

        return at

    def _log_phi_and_slope(
        self, carry_out: Callable[[Array], Array], z: Array
    ) -> tuple[Array, Array]:
        def at(z: Array) -> Array:
            x, start = carry_out(z), self.start
            single = len(start.log_weights) == 1
            log_nu = sde.log_normal(z) - start.parts.log_det if single else start.log_prob(x)
            return jax.vmap(self.problem.log_density)(x) - log_nu

        values, pull_back = jax.vjp(at, z)
        (slope,) = pull_back(jnp.ones_like(values))
        return values, jnp.where(jnp.isfinite(slope) & jnp.isfinite(values)[:, None], slope, 0)


def negative_elbo(log_weights: Array) -> Array:
    """Of a sampler that rejects the paths that end where γ is zero. It is 0 if all of them do."""
    inside = log_weights != -jnp.inf
    count = jnp.maximum(inside.sum(), 1)
    rejection = jnp.where(inside.any(), jnp.log(len(inside) / count), 0)
    return rejection - jnp.sum(jnp.where(inside, log_weights, 0)) / count


def mean_loss(losses: Array, cost: Array) -> Array:
    """The paths' mean loss, where those that end at γ = 0 give only their cost, and count as one.

    Nothing else would bring a sampler back once it had left the support. That pull, and the flow
    across the edge, which the gradient cannot see, bias only the raw draws.
    """
    lost = losses == jnp.inf
    pull = jnp.sum(jnp.where(lost, cost, 0)) / jnp.maximum(lost.sum(), 1)
    return negative_elbo(-losses) + pull / (1 + jnp.sum(~lost))


def whole_batches(samples: int) -> int:
    return -(-samples // DRAW_BATCH) * DRAW_BATCH


def by_batch(function: Callable[[Array, Array], Array], points: np.ndarray, key: Array) -> Any:
    """``function(rows, key)`` of any number of rows, a batch at a time."""
    batches = -(-len(points) // DRAW_BATCH)
    padded = as_float(np.resize(points, (batches, DRAW_BATCH, points.shape[1])))
    values = [function(*each) for each in zip(padded, jax.random.split(key, batches), strict=True)]
    return np.concatenate(values, dtype=float)[: len(points)]
