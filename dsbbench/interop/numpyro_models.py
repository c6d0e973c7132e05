"""A NumPyro model as a target: its latent sites in a row, with their constraints and prior."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, biject_to
from numpyro.infer.util import compute_log_probs

from dsbbench.adapt import has_gradient
from dsbbench.errors import InputError, one_line
from dsbbench.files.arrays import entry_names
from dsbbench.interop.numpy_models import name_of
from dsbbench.problem import Law
from dsbbench.support import Support
from dsbbench.target import DensityTarget

Shapes = dict[str, tuple[int, ...]]
Site = dict[str, Any]

# Where a draw of the prior has rounded onto its support's edge. exp(±80) is still a float32.
_EDGE = 80.0


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> DensityTarget:
    """The posterior of ``model(*args, **kwargs)``, whose latent sites must all be continuous.

    The parameters are named ``site``, ``site[0]`` or ``site[0,1]``, and log Z is the model's
    evidence. Methods start from the prior if it is proper, and else from N(0, I).
    """
    name = name_of(model, "numpyro-model")
    try:
        sites = Sites(partial(model, *args, **kwargs))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        raise InputError(f"{name}: the model fails: {one_line(error)}") from error
    prior = Law(sites.free_dim, sites.sample_prior, sites.log_prior) if sites.proper else None
    parameters = [each for site, shape in sites.shapes.items() for each in entry_names(site, shape)]
    target = DensityTarget(
        name, sites.dim, sites.log_joint, support=sites, prior=prior, parameters=parameters
    )
    point = jax.ShapeDtypeStruct((sites.dim,), jnp.result_type(float))
    target.differentiable = has_gradient(sites.log_joint, [point])
    return target


class Sites(Support):
    """A model's latent sites, joined into one vector.

    Each map runs the model, since a site's support may depend on earlier sites. The maps are
    compiled, which drops whatever of the model they do not need, such as its likelihood.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model = model
        self.shapes: Shapes = {}
        self.free_shapes: Shapes = {}
        self.proper = True
        jax.eval_shape(self._survey)
        self.dim = sum(map(math.prod, self.shapes.values()))
        self.free_dim = sum(map(math.prod, self.free_shapes.values()))
        if self.free_dim == 0:
            raise InputError("the model has no latent site; sample one without obs=")
        point = jax.ShapeDtypeStruct((self.free_dim,), jnp.result_type(float))
        jax.eval_shape(lambda z: self.log_joint(self.constrain(z)), point)
        try:
            jax.eval_shape(lambda: self.sample_prior(jax.random.key(0), 1))
        except NotImplementedError:
            self.proper = False

    @partial(jax.jit, static_argnums=0)
    def constrain(self, z: Array) -> Array:
        return _joined([site["value"] for site in self._at_free(z)])

    @partial(jax.jit, static_argnums=0)
    def unconstrain(self, x: Array) -> Array:
        return _joined([_map(site).inv(site["value"]) for site in self._at(x)[1]])

    @partial(jax.jit, static_argnums=0)
    def log_jacobian(self, z: Array) -> Array:
        pairs = zip(self._at_free(z), _split(z, self.free_shapes).values(), strict=True)
        slopes = [_map(site).log_abs_det_jacobian(free, site["value"]) for site, free in pairs]
        return jnp.sum(_joined(slopes))

    @partial(jax.jit, static_argnums=0)
    def contains(self, x: Array) -> Array:
        return jnp.all(_joined([site["fn"].support(site["value"]) for site in self._at(x)[1]]))

    @partial(jax.jit, static_argnums=0)
    def log_joint(self, x: Array) -> Array:
        return jnp.sum(_joined(list(self._at(x)[0].values())))

    @partial(jax.jit, static_argnums=0)
    def log_prior(self, z: Array) -> Array:
        terms = self._at(self.constrain(z))[0]
        value = sum(terms[name] for name in self.shapes) + self.log_jacobian(z)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    @partial(jax.jit, static_argnums=(0, 2))
    def sample_prior(self, key: Array, n: int) -> Array:
        def draw(key: Array) -> Array:
            sites = self._latent(handlers.seed(self.model, key))
            return _joined([_map(site).inv(site["value"]) for site in sites])

        return jnp.nan_to_num(jax.vmap(draw)(jax.random.split(key, n)), posinf=_EDGE, neginf=-_EDGE)

    def _survey(self) -> None:
        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=_any_value)
        for name, site in handlers.trace(model).get_trace().items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(f"plate {name!r} subsamples, so the density would be random")
            if _is_latent(site):
                self.shapes[name] = jnp.shape(site["value"])
                self.free_shapes[name] = tuple(_map(site).inverse_shape(self.shapes[name]))
                self.proper &= site["scale"] is None and not _is_masked(site["fn"])

    def _latent(self, model: Callable[[], Any]) -> list[Site]:
        trace = handlers.trace(model).get_trace()
        return [trace[name] for name in self.shapes]

    def _at(self, x: Array) -> tuple[dict[str, Array], list[Site]]:
        """Every site's log probability at x, and the latent sites."""
        model = handlers.seed(self.model, 0)
        terms, trace = compute_log_probs(model, (), {}, _split(x, self.shapes))
        return terms, [trace[name] for name in self.shapes]

    def _at_free(self, z: Array) -> list[Site]:
        free = _split(z, self.free_shapes)

        def value(site: Site) -> Array | None:
            chosen = site["type"] == "sample" and site["name"] in free
            return _map(site)(free[site["name"]]) if chosen else None

        return self._latent(handlers.substitute(handlers.seed(self.model, 0), substitute_fn=value))


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _any_value(site: Site) -> Array | None:
    """A point of a latent site's support, found without drawing, which an improper one cannot."""
    if not _is_latent(site):
        return None
    if site["value"] is not None:
        return site["value"]
    if site["fn"].support.is_discrete:
        raise InputError(
            f"site {site['name']!r} is discrete, and the samplers need continuous sites; sum it "
            "out, for instance with MixtureSameFamily"
        )
    shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    return _map(site)(jnp.zeros(_map(site).inverse_shape(shape)))


def _map(site: Site) -> Any:
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        raise InputError(
            f"NumPyro has no map from free coordinates onto the support of site {site['name']!r}"
        ) from None


def _is_masked(law: Any) -> bool:
    while law is not None and not isinstance(law, MaskedDistribution):
        law = getattr(law, "base_dist", None)
    return law is not None


def _split(vector: Array, shapes: Shapes) -> dict[str, Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = zip(shapes.items(), jnp.split(vector, ends[:-1]), strict=True)
    return {name: part.reshape(shape) for (name, shape), part in parts}


def _joined(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in parts])
