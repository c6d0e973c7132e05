"""Algorithm 4 of Heng et al.: the diffusion Schrödinger bridge for general sampling.

    for n = 0, …, N:                                                        ``train``
        fit ∇log Π²ⁿ by score matching on paths of f²ⁿ, unless n = 0        ``score_loss``
        fit u by the loss E[½ ∫ ‖u‖² dt − log (γ/Π₀²ⁿ)(Z_T)],               ``flow_loss``
            on paths of f²ⁿ + u, with Π₀²ⁿ from the probability flow        ``step``
        set f²ⁿ⁺² = f²ⁿ + u
    sample a path, and return Z_T                                           ``draw_by_flow``

Two networks hold the drifts, less their part −z/2. ``backward`` is f²ⁿ⁺² and starts from f²ⁿ, so
the paper's u is a difference of two networks, and nothing grows with the rounds. ``forward`` is
f²ⁿ⁺¹ = −f²ⁿ + ∇log Π²ⁿ, which makes score matching a matching of means.

One guard departs from the box. Where the score had no data, the flow's Π₀²ⁿ can be far too low, and
the loss would send every path there. So log (γ/Π₀²ⁿ) is cut at a ``ceiling``, where it becomes an
outlier among the last round's paths. At the bridge it is constant, so the fixed point stays.

``path_loss`` and ``draw`` are the default, and depart from the box. They make the same projection
in discrete time, against the forward kernels. That needs no flow, and leaves Z unbiased.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.randomness import fast_key
from dsbbench.diffusion import flow, sde, training
from dsbbench.diffusion.density import ddgs
from dsbbench.diffusion.density.controls import control, moments, velocity
from dsbbench.diffusion.density.model import DRAW_BATCH, Kernel, Model, Paths, Step, mean_loss
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.training import Schedule

CEILING_PATHS = 5 * DRAW_BATCH

Keys = Callable[[], Array]
# (model, backward, forward, next_key, schedule) -> the next backward drift, and its negative ELBO.
Projection = Callable[[Model, Params, Any, Keys, Schedule], tuple[Params, float]]


class Flow(NamedTuple):
    """What gives log (γ/Π₀²ⁿ): the drifts f²ⁿ and f²ⁿ⁺¹, the flow's times, and the guard."""

    previous: Params
    forward: Params
    times: Any
    ceiling: Any


class Round(NamedTuple):
    """The drifts f²ⁿ⁺¹ and f²ⁿ⁺², their losses, and the flow if one was used."""

    forward: Params
    backward: Params
    forward_loss: float | None
    loss: float
    flow: Flow | None


def train(
    model: Model,
    backward: Params,
    forward: Params,
    next_key: Keys,
    schedules: list[tuple[Schedule, Schedule]],
    project: Projection,
    flow_times: Any = None,
) -> Iterator[Round]:
    """IPF, with a round for each pair of schedules. Given ``flow_times``, it follows the box.

    Π⁰ is stationary, so ``forward`` starts at zero, and the first round is Algorithm 3.
    """
    for n, (reversal, projection) in enumerate(schedules):
        misfit = last = None
        if n > 0:
            data: Any = model, backward
            forward, misfit = training.train(score_loss, forward, data, next_key(), reversal)
        if n > 0 and flow_times is not None:
            last = Flow(backward, forward, flow_times, as_float(np.inf))
            last = last._replace(ceiling=ceiling(model, last, next_key))
            data = model, last
            backward, loss = training.train(flow_loss, backward, data, next_key(), projection)
        else:
            backward, loss = project(model, backward, forward, next_key, projection)
        yield Round(forward, backward, misfit, loss, last)


def score_loss(forward: Params, data: tuple[Model, Params], key: Array) -> Array:
    """−E log F(z | z′) over the sampler's steps z → z′, less the same for the noising process."""
    model, backward = data
    paths, chain = ddgs.simulate(model, backward, key, exact=False), model.chain
    v = control(forward, paths.chosen, model.activation)

    @jax.checkpoint
    def misfit(inputs: tuple) -> Array:
        z, after, kick, a, variance, now = inputs
        # Both signs of the noise are equally likely, and in their mean its largest term cancels.
        both, sd = jnp.stack([after, after - 2 * kick]), jnp.sqrt(variance)
        gain = sde.log_ratio((z - a * both) / sd, sd * v(now, both, None), now.log_noise)
        return -gain.sum() / (2 * model.batch)

    steps = (paths.states, paths.arrivals, paths.kicks, chain.decay, chain.variance)
    return jax.lax.map(misfit, (*steps, moments(forward, chain.clock))).sum()


def step(z: Array, now: Step, backward: Kernel, previous: Kernel) -> tuple[Array, Array]:
    """A step of f²ⁿ + u, and its log density over that under f²ⁿ, whose mean is ½ σ² u²."""
    sd = jnp.sqrt(now.variance)
    shift = sd * backward.drift(z)
    stride = shift + jnp.exp(backward.log_noise) * now.noise
    own = sde.log_ratio(stride, shift, backward.log_noise)
    other = sde.log_ratio(stride, sd * previous.drift(z), previous.log_noise)
    return now.decay * z + sd * stride, own - other


def flow_loss(backward: Params, data: tuple[Model, Flow], key: Array) -> Array:
    """KL(Q | Π²ⁿ⁺¹) − log Z. One random probe of the flow's divergence is enough for a loss."""
    paths, log_weights = _weighed_by_flow(backward, *data, key, probes=1)
    return mean_loss(-log_weights, paths.cost)


@compiled
def draw_by_flow(model: Model, backward: Params, last: Flow, key: Array) -> tuple[Array, Array]:
    """A batch of Z_T, with log weights that are only as right as the learned score."""
    paths, log_weights = _weighed_by_flow(backward, model, last, fast_key(key))
    return model.points(paths), log_weights


def _weighed_by_flow(
    backward: Params, model: Model, last: Flow, key: Array, probes: int | None = None
) -> tuple[Paths, Array]:
    """Paths of Q, and log (γ/Π₀²ⁿ)(Z_T) + log dΠ²ⁿ/dQ."""
    path_key, probe_key = jax.random.split(key)
    paths = model.walk(step, (backward, last.previous), path_key)
    field = velocity(paths.chosen, model.activation, last.times[-1], last.previous, last.forward)
    log_end = flow.log_density(field, paths.end, last.times, probe_key, probes=probes)
    log_gamma = model.log_phi(paths.chosen, paths.end) + sde.log_normal(paths.end)
    return paths, jnp.minimum(log_gamma - log_end, last.ceiling) - paths.cost


def ceiling(model: Model, last: Flow, next_key: Keys) -> np.ndarray:
    """Tukey's upper fence for log (γ/Π₀²ⁿ)(Z_T), which is a path's log weight when u = 0."""
    model, batches = replace(model, batch=DRAW_BATCH), range(CEILING_PATHS // DRAW_BATCH)
    values = np.ravel([draw_by_flow(model, last.previous, last, next_key())[1] for _ in batches])
    if not np.isfinite(values).any():
        return last.ceiling
    low, high = np.quantile(values[np.isfinite(values)], [0.25, 0.75])
    return as_float(high + 1.5 * (high - low))


def path_step(
    z: Array, now: Step, backward: Kernel, forward: Kernel, *, exact: bool
) -> tuple[Array, Array]:
    """Algorithm 3's step z → z′, with its cost measured against the forward kernel F(z | z′)."""
    after, cost = ddgs.step(z, now, backward, exact=exact)
    sd = jnp.sqrt(now.variance)
    # (z − a z′) / σ, in a form that does not cancel when the step is short.
    stride = sd * backward.drift(z) + jnp.exp(backward.log_noise) * now.noise
    back = sd * z - now.decay * stride
    return after, cost - sde.log_ratio(back, sd * forward.drift(after), forward.log_noise)


def simulate(
    model: Model,
    backward: Params,
    forward: Params | None,
    key: Array,
    *,
    exact: bool = True,
    exploration: Any = None,
) -> Paths:
    """With no ``forward`` drift, F is the noising process, as in Algorithm 3."""
    if forward is None:
        return ddgs.simulate(model, backward, key, exact=exact, exploration=exploration)
    return model.walk(partial(path_step, exact=exact), (backward, forward), key, exploration)


def path_loss(backward: Params, data: tuple[Model, Params], key: Array) -> Array:
    """KL(N(0, I) ⊗ B | p ⊗ F) − log Z, for the backward kernels B."""
    model, forward = data
    paths = simulate(model, backward, forward, key, exact=False)
    return mean_loss(paths.cost - model.log_phi(paths.chosen, paths.end), paths.cost)


def project(
    model: Model, backward: Params, forward: Params, next_key: Keys, schedule: Schedule
) -> tuple[Params, float]:
    return training.train(path_loss, backward, (model, forward), next_key(), schedule)


@compiled
def draw(model: Model, backward: Params, forward: Params | None, key: Array) -> tuple[Array, Array]:
    """A batch of Z_T, with log weights whose mean weight is Z, whatever the drifts."""
    paths = simulate(model, backward, forward, fast_key(key))
    return model.points(paths), model.log_phi(paths.chosen, paths.end) - paths.cost
