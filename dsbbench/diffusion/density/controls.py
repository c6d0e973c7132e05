"""The learned part of a step: u(t, z) = MLP(t, z) + g(t) z + h(t) ∇log Φ(z), and a noise scale.

The gains g and h and the noise's scale are one number per coordinate and time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.diffusion import flow, networks
from dsbbench.diffusion.networks import TIME_FEATURES, Activation, Params, as_float

_time_features = jax.jit(networks.time_features)


class Moment(NamedTuple):
    """What a control needs of one time. It is computed once per step, not per particle."""

    shifts: tuple[Array, ...]
    gain: Array
    score_gain: Array
    log_noise: Array


def init_control(
    key: Array, dim: int, components: int, width: int, *, score: bool, learn_noise: bool
) -> Params:
    """A control of zero. Its network is told which of the ``components`` a path is in."""
    context = components if components > 1 else 0
    wanted = {"linear": True, "score": score, "noise": learn_noise}
    gains = {name: as_float(np.zeros((TIME_FEATURES, dim))) for name in wanted if wanted[name]}
    return {"network": networks.init_network(key, dim, dim, width=width, context=context), **gains}


def with_score_gain(params: Params, clock: np.ndarray, gain: np.ndarray) -> Params:
    """The same control, with h(t) near ``gain`` at the times of ``clock``."""
    features = np.asarray(_time_features(clock), float)
    # The ridge keeps h smooth where the steps are fewer than the features.
    gram = features.T @ features + 1e-3 * np.eye(TIME_FEATURES)
    weights = np.linalg.solve(gram, features.T @ gain)
    return {**params, "score": as_float(params["score"] + weights[:, None])}


def moments(params: Params, clock: Array) -> Moment:
    """The control at one time of the clock, or at each."""
    features = networks.time_features(clock)
    gain = features @ params["linear"]
    score_gain, log_noise = (
        features @ params[name] if name in params else jnp.zeros_like(gain)
        for name in ("score", "noise")
    )
    return Moment(networks.embed(params["network"], clock), gain, score_gain, 0.1 * log_noise)


def control(params: Params, chosen: Array, activation: Activation) -> Callable[..., Array]:
    """u as a function of a moment, the rows z and their scores, for the ``chosen`` components."""
    network = params["network"]
    own = networks.embed_context(network, chosen) if chosen.shape[1] > 1 else None

    def u(now: Moment, z: Array, score: Array | None) -> Array:
        shifts = now.shifts if own is None else tuple(map(jnp.add, now.shifts, own))
        value = networks.apply(network, z, shifts, activation) + now.gain * z
        return value if score is None else value + now.score_gain * score

    return u


def velocity(
    chosen: Array, activation: Activation, horizon: Array, *controls: Params
) -> flow.Field:
    """Of the probability flow of a backward control and, unless it is zero, a forward one."""

    def drift(params: Params) -> flow.Field:
        u = control(params, chosen, activation)
        return lambda t, z: u(moments(params, jnp.sqrt(t / horizon)), z, None) - z / 2

    return flow.probability_flow(*map(drift, controls))
