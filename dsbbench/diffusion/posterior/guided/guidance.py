"""The likelihood term ∇log g_t(y | x_t) estimated while sampling, from the prior's predictor.

Point guidance (Chung et al. 2023) takes g at the predicted x_0. Monte Carlo guidance (Song et al.
2023) averages g over a Gaussian around it. Both ignore the true shape of p(x_0 | x_t), so both are
biased; point guidance ignores its width too, and is overconfident even for a Gaussian model.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key
from dsbbench.diffusion import flow
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.conditioning.conditioner import View
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.rows import checked

# A sharp likelihood makes the term stiff, so a step's push is cut to this many times its noise.
_LONGEST_PUSH = 3.0


class Plan(NamedTuple):
    """Steps, and likelihood calls each time that the drift is computed: None for point guidance."""

    steps: int
    points: int | None
    integrator: Integrator

    @property
    def calls_a_step(self) -> int:
        return (self.points or 1) * (2 if self.integrator == "heun" else 1)


def guide(
    problem: DensityProblem, prior: Predictor, view: View, plan: Plan, run: Run
) -> np.ndarray:
    """Run the backward diffusion with the score ∇log μ_t + ∇log g_t, and pay for each g."""
    rng, times = np.random.default_rng(run.next_seed()), prior.grid(plan.steps)
    x = as_float(rng.standard_normal((run.samples, problem.dim)))
    frame = as_float(view.location), as_float(np.linalg.inv(view.matrix)), as_float(view.context)
    points = None if plan.points is None else np.asarray(min(plan.points, 2**31 - 1), np.int32)
    least = as_float(times[1] / 4)
    for ends in pairwise(times[::-1]):
        run.charge(run.samples * plan.calls_a_step)
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        step = _step(problem, prior, frame, x, as_float(ends), least, points, plan.integrator, seed)
        x = np.asarray(step)
    return view.from_working(checked(x))


@compiled
def _step(
    problem: DensityProblem,
    prior: Predictor,
    frame: tuple[Array, Array, Array],
    x: Array,
    ends: Array,
    least_time: Array,
    points: Array | None,
    integrator: Integrator,
    seed: Array,
) -> Array:
    location, inverse, context = frame
    key = fast_key(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    step_key, cloud_key = jax.random.split(key)
    longest = _LONGEST_PUSH * jnp.sqrt(problem.dim / (ends[0] - ends[1]))

    def log_likelihood(w: Array) -> Array:
        z = location + w @ inverse
        return problem.log_density(z) - problem.initial.log_prob(z)

    def drift(s: Array, x: Array) -> Array:
        s = jnp.maximum(s, jnp.maximum(least_time, prior.path.least_time))
        near, pull_back = jax.vjp(lambda x: prior.near(context[None])(s, x), x)
        if points is None:
            slope = _usable(log_likelihood, near)[1]
        else:
            sd = prior.moments.condition(prior.path.weights(s), x, context[None])[2]
            root = sd[:, None] * prior.moments.axes.T
            slope = _slope_of_log_mean(log_likelihood, near, root, points, cloud_key)
        (term,) = pull_back(slope)
        term /= jnp.maximum(jnp.linalg.norm(term, axis=1, keepdims=True) / longest, 1)
        return prior.path.drift(s, x, near) + term

    return flow.diffuse(drift, x, ends, step_key, integrator)


def _usable(log_likelihood: Callable[[Array], Array], rows: Array) -> tuple[Array, Array]:
    """Values and gradients, where a point of no use has no weight and no pull."""
    value, slope = jax.vmap(jax.value_and_grad(log_likelihood))(rows)
    sound = jnp.isfinite(value) & jnp.isfinite(jnp.sum(slope**2, axis=1))
    return jnp.where(sound, value, jnp.finfo(value.dtype).min), jnp.where(sound[:, None], slope, 0)


def _slope_of_log_mean(
    log_likelihood: Callable[[Array], Array], centres: Array, root: Array, points: Array, key: Array
) -> Array:
    """∇ log Σ_m g(centre + ε_m · root), one m at a time so that memory stays flat."""

    def add(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        log_total, mean_slope = so_far
        noise = jax.random.normal(jax.random.fold_in(key, index), centres.shape, centres.dtype)
        value, slope = _usable(log_likelihood, centres + noise @ root)
        share = jax.nn.sigmoid(value - log_total)[:, None]
        return jnp.logaddexp(log_total, value), mean_slope + share * (slope - mean_slope)

    start = jnp.full(len(centres), -jnp.inf, centres.dtype), jnp.zeros_like(centres)
    return jax.lax.fori_loop(0, points, add, start)[1]
