"""Denoising diffusion for posterior sampling: Algorithm 1 of Heng, De Bortoli and Doucet.

    while not converged:                                  train
        sample X_t given X_0, where (X_0, Y) ~ p(x, y)
        approximate the denoising score matching loss     denoising_errors
        update θ by Adam
    sample the backward process from Z_0 ~ N(0, I)        draw
    return Z_T

The network predicts E[X_0 | X_t, y] and not the score, which is (a E[X_0 | x, y] − x) / (1 − a²)
with a = exp(−t/2). The loss is then the paper's, with each time weighted so that its target has
unit variance. The same regression on other paths gives flow matching and the bridges.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.randomness import fast_key, numpy_rng
from dsbbench.diffusion import flow, networks
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.predictor import Predictor, gaussian_start, network_output
from dsbbench.diffusion.posterior.rows import Coupling, checked, over_rows, shuffled
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    HeldOut,
    Objective,
    in_turn,
)

_BATCH = 128
# Training times have phase U^this: a little more weight on high noise than a uniform phase gives.
_PHASE_POWER = 0.75


def train(
    path: Noising,
    joint: Coupling,
    effort: Effort,
    run: Run,
    network: Params | None = None,
    base: Predictor | None = None,
) -> tuple[Predictor, float]:
    """The trained predictor and its held-out loss. It starts from ``network``, if one is given."""
    untrained = gaussian_start(path, joint, run, network)
    rng = np.random.default_rng(run.next_seed())
    phases = ((np.arange(BLOCK) + 0.5) / BLOCK) ** _PHASE_POWER
    times = np.asarray(_tabulate(path, as_float(phases)))

    def times_and_noise(count: int) -> tuple[np.ndarray, np.ndarray]:
        noise = rng.standard_normal((count, untrained.dim), np.float32)
        return times[shuffled(rng, BLOCK, count)], as_float(noise)

    index = np.arange(HELD_OUT) % len(joint.origins)
    held_out = HeldOut(joint.held_out.take(index), times_and_noise(HELD_OUT), joint.origins[index])
    objective = Objective(denoising_errors, _BATCH, (untrained.moments, base))
    for fitting in in_turn(objective, untrained.network, held_out, effort, run):
        while not fitting.converged:
            ends = joint.rows(fitting.share)
            fitting.update(ends.take(shuffled(rng, len(ends.near), BLOCK)), times_and_noise(BLOCK))
    network, loss, _ = fitting.result()
    return untrained._replace(network=network, base=base), loss


def denoising_errors(network: Params, fixed: Any, ends: Any, draws: Any) -> Array:
    """Each row's squared error in X_0, in units of what a Gaussian leaves unexplained.

    Each noise is used with both signs, which cancels most of the gradient's variance at small t.
    """
    (dense_factor, (moments, base)), (times, noise) = fixed, draws
    shifts = networks.embed(network["dense"], times[:, 0], ends.context)
    shifts, ends, times = jax.tree.map(lambda x: jnp.tile(x, (2, 1)), (shifts, ends, times))
    phase, *weights = jnp.split(times, 4, axis=1)
    alpha, beta, gamma = weights
    x_0, context = ends.near, ends.context
    x_t = alpha * x_0 + beta * ends.far + gamma * jnp.concatenate([noise, -noise])
    if base is not None:
        base_shifts = networks.embed(base.network["dense"], phase[:, 0], context)
        x_0 -= base.correction(base_shifts, phase, weights, x_t, context)
    standard, mean, sd = moments.condition(weights, x_t, context)
    wanted = ((x_0 @ moments.axes - mean) / sd) @ moments.axes.T
    found = network_output(network, shifts, phase, standard, context, dense_factor)
    return jnp.mean(((found - wanted) ** 2).reshape(2, *noise.shape), axis=(0, 2))


def draw(
    backward: Predictor, context: np.ndarray, steps: int, integrator: Integrator, key: Array
) -> np.ndarray:
    """Z_T from Z_0 ~ N(0, I), for each row of the context."""
    rng = numpy_rng(key)
    starts = rng.standard_normal((len(context), backward.dim))
    return simulate(backward, starts, context, steps, integrator, rng)


def simulate(
    process: Predictor,
    starts: np.ndarray,
    context: np.ndarray,
    steps: int,
    integrator: Integrator,
    rng: np.random.Generator,
) -> np.ndarray:
    """Where the predictor's diffusion takes each start, given its row of the context."""
    times = process.grid(steps)

    def run(starts: np.ndarray, context: np.ndarray) -> Array:
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return _diffuse(process, context, times, integrator, seed, starts)

    return checked(over_rows(run, starts, context))


@compiled
def _diffuse(
    process: Predictor, context: Array, times: Array, integrator: Integrator, seed: Array, z: Array
) -> Array:
    """dZ = (Z/2 + score(T − t, Z, y)) dt + dW, in steps down the times still to go."""
    key = fast_key(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    return flow.diffuse(process.drift_on(times, context), z, times[::-1], key, integrator)


@compiled
def _tabulate(path: Noising, phases: Array) -> Array:
    """The phase and the three weights at each time. With them, one program trains on any path."""
    s = jnp.clip(path.time(phases), path.least_time, path.horizon * (1 - 1e-4))
    return jnp.column_stack([path.phase(s), *path.weights(s)])
