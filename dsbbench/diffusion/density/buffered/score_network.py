"""A residual network whose units are shifted and scaled by the time and by the component.

Beside it, each coordinate has a small network of its own, which sees that coordinate and a few
learned mixtures of the others. One dense network is slow to learn many thin curves side by side.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.networks import TIME_FEATURES, Params, as_float, time_features

_DEPTH = 3
_OWN_WIDTH, _VIEWS = 16, 2
# The views have dim² weights, which soon outnumber the particles.
_MOST_VIEWED = 128


def init_score_network(key: Array, dim: int, components: int, width: int) -> Params:
    """Its two outputs, of ``dim`` numbers each, start at zero."""
    rng = numpy_rng(key)

    def matrix(rows: int, columns: int, sd: float) -> np.ndarray:
        return sd * rng.standard_normal((rows, columns))

    hidden = [matrix(width, width, width**-0.5) for _ in range(_DEPTH - 1)]
    shifts = matrix(TIME_FEATURES, _DEPTH * width, TIME_FEATURES**-0.5)
    params = {
        "layers": [matrix(width, dim, (2 / dim) ** 0.5), *hidden],
        "by_unit": np.hstack([shifts, 0 * shifts]),
        "by_coordinate": np.zeros((TIME_FEATURES, 2 * dim)),
        "output": np.zeros((2 * dim, width)),
    }
    if components > 1:
        params["by_component"] = matrix(2 * width, components, 0.3)
    if 2 < dim <= _MOST_VIEWED:
        params["own"] = {
            "views": matrix(dim * _VIEWS, dim, 0.1 * dim**-0.5),
            "by_time": matrix(TIME_FEATURES, 2 * dim * _OWN_WIDTH, 0.3),
            "first": matrix(dim * _OWN_WIDTH, 1 + _VIEWS, 0.7).reshape(dim, _OWN_WIDTH, -1),
            "second": matrix(dim * _OWN_WIDTH, _OWN_WIDTH, 0.25).reshape(dim, _OWN_WIDTH, -1),
            "output": np.zeros((dim, 2, _OWN_WIDTH)),
        }
    return jax.tree.map(as_float, params)


def score_network(
    params: Params, z: Array, component: Array, clock: Array, dense: Any
) -> tuple[Array, Array]:
    """Corrections to a score and to its derivative, at ``z`` of shape (times, rows, dim).

    Unless ``dense``, only the coordinates' own networks speak.
    """
    features = time_features(clock)
    joint = partial(_dense_network, params, z, component, features)
    score, curve = jax.lax.cond(dense, joint, lambda: (jnp.zeros_like(z),) * 2)
    linear, constant = jnp.split((features @ params["by_coordinate"])[:, None], 2, 2)
    own = _own_networks(params["own"], z, features) if "own" in params else (0, 0)
    return score + linear * z + own[0], curve + constant + own[1]


def _dense_network(params: Params, z: Array, component: Array, features: Array) -> Any:
    def product(h: Array, weight: Array) -> Array:
        return (h.reshape(-1, h.shape[-1]) @ weight.T).reshape(*z.shape[:2], -1)

    by_unit = jnp.split((features @ params["by_unit"])[:, None], 2 * _DEPTH, 2)
    shifts, gains = by_unit[:_DEPTH], by_unit[_DEPTH:]
    first, *rest = params["layers"]
    h = product(z, first) * (1 + gains[0]) + shifts[0]
    if "by_component" in params:
        chosen = jax.nn.one_hot(component, params["by_component"].shape[1])
        gain, shift = jnp.split(product(chosen, params["by_component"]), 2, 2)
        h = h * (1 + gain) + shift
    h = jax.nn.silu(h)
    for weight, gain, shift in zip(rest, gains[1:], shifts[1:], strict=True):
        h += jax.nn.silu(product(h, weight) * (1 + gain) + shift)
    return tuple(product(h, each) for each in jnp.split(params["output"], 2))


def _own_networks(params: Params, z: Array, features: Array) -> Array:
    """Their two outputs, each shaped like ``z``. Inside, the coordinates lead."""
    times, rows, dim = z.shape
    columns = z.reshape(-1, dim).T
    views = (params["views"] @ columns).reshape(dim, -1, times * rows)
    shifts = jnp.repeat((features @ params["by_time"]).T.reshape(2, dim, -1, times), rows, 3)
    h = jax.nn.silu(params["first"] @ jnp.concatenate([columns[:, None], views], 1) + shifts[0])
    h += jax.nn.silu(params["second"] @ h + shifts[1])
    return (params["output"] @ h).transpose(1, 2, 0).reshape(2, *z.shape)
