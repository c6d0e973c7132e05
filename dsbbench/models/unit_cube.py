"""A law's transform from the unit cube, which nested samplers ask for in place of its density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri

from dsbbench.core.bijections import bijection
from dsbbench.core.errors import MethodFailure
from dsbbench.models.mended_laws import CutNormal

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
# exp(±80) is still a float32, and sixty halvings of that range exhaust a float64.
_REACH, _HALVINGS = 80.0, 60


def at_ranks(law: Any, ranks: Array) -> Array:
    """A draw of a NumPyro law, if ``ranks`` are uniform. They have its free coordinates' shape."""
    if isinstance(law, _WRAPPERS):
        return at_ranks(law.base_dist, ranks)
    if isinstance(law, dist.TransformedDistribution):
        return dist.transforms.ComposeTransform(law.transforms)(at_ranks(law.base_dist, ranks))
    if isinstance(law, CutNormal):
        return law.at_ranks(ranks)
    if isinstance(law, dist.MultivariateNormal):
        return law.loc + (law.scale_tril @ ndtri(ranks)[..., None])[..., 0]
    if isinstance(law, dist.Dirichlet):
        later = jnp.cumsum(law.concentration[..., :0:-1], axis=-1)[..., ::-1]
        breaks = at_ranks(dist.Beta(law.concentration[..., :-1], later), ranks)
        left, one = jnp.cumprod(1 - breaks, axis=-1), jnp.ones_like(breaks[..., :1])
        return jnp.concatenate([breaks, one], axis=-1) * jnp.concatenate([one, left], axis=-1)
    try:
        if law.event_shape:
            raise NotImplementedError
        return _quantile(law, ranks)
    except NotImplementedError:
        raise MethodFailure(
            f"the prior has no transform from the unit cube, since its {type(law).__name__} has "
            "no distribution function"
        ) from None


def _quantile(law: Any, ranks: Array) -> Array:
    try:
        return law.icdf(ranks)
    # NumPyro leaves the quantiles of gamma, beta and Student laws to TensorFlow Probability.
    except (NotImplementedError, ImportError):
        onto = bijection(law.support)
    unbounded = law.support is dist.constraints.real

    def point(t: Array) -> Array:
        return jnp.sinh(t) if unbounded else onto(t)

    def halved(t: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(law.cdf(point(t)) < ranks, t + step, t - step), None

    steps = jnp.asarray(_REACH / 2 ** np.arange(1.0, _HALVINGS), ranks.dtype)
    return point(jax.lax.scan(halved, jnp.zeros_like(ranks), steps)[0])
