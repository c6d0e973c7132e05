"""A network for identical particles, which turns and relabels with them (Satorras et al. 2021).

Each pair starts from its distance. Each particle sums its pairs, as numbers and as vectors, and
hands both back to them. The score is then a force along each pair, and one on each particle.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.problem import Particles
from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.networks import TIME_FEATURES, Params, as_float, time_features

_VECTORS = 4
# The first units bend at distances up to about this many sd, and this sharply.
_REACH, _SHARPNESS = 3.0, 4.0


def init_pair_network(key: Array, width: int) -> Params:
    """Its outputs start at zero."""
    rng = numpy_rng(key)

    def matrix(rows: int, columns: int, gain: float = 1.0) -> np.ndarray:
        return gain * rng.standard_normal((rows, columns)) / np.sqrt(rows)

    params = {
        "bends": _REACH * rng.random(width),
        "slopes": _SHARPNESS * rng.choice([-1, 1], width),
        "by_time": np.hstack(
            [matrix(TIME_FEATURES, 3 * width), matrix(TIME_FEATURES, 2 * width, 0)]
        ),
        "to_vectors": matrix(width, _VECTORS - 1, 0.3),
        "particle": matrix(2 * width + _VECTORS, width, 0.5),
        "from_particle": matrix(width, width, 0.5),
        "from_vectors": matrix(_VECTORS, width, 0.5),
        "pair": [matrix(width, width), matrix(width, width)],
        "on_pair": np.zeros((2, width)),
        "on_particle": np.zeros((_VECTORS, width)),
        "constants": np.zeros((TIME_FEATURES, 2)),
    }
    return jax.tree.map(as_float, params)


def pair_network(params: Params, system: Particles, z: Array, clock: Array) -> tuple[Array, Array]:
    """As ``score_network``. Pairs or particles lead each array, then the times and the rows."""
    first, second = np.triu_indices(system.count, 1)
    signs = as_float(np.eye(system.count)[first] - np.eye(system.count)[second])
    ends, basis = np.abs(signs), as_float(system.basis)
    crowd = (system.count - 1) ** -0.5

    def mix(matrix: np.ndarray, x: Array) -> Array:
        return jnp.tensordot(matrix, x, 1)

    features = time_features(clock)
    shifts = jnp.split((features @ params["by_time"])[:, None], 5, 2)
    coordinates = z.reshape(*z.shape[:2], -1, system.space).transpose(3, 2, 0, 1)
    # Lists over the axes of space, since XLA's reductions over a short axis are slow on a CPU.
    positions = [mix(basis.T, axis)[..., None] for axis in coordinates]
    gaps = [mix(signs, axis) for axis in positions]
    distance = jnp.sqrt(sum(gap**2 for gap in gaps) + 1e-6)
    units = [gap / distance for gap in gaps]

    pair = jax.nn.silu(
        (distance - params["bends"]) * params["slopes"] * (1 + shifts[3]) + shifts[4]
    ) / (_SHARPNESS * _REACH / 4)
    pulls = crowd * pair @ params["to_vectors"]
    vectors = [
        jnp.concatenate([own, mix(signs.T, pulls * unit)], 3)
        for own, unit in zip(positions, units, strict=True)
    ]
    total = crowd**2 * mix(ends.T, pair)
    whole = jnp.broadcast_to(total.mean(axis=0), total.shape)
    lengths = jnp.sqrt(sum(axis**2 for axis in vectors) + 0.1)
    seen = jnp.concatenate([total, whole, lengths], 3)
    particle = jax.nn.silu(seen @ params["particle"] + shifts[0])

    stretch = sum(mix(signs, axis) * unit for axis, unit in zip(vectors, units, strict=True))
    heard = mix(ends, particle @ params["from_particle"]) + stretch @ params["from_vectors"]
    pair += jax.nn.silu(pair @ params["pair"][0] + heard + shifts[1])
    pair += jax.nn.silu(pair @ params["pair"][1] + shifts[2])
    force, stiffness = jnp.split(crowd * pair @ params["on_pair"].T, 2, 3)
    gains = particle @ params["on_particle"].T

    bonds = basis @ signs.T
    pushes = [
        mix(bonds, force * unit) + mix(basis, jnp.sum(gains * axis, 3, keepdims=True))
        for axis, unit in zip(vectors, units, strict=True)
    ]
    bends = [mix(bonds**2, stiffness * unit**2) for unit in units]
    score, curve = (
        jnp.concatenate(each, 3).transpose(1, 2, 0, 3).reshape(z.shape) for each in (pushes, bends)
    )
    linear, constant = jnp.split((features @ params["constants"])[:, None], 2, 2)
    return score + linear * z, curve + constant
