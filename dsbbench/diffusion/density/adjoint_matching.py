"""The two regressions of ASBS, on the ends (Z₀, Z_T) of the sampler's own paths.

The bridge's law is ψ(Z₀) φ(Z_T) times the stationary chain's. Its drift towards either end is the
mean *slope* there, ∇log φ or ∇log ψ, times the correlation that is left. It is also the mean *pull*
of the reference's bridge towards that end. The paper's adjoint matching regresses on the slope, and
its corrector matching on the pull. The chain is reversible, so one loss serves both directions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion import sde
from dsbbench.diffusion.density import dsb_gs
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.density.model import Model
from dsbbench.diffusion.networks import Activation, Params, as_float

_ROWS_AN_UPDATE = 256
# In multiples of a usual slope's length.
_STRAY, _LONGEST_SLOPE = 3.0, 10.0
_VARIANCE_RATIOS = 1e-3, 4.0


class Ends(NamedTuple):
    """Paths' components and their two ends, in whitened coordinates.

    Attributes:
        log_phi, slope: log Φ and its gradient at the last end. The slope is 0 where γ is.
    """

    chosen: Any
    first: Any
    last: Any
    log_phi: Any
    slope: Any
    log_weights: Any


class Steps(NamedTuple):
    """The chain's steps, as a path in one direction meets them.

    Attributes:
        behind, ahead: the time from the path's origin to the step, and from the step to its goal.
        weight: of the step's squared error.
    """

    clock: Any
    behind: Any
    length: Any
    ahead: Any
    weight: Any

    @classmethod
    def of(cls, clock: np.ndarray, lengths: np.ndarray) -> "Steps":
        """Towards the target, with the weights that make the error a KL divergence."""
        behind, ahead = np.cumsum(lengths) - lengths, np.cumsum(lengths[::-1])[::-1] - lengths
        return cls(*map(as_float, (clock, behind, lengths, ahead, -np.expm1(-lengths))))

    def turned(self) -> "Steps":
        """Towards the noise. The shortest step gives the corrector, so all weigh the same."""
        even = np.full_like(self.weight, self.weight.mean())
        return Steps(self.clock[::-1], self.ahead[::-1], self.length[::-1], self.behind[::-1], even)


class Goals(NamedTuple):
    """Paths' ends, as one direction sees them.

    Attributes:
        slope: of the log potential at each goal.
        stiffness: that potential's curvature, for each component and coordinate. At zero the
            regression is on the slope alone, and at infinity on the pull alone.
    """

    chosen: Any
    origin: Any
    goal: Any
    slope: Any
    stiffness: Any


class Regression(NamedTuple):
    """What one direction is fitted to. ``damping`` weighs the distance from ``previous``."""

    steps: Steps
    goals: Goals
    previous: Params
    damping: Any
    activation: Activation


@compiled
def draw_ends(model: Model, backward: Params, forward: Params, key: Array) -> Ends:
    """One batch, for one gradient a path."""
    paths = dsb_gs.simulate(model, backward, forward, fast_key(key))
    values, pull_back = jax.vjp(lambda z: model.log_phi(paths.chosen, z), paths.end)
    (slope,) = pull_back(jnp.ones_like(values))
    return Ends(paths.chosen, paths.states[0], paths.end, values, slope, values - paths.cost)


@compiled
def slope_at_origin(
    params: Params, steps: Steps, chosen: Array, origin: Array, activation: Activation
) -> Array:
    """∇log of the potential that a drift follows, at the start of its first step."""
    first = moments(params, steps.clock[0])
    return sde.decay(steps.length[0]) * control(params, chosen, activation)(first, origin, None)


def misfit(params: Params, data: Regression, key: Array) -> Array:
    """The error of each step's mean and variance, at points of the reference's bridges."""
    clock, behind, length, ahead, weight = data.steps
    rows, left = max(_ROWS_AN_UPDATE // len(clock), 2), length + ahead
    index_key, noise_key = jax.random.split(key)
    index = jax.random.randint(index_key, (len(clock) * rows,), 0, len(data.goals.goal))
    chosen, origin, goal, slope = (each[index] for each in data.goals[:4])

    def by_row(of_steps: Array) -> Array:
        return jnp.repeat(of_steps.reshape(len(clock), -1), rows, axis=0)

    def by_step(of_rows: Array) -> Array:
        return of_rows.reshape(len(clock), rows, -1).mean(axis=1)

    def drift(params: Params, z: Array) -> Array:
        now = jax.tree.map(by_row, moments(params, clock))
        return control(params, chosen, data.activation)(now, z, None)

    from_origin, from_goal, sd = map(by_row, bridge(behind, left))
    z = from_origin * origin + from_goal * goal
    z += sd * normal(noise_key, z.shape)
    kept, spread = by_row(sde.decay(ahead)), by_row(sde.variance(left))
    pull = kept * (goal - by_row(sde.decay(left)) * z) / spread
    # For a Gaussian target this mixture has no noise, and is Newton's step to the fixed point.
    share = 1 / (1 + spread * data.goals.stiffness[jnp.argmax(chosen, axis=1)])
    wanted, old = share * kept * slope + (1 - share) * pull, drift(data.previous, z)
    damped = (wanted + data.damping * old) / (1 + data.damping)
    of_means = weight[:, None] * by_step((drift(params, z) - damped) ** 2) / 2

    # A step's variance is 1 + σ² (∂u/∂z) / a times the reference's. Stein's lemma gives that slope.
    bend = by_step((wanted - old) * (pull - old) - (1 - share) * kept**2 / spread)
    ratio = jnp.clip(1 + sde.variance(length)[:, None] * bend, *_VARIANCE_RATIOS)
    log_noise = moments(params, clock).log_noise
    return jnp.sum(of_means + (ratio * jnp.exp(-2 * log_noise) - 1) / 2 + log_noise)


def bridge(behind: Array, left: Array) -> tuple[Array, Array, Array]:
    """The stationary process between two ends, at these times from them.

    It is Gaussian. These are the weights of the two ends in its mean, and its sd.
    """
    near, far, whole = sde.variance(behind), sde.variance(left), sde.variance(behind + left)
    sd = jnp.sqrt(near * far / whole)
    return sde.decay(behind) * far / whole, sde.decay(left) * near / whole, sd


def clipped_slopes(ends: Ends) -> np.ndarray:
    """With none far longer than most, since a few would rule a sum of squares."""
    return as_float(ends.slope / np.maximum(_relative_lengths(ends) / _LONGEST_SLOPE, 1)[:, None])


def stiffness(ends: Ends) -> np.ndarray:
    """The target's curvature beyond the reference's, for each component and coordinate.

    Under the target it is the mean square of the score. Ends at a temperature τ overstate that τ
    times, and they show τ: under a Gaussian their log densities have the variance τ² d / 2.
    """
    usual = np.isfinite(ends.log_phi) & (_relative_lengths(ends) <= _STRAY)
    chosen, _, last, log_phi, slope, _ = (np.asarray(each[usual], float) for each in ends)
    shares = chosen.T / np.maximum(chosen.sum(axis=0), 1)[:, None]
    heights = log_phi - np.sum(last**2, axis=1) / 2
    spread = shares @ (heights - chosen @ (shares @ heights)) ** 2
    temperature = np.sqrt(np.maximum(2 * spread / last.shape[1], 1))
    return as_float(np.maximum(shares @ (slope - last) ** 2 / temperature[:, None] - 1, 0))


def _relative_lengths(ends: Ends) -> np.ndarray:
    """Each slope's length over the median one, or over that of the reference's own score."""
    lengths = np.linalg.norm(np.asarray(ends.slope, float), axis=1)
    inside = lengths[np.isfinite(ends.log_phi)]
    return lengths / max(np.median(inside) if len(inside) else 0, np.sqrt(ends.slope.shape[1]))
