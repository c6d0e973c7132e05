"""Integrators for diffusions and for their probability flow (Heng et al., Appendix A).

A field maps one time and a batch of rows to a batch of rows, each row on its own. ``times`` may
rise or fall. Nothing here is compiled: call it from inside a compiled function.

| Integrator | Field calls a step | Order (weak, for a diffusion) |
|---|---|---|
| ``euler`` (Euler–Maruyama) | 1 | 1 |
| ``exponential``: the part −x/2 exactly, the rest held over the step | 1 | 1 |
| ``heun`` | 2 | 2 |
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from dsbbench.diffusion import sde

Field = Callable[[Array, Array], Array]
Integrator = Literal["euler", "exponential", "heun"]

# The exact divergence costs one tangent a coordinate; past this, Hutchinson's probes are cheaper.
EXACT_DIVERGENCE_DIM = 64
PROBES = 8


def diffuse(
    drift: Field, x: Array, times: Array, key: Array, integrator: Integrator = "exponential"
) -> Array:
    """The end of dX = drift(t, X) |dt| + dB, started from the rows ``x`` at ``times[0]``."""

    def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, end, key = inputs
        span, noise = jnp.abs(end - start), jax.random.normal(key, x.shape, x.dtype)
        spread = sde.variance(span) if integrator == "exponential" else span
        return _advance(drift, x, start, end, span, jnp.sqrt(spread) * noise, integrator), None

    times = jnp.asarray(times, x.dtype)
    return jax.lax.scan(step, x, (times[:-1], times[1:], jax.random.split(key, len(times) - 1)))[0]


def flow(velocity: Field, x: Array, times: Array, integrator: Integrator = "heun") -> Array:
    """The end of dx/dt = velocity(t, x), started from the rows ``x`` at ``times[0]``."""

    def step(x: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        start, end = ends
        return _advance(velocity, x, start, end, end - start, 0.0, integrator), None

    times = jnp.asarray(times, x.dtype)
    return jax.lax.scan(step, x, (times[:-1], times[1:]))[0]


def flow_with_divergence(
    velocity: Field,
    x: Array,
    times: Array,
    key: Array,
    integrator: Integrator = "heun",
    probes: int | None = None,
) -> tuple[Array, Array]:
    """The end of the flow, and ∫ div velocity dt along each row's path, from first time to last.

    The log density at the start is that at the end plus the integral. Given a count of ``probes``,
    or above ``EXACT_DIVERGENCE_DIM``, the integral is Hutchinson's estimate: unbiased, though its
    exponential is not. Only then is ``key`` used.
    """
    rows, dim = x.shape
    if probes is None and dim <= EXACT_DIVERGENCE_DIM:
        axes = jnp.broadcast_to(jnp.eye(dim, dtype=x.dtype)[:, None], (dim, rows, dim))
    else:
        count = probes or PROBES
        axes = jax.random.rademacher(key, (count, rows, dim), x.dtype) / count**0.5

    @jax.checkpoint
    def with_divergence(t: Array, state: Array) -> Array:
        value, tangent = jax.linearize(lambda x: velocity(t, x), state[:, :dim])
        divergence = jnp.sum(axes * jax.vmap(tangent)(axes), axis=(0, 2))
        return jnp.column_stack([value, divergence])

    end = flow(with_divergence, jnp.pad(x, ((0, 0), (0, 1))), times, integrator)
    return end[:, :dim], end[:, dim]


def log_density(
    velocity: Field,
    x: Array,
    times: Array,
    key: Array,
    integrator: Integrator = "heun",
    probes: int | None = None,
) -> Array:
    """log p_0 of each row, where the flow carries p_0 to N(0, I) over the rising ``times``."""
    end, divergence = flow_with_divergence(velocity, x, times, key, integrator, probes)
    return sde.log_normal(end) + divergence


def sample_with_density(
    velocity: Field, noise: Array, times: Array, key: Array, integrator: Integrator = "heun"
) -> tuple[Array, Array]:
    """Draws of that p_0 and their log density: ``noise`` carried back down the rising ``times``."""
    x, divergence = flow_with_divergence(velocity, noise, times[::-1], key, integrator)
    return x, sde.log_normal(noise) - divergence


def probability_flow(backward_drift: Field, forward_drift: Field = lambda t, x: -x / 2) -> Field:
    """The velocity f − ∇log p_t / 2 of a diffusion, from its drift f and its reversal's.

    The reversal's drift is −f + ∇log p_t, so the velocity is half of their difference. The default
    f is the noising process's: a backward drift −z/2 + u then gives the velocity −u/2.
    """
    return lambda t, x: (forward_drift(t, x) - backward_drift(t, x)) / 2


def _advance(
    field: Field,
    x: Array,
    start: Array,
    end: Array,
    span: Array,
    noise: Array | float,
    integrator: Integrator,
) -> Array:
    slope = field(start, x)
    if integrator == "exponential":
        return x - 2 * jnp.expm1(-span / 2) * slope + noise
    guess = x + span * slope + noise
    return guess if integrator == "euler" else guess + span * (field(end, guess) - slope) / 2
