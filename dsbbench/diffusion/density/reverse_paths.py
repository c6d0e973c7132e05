"""Paths that start at draws of the target and run to noise, and their importance weights.

Under the sampler's own paths the mean log weight is the ELBO. Under these it is an upper bound on
log Z (Blessing et al. 2024), which a lost mode raises while it leaves the ELBO nearly as it was.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion.density.controls import control, moments
from dsbbench.diffusion.density.model import Model, State, by_batch
from dsbbench.diffusion.density.options import PathOptions
from dsbbench.diffusion.networks import Params
from dsbbench.diffusion.sde import log_ratio


def log_weights(
    options: PathOptions, problem: DensityProblem, state: State, points: np.ndarray, key: Array
) -> np.ndarray | None:
    """The weight that a trained sampler would give to a noising path from each row."""
    if options.uses_flow:
        # Its numerical density would give no bound.
        return None
    model = Model.restored(problem, state, options.activation)
    return by_batch(partial(_of_batch, model, state["backward"], state.get("forward")), points, key)


@compiled
def _of_batch(
    model: Model, backward: Params, forward: Params | None, x: Array, key: Array
) -> Array:
    choice_key, noise_key = jax.random.split(fast_key(key))
    chain = model.chain
    chosen, end = model.start.whitened(x, choice_key)
    score_at = model.score(chosen)
    drift = control(backward, chosen, model.activation)

    def step(after: Array, inputs: Any) -> tuple[Array, Array]:
        a, variance, spread, noise, now, forward_now = inputs
        sd, cost = jnp.sqrt(variance), jnp.zeros_like(after)
        if forward is None:
            # The reference process, conditioned on the step's end.
            kept = spread / (a**2 * spread + variance)
            z = a * kept * after + jnp.sqrt(kept) * sd * noise
        else:
            shift = sd * control(forward, chosen, model.activation)(forward_now, after, None)
            seen = shift + jnp.exp(forward_now.log_noise) * noise
            z = a * after + sd * seen
            cost -= log_ratio(seen, shift, forward_now.log_noise)
        score = score_at(z, variance) if "score" in backward else None
        cost += log_ratio((after - a * z) / sd, sd * drift(now, z, score), now.log_noise)
        return z, cost.sum(axis=1)

    def widen(spread: Array, inputs: Any) -> tuple[Array, Array]:
        return inputs[0] ** 2 * spread + inputs[1], spread

    _, spreads = jax.lax.scan(widen, jnp.asarray(chain.first), (chain.decay, chain.variance))
    noise = normal(noise_key, (len(chain.clock), *x.shape))
    forward_moments = None if forward is None else moments(forward, chain.clock)
    steps = (chain.decay, chain.variance, spreads, noise)
    inputs = (*steps, moments(backward, chain.clock), forward_moments)
    _, costs = jax.lax.scan(step, end, inputs, reverse=True)
    return model.log_phi(chosen, end) - costs.sum(axis=0)
