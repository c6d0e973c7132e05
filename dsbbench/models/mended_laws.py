"""NumPyro's laws, with our own in place of those whose support or tails it gets wrong."""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special
from jax.scipy.stats import norm
from numpyro.distributions import constraints, transforms

from dsbbench.core.bijections import bounds_of
from dsbbench.core.tensors import as_array
from dsbbench.models.law_recipes import Mapped, between

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
# exp of this is still a float32.
_LEAST_LOG_SHARE = -80.0
# In standard deviations.
_NARROW, _FAR = 0.02, 1e6


def mended(law: Any) -> Any:
    """The law that was meant, which for most is ``law`` itself."""
    if isinstance(law, list | tuple):
        parts = [mended(each) for each in law]
        return law if all(x is y for x, y in zip(parts, law, strict=True)) else parts
    if not isinstance(law, dist.Distribution):
        return law
    if type(law) in _TRUNCATED and type(law.base_dist) is dist.Normal:
        return CutNormal(law.base_dist.loc, law.base_dist.scale, *bounds_of(law.support) or ())
    for name, part in list(vars(law).items()):
        if (new := mended(part)) is not part:
            law = copy.copy(law)
            setattr(law, name, new)
    if type(law).support is dist.TransformedDistribution.support and (ends := _image(law)):
        return Mapped(law.base_dist, *ends, *law.transforms)
    return law


class CutNormal(dist.Distribution):
    """A normal law between two bounds, worked in logarithms so that they may lie in a far tail."""

    pytree_data_fields = ("loc", "scale", "low", "high")

    def __init__(self, loc: Any, scale: Any, low: Any, high: Any) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        super().__init__(np.broadcast_shapes(*map(np.shape, (loc, scale, low, high))))

    @property
    def support(self) -> Any:
        return between(self.low, self.high)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        least = jnp.finfo(jnp.result_type(float)).epsneg
        return self.at_ranks(jax.random.uniform(key, self.shape(sample_shape), minval=least))

    def at_ranks(self, u: Array) -> Array:
        """The quantiles, counted from the bound that lies further out."""
        cut, least = self._cut(), jnp.finfo(jnp.result_type(float)).epsneg
        log_rank = jnp.minimum(cut.log_below + jnp.log(u + (1 - u) * cut.outer_share), -least)
        x = self.loc + cut.sign * self.scale * _normal_quantile(log_rank)
        tilted = u + cut.middle * cut.width * u * (u - 1) / 2
        x = jnp.where(cut.narrow, self.low + (self.high - self.low) * tilted, x)
        return jnp.clip(x, self.low, self.high)

    def log_prob(self, value: Array) -> Array:
        cut = self._cut()
        curvature = cut.width**2 * (cut.middle**2 - 1) / 24
        log_mass = jnp.where(
            cut.narrow,
            norm.logpdf(cut.middle) + jnp.log(cut.width * (1 + curvature)),
            cut.log_below + jnp.log1p(-cut.outer_share),
        )
        inside = norm.logpdf(value, self.loc, self.scale) - log_mass
        return jnp.where(self.support(value), inside, -jnp.inf)

    def _cut(self) -> "_Cut":
        # A far number stands for infinity, which would put NaN into the gradient.
        low, high = (jnp.where(jnp.isinf(x), 0, x) for x in (self.low, self.high))
        a, b = jnp.broadcast_arrays(
            jnp.where(jnp.isinf(self.low), -_FAR, (low - self.loc) / self.scale),
            jnp.where(jnp.isinf(self.high), _FAR, (high - self.loc) / self.scale),
        )
        sign, narrow = jnp.where(a + b > 0, -1.0, 1.0), (b - a) * (1 + jnp.abs(a)) < _NARROW
        logs = special.log_ndtr(jnp.where(sign < 0, -jnp.stack([b, a]), jnp.stack([a, b])))
        outer_share = jnp.where(narrow, 0, jnp.exp(logs[0] - logs[1]))
        middle = jnp.where(narrow, (a + b) / 2, 0)
        width = jnp.where(narrow, (high - low) / self.scale, 1)
        return _Cut(sign, logs[1], outer_share, narrow, middle, width)


class _Cut(NamedTuple):
    """An interval of the standard normal law, which ``sign`` turns into (a, b) with a + b ≤ 0.

    Attributes:
        log_below: log Φ(b).
        outer_share: Φ(a) / Φ(b).
        narrow: whether Φ(b) − Φ(a) would cancel. A series in the interval's ``width`` about its
            ``middle`` then takes its place.
    """

    sign: Array
    log_below: Array
    outer_share: Array
    narrow: Array
    middle: Array
    width: Array


def _normal_quantile(log_rank: Array) -> Array:
    """Where the rank would underflow, this solves the asymptotic series of Mills's ratio."""
    depth = -2 * jnp.minimum(log_rank, _LEAST_LOG_SHARE)
    square = depth
    for _ in range(3):
        square = depth - jnp.log(2 * math.pi * square) + 2 * jnp.log1p((3 / square - 1) / square)
    usual = special.ndtri(jnp.exp(jnp.maximum(log_rank, _LEAST_LOG_SHARE)))
    return jnp.where(log_rank < _LEAST_LOG_SHARE, -jnp.sqrt(square), usual)


def _image(law: Any) -> tuple[Any, Any] | None:
    """Where monotone maps take their base's bounds. NumPyro gives the range of the last map alone.

    None where that is right, or where the maps are of another kind.
    """
    maps = transforms.ComposeTransform(law.transforms)
    steps, ends = _steps(maps), bounds_of(law.base_dist.support)
    on_a_line = law.base_dist.support in (constraints.real, constraints.real_vector)
    if ends is None or (
        on_a_line and all(type(x) is transforms.AffineTransform for x in steps[:-1])
    ):
        return None
    if not all(map(_is_monotone, steps)):
        return None
    if not any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves((maps, ends))):
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            exact = jax.tree.map(as_array, maps)
            first, second = (as_array(exact(as_array(end))) for end in ends)
        return np.minimum(first, second), np.maximum(first, second)
    for step in steps:
        ends = _moved(step, ends[0]), _moved(step, ends[1])
    return jnp.minimum(*ends), jnp.maximum(*ends)


def _moved(step: Any, end: Any) -> Array:
    """A bound that depends on other sites. An infinite one, or 0 to a power, has no gradient."""
    limit = jax.lax.stop_gradient(step(jnp.asarray(end, float)))
    smooth = jnp.isfinite(end) & jnp.isfinite(limit) & ((end != 0) | (limit != 0))
    return jnp.where(smooth, step(jnp.where(smooth, end, 0.5)), limit)


def _steps(transform: Any) -> list[Any]:
    if not isinstance(transform, transforms.ComposeTransform):
        return [transform]
    return [step for part in transform.parts for step in _steps(part)]


def _is_monotone(step: Any) -> bool:
    """NumPyro's monotone maps of one number are those that know their sign."""
    try:
        return step.sign is not None
    except NotImplementedError:
        return False
