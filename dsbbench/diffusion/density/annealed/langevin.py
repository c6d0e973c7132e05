"""The controlled annealed Langevin step, and the weight that it earns.

With s = ∇log π_β at the step's middle β, and one learned drift u, a step from z to z′ has

    the forward kernel   F(z′ | z) = N(z  + h s(z)  + u(t, z),   σ²),
    the backward kernel  B(z | z′) = N(z′ + h s(z′) − u(t′, z′), σ²).

Whatever u, h, σ and β are, a path's weight γ(z_K) ∏B / (q(z_0) ∏F) has mean Z. Euler's scheme has
σ² = 2h. Here σ² starts at h (2 − hP), which leaves a normal law of precision P exactly as it is.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import normal
from dsbbench.diffusion.density import controls
from dsbbench.diffusion.density.annealed.start import Walkers, located
from dsbbench.diffusion.networks import TIME_FEATURES, Params, as_float, time_features
from dsbbench.variational.gaussians import Mixture

# Where log Φ is a Hermite polynomial of degree n, the exact drift is its score over n. A fit
# leaves mostly the cubic one.
_FIRST_GAIN = 1 / 3
# In sds of the noise. Without a limit, a step that is too long for a stiff region diverges.
_LONGEST_PULL = 4.0
_LARGEST_SCORE = 8.0


class Annealing(eqx.Module):
    """What training leaves fixed. A path has ``pieces`` pieces of ``length`` steps.

    Attributes:
        curvature: the precision P at β = 1, in each coordinate.
        freedom: the scale of the network, and of whatever else is learned for each coordinate.
    """

    problem: DensityProblem
    start: Mixture
    curvature: Any
    freedom: Any
    pieces: int
    length: int

    @property
    def steps(self) -> int:
        return self.pieces * self.length


class Knot(NamedTuple):
    """The settings at one time, or at each.

    Attributes:
        pace: dβ/dt.
        width: 1/√P, the sd that the curvature suggests at this β.
        share: the step size h, over the local variance 1/P.
        loudness: a learned factor of σ.
        gain: the weight of the score of Φ in the drift, common to all coordinates.
    """

    beta: Array
    pace: Array
    width: Array
    share: Array
    loudness: Array
    gain: Array
    control: controls.Moment


class Piece(NamedTuple):
    """Stored steps, with the scores that let a loss weigh them again at no evaluation.

    Attributes:
        states: one more than there are steps.
        log_forward: log F of each step, under the sampler that made it.
    """

    states: Walkers
    log_forward: Array


def init_params(key: Array, start: Mixture, width: int, first_step: float) -> Params:
    """The untrained sampler. Its h is the share ``first_step`` of the local variance 1/P."""
    components, dim = start.parts.mean.shape
    constant = np.eye(TIME_FEATURES)[0]
    return {
        "control": controls.init_control(key, dim, components, width, score=True, learn_noise=True),
        "gain": as_float(_FIRST_GAIN * constant),
        # The first column is common to all coordinates.
        "steps": as_float(np.pad(np.log(first_step) * constant[:, None], ((0, 0), (0, dim)))),
        "rises": as_float(np.zeros(TIME_FEATURES)),
    }


def knots(annealing: Annealing, params: Params) -> Knot:
    """The settings at both ends of every step, on the axes (pieces, length + 1)."""
    steps, length = annealing.steps, annealing.length
    index = length * np.arange(annealing.pieces)[:, None] + np.arange(length + 1)
    middles = (np.arange(steps) + 0.5) / steps
    # Untrained, a typical precision grows geometrically, so that the steps are equally hard.
    slant = middles * jnp.log(annealing.curvature).mean()
    rises = jax.nn.softmax(slant + time_features(middles) @ params["rises"])
    ends = jnp.pad(jnp.cumsum(rises), (1, 0))
    # This is ends[index], without the scatter that would be in its gradient.
    beta = jnp.hstack([ends[:-1].reshape(-1, length), ends[1:].reshape(-1, length)[:, -1:]])
    pace = jax.lax.stop_gradient(steps * rises)[np.minimum(index, steps - 1), None]
    width = (1 + jax.lax.stop_gradient(beta)[..., None] * (annealing.curvature - 1)) ** -0.5

    features = time_features(index / steps)
    learned, gain = features @ params["steps"], features @ params["gain"][:, None]
    share = jnp.exp(learned[..., :1] + annealing.freedom * learned[..., 1:])
    control = controls.moments(params["control"], jnp.asarray(index / steps))
    loudness = jnp.exp(annealing.freedom * control.log_noise)
    return Knot(beta, pace, width, share, loudness, gain, control)


def push(annealing: Annealing, params: Params, knot: Knot, at: Walkers) -> Array:
    """The displacement u, from a speed in widths per unit of time."""
    score = jnp.clip(knot.pace * knot.width * at.slope, -_LARGEST_SCORE, _LARGEST_SCORE)
    own = controls.control(params["control"], at.chosen, "silu")(knot.control, at.z, score)
    return knot.width * (knot.gain * score + annealing.freedom * own) / annealing.steps


def kernel(here: Knot, there: Knot, at: Walkers, shift: Array) -> tuple[Array, Array]:
    """The mean displacement and the sd of a step from ``at``: of F given u, and of B given −u."""
    beta = (here.beta + there.beta)[..., None] / 2
    share, variance = (here.share + there.share) / 2, here.width * there.width
    sd = jnp.sqrt(share * (2 - jnp.minimum(share, 1)) * variance * here.loudness * there.loudness)
    pull = share * variance * (beta * at.slope - at.z)
    return jnp.clip(pull, -_LONGEST_PULL * sd, _LONGEST_PULL * sd) + shift, sd


def log_kernels(
    ends: tuple[Knot, Knot], states: tuple[Walkers, Walkers], pushes: tuple[Array, Array]
) -> tuple[Array, Array]:
    """log F, up to a constant, and log B/F, of the step between two states."""
    stride = states[1].z - states[0].z
    ahead, sd = kernel(*ends, states[0], pushes[0])
    back, _ = kernel(*ends, states[1], -pushes[1])
    forward, backward = ((stride - ahead) / sd) ** 2, ((stride + back) / sd) ** 2
    return -jnp.sum(forward / 2 + jnp.log(sd), axis=-1), jnp.sum(forward - backward, axis=-1) / 2


def walk(
    annealing: Annealing,
    params: Params,
    times: Knot,
    first: Walkers,
    key: Array,
    back: bool = False,
) -> tuple[Walkers, Array, Piece]:
    """One piece, for an evaluation a step: the last walkers, their log ∏B/F, and the steps.

    With ``back`` the walkers follow B, from the piece's end to its start.
    """
    sign = -1 if back else 1
    times = take(times, slice(None, None, sign))

    def step(carry: tuple[Walkers, Array], inputs: tuple[Knot, Knot, Array]) -> Any:
        (before, pushed), (here, there, noise) = carry, inputs
        mean, sd = kernel(here, there, before, pushed)
        z = before.z + mean + sd * noise
        after = located(annealing.problem, annealing.start, before.chosen, z, before.log_phi)
        next_push = sign * push(annealing, params, there, after)
        logs = log_kernels((here, there), (before, after), (pushed, next_push))
        return (after, next_push), (after, *logs)

    inputs = *both_ends(times), normal(key, (annealing.length, *first.z.shape))
    begun = first, sign * push(annealing, params, take(times, 0), first)
    (last, _), (states, log_forward, log_ratios) = jax.lax.scan(step, begun, inputs)
    states = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, states)
    return last, sign * log_ratios.sum(axis=0), Piece(states, log_forward)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda field: field[index], tree)


def both_ends(tree: Any) -> tuple[Any, Any]:
    """What is at the start of each step, and what is at its end."""
    return take(tree, slice(-1)), take(tree, slice(1, None))
