"""A NumPyro model as a target."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from dsbbench.core.errors import InputError, one_line
from dsbbench.models.function_probing import has_gradient
from dsbbench.models.law_checks import need_of_float64
from dsbbench.models.numpy_models import name_of
from dsbbench.models.sites import sites_of
from dsbbench.models.target_kinds import DensityTarget


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> DensityTarget:
    """The posterior of ``model(*args, **kwargs)``, whose latent sites must all be continuous.

    The parameters are named ``site``, ``site[0]`` or ``site[0,1]``, and log Z is the model's
    evidence. Methods start from the prior if it is proper and its draws follow its density, and
    else from N(0, I). Masked entries on which nothing depends, such as those that ``obs_mask``
    replaces by data, are no parameters.
    """
    name = name_of(model, "numpyro-model")
    try:
        sites = sites_of(partial(model, *args, **kwargs))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        raise InputError(f"{name}: the model fails: {one_line(error)}") from error
    prior, reason = None, ""
    if not sites.improper:
        # The density alone defines the model, so it can do without draws that contradict it.
        with contextlib.suppress(InputError):
            reason = need_of_float64(
                lambda key: {f"site {x!r}": y for x, y in sites.laws(key).items()}
            )
            prior = sites.prior()
    target = DensityTarget(
        name, sites.dim, sites.log_joint, support=sites, prior=prior, parameters=sites.names
    )
    target.widen(reason)
    point = jax.ShapeDtypeStruct((sites.dim,), jnp.result_type(float))
    target.differentiable = has_gradient(sites.log_joint, [point])
    return target
