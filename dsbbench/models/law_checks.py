"""Whether a law's draws, its density and its support agree, checked as a target is built.

If draws follow a normalised density p, then for any other density g and any function f,

    E_p[f g / (p + g)] = E_g[f p / (p + g)],

since both are the integral of f p g / (p + g) (Meng and Wong 1996). Here g is a normal law near p,
in free coordinates. f = 1 tests the constant of p, and steps along each coordinate test its shape.
Every term is bounded, so the standard errors hold for any tails. f is 0 wherever the precision is
too coarse to tell points apart, which is the survey's concern.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import expit

from dsbbench.core.bijections import bijection, bounds_of
from dsbbench.core.errors import InputError, one_line
from dsbbench.core.precision import computing_in, current_precision
from dsbbench.models.law_recipes import for_one_use

Laws = Callable[[Array], dict[str, Any]]

# The check costs a compilation, so these common laws take it in our tests and not at each use.
_TESTED = (
    *(dist.Normal, dist.Uniform, dist.HalfNormal, dist.HalfCauchy, dist.Exponential),
    *(dist.LogNormal, dist.MultivariateNormal, dist.Dirichlet, dist.LKJCholesky),
)
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
_MOST_DRAWS, _MOST_NUMBERS, _PILOT = 4096, 2**17, 65
_STEPS = (-np.inf, -1.0, 0.0, 1.0)
_STANDARD_ERRORS, _LEAST_SHARE = 6.0, 0.005
# A site's law may be degenerate at one draw of the sites before it, so a fault must recur.
_ATTEMPTS = 3


class _Readings(NamedTuple):
    """At the law's draws and at g's: the axes are these two, the rows, and independent parts.

    Attributes:
        scores: free coordinates in which g is the standard normal law.
        log_density: of the scores.
        moved: whether a small step down, and one up, changes the point on its own scale.
        outside: whether each number of each draw lies outside the support.
    """

    scores: Array
    log_density: Array
    moved: tuple[Array, Array]
    outside: Array


def need_of_float64(laws: Laws) -> str:
    """Why these laws are sound in float64 alone, if so. Laws that are never sound are refused."""
    fault = _fault(laws)
    if fault and current_precision() == "float32":
        with computing_in("float64"):
            if not _fault(laws):
                return f"in float32 {fault}"
    if fault:
        raise InputError(f"{fault}; a law's sample, log_prob and support must agree")
    return ""


def _fault(laws: Laws) -> str:
    @for_one_use
    def read(key: Array) -> dict[str, _Readings]:
        earlier, key = jax.random.split(key)
        cores = {name: _core(law) for name, law in laws(earlier).items()}
        return {name: _read(law, key) for name, law in cores.items() if type(law) not in _TESTED}

    for attempt in range(_ATTEMPTS):
        try:
            found = jax.device_get(read(jax.random.key(attempt)))
        except Exception as error:
            raise InputError(f"drawing from the prior fails: {one_line(error)}") from error
        faults = [f"{name} {how}" for name in found if (how := _disagreement(found[name]))]
        if not faults:
            return ""
    return faults[0]


def _core(law: Any) -> Any:
    while isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def _read(law: Any, key: Array) -> _Readings:
    n = int(np.clip(_MOST_NUMBERS // math.prod(law.shape()), _PILOT, _MOST_DRAWS))
    transform = bijection(law.support)
    draws = jnp.asarray(law.sample(key, (_PILOT + n,)), float)
    z = jax.vmap(transform.inv)(draws)
    low, centre, high = jnp.sort(z[:_PILOT], axis=0)[np.array([10, 32, 54])]
    width = jnp.maximum((high - low) / 2, 1000 * jnp.finfo(z.dtype).eps * jnp.abs(centre))
    # Where most draws are one number, the density may put its mass anywhere else.
    spread = (high > low) & jnp.isfinite(width)
    centre, width = jnp.where(spread, centre, 0), jnp.where(spread, width, 3)
    noise = np.random.default_rng(0).standard_normal(z[_PILOT:].shape)
    z = jnp.concatenate([z[_PILOT:], centre + width * jax.lax.optimization_barrier(noise)])
    x = jax.vmap(jax.vmap(transform))(jnp.stack([z, z - width / 100, z + width / 100]))
    log_p = jax.vmap(law.log_prob)(x[0]).reshape(2, n, -1)

    def by_part(values: Array) -> Array:
        return values.reshape(*log_p.shape, -1)

    slopes = by_part(jax.vmap(transform.log_abs_det_jacobian)(z, x[0])).sum(axis=-1)
    if bounds := bounds_of(law.support):
        slack = 4 * jnp.finfo(z.dtype).eps * jnp.nan_to_num(jnp.abs(draws))
        outside = ~((draws + slack >= bounds[0]) & (draws - slack <= bounds[1]))
    else:
        outside = jnp.isnan(z[:n])
    log_p += slopes + jnp.log(width).reshape(log_p.shape[-1], -1).sum(axis=-1)
    moved = by_part(x[1] != x[0]), by_part(x[2] != x[0])
    return _Readings(by_part((z - centre) / width), log_p, moved, outside)


def _disagreement(found: _Readings) -> str:
    if (share := found.outside.mean(axis=0).max()) > _LEAST_SHARE:
        return f"has {share:.0%} of its draws outside its support"
    with np.errstate(all="ignore"):
        log_g = -np.sum(found.scores**2 + math.log(2 * math.pi), axis=-1) / 2
        log_ratio = np.nan_to_num(found.log_density - log_g, nan=-np.inf)
    resolved = np.any(found.moved, axis=-1).all(axis=0) & np.isfinite(log_g)
    terms, n = np.stack([expit(-log_ratio[0]), expit(log_ratio[1])]) * resolved, log_g.shape[1]
    for step in _STEPS:
        values = terms[..., None] * (found.scores > step)
        gap, error = np.subtract(*values.mean(axis=1)), np.sqrt(values.var(axis=1).sum(axis=0) / n)
        if np.any(np.abs(gap) > _STANDARD_ERRORS * (error + 2 / n) + _LEAST_SHARE):
            return "has draws that do not follow its density"
    return ""
