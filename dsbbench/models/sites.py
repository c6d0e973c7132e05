"""A NumPyro model's latent sites in a row, with their constraints and their prior."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from dsbbench.core.bijections import bijection
from dsbbench.core.errors import InputError
from dsbbench.core.parameter_names import entry_names
from dsbbench.core.problem import Law
from dsbbench.core.support import Support
from dsbbench.models.law_recipes import base_constraint
from dsbbench.models.mended_laws import mended
from dsbbench.models.unit_cube import at_ranks

Shapes = dict[str, tuple[int, ...]]
Masks = dict[str, np.ndarray]
Site = dict[str, Any]

# Where a draw of the prior has rounded onto its support's edge. exp(±80) is still a float32.
_EDGE = 80.0
# The unconstrained points at which to see whether masked entries matter have these spreads.
_PROBE_SPREADS = (0.1, 1.0, 1.0, 3.0, 10.0)


def sites_of(model: Callable[[], Any]) -> "Sites":
    """A model's sites, without the masked entries on which nothing depends.

    The density is flat along such an entry, so with it there would be no posterior or evidence.
    """
    whole = Sites(model)
    if not whole.masked:
        return whole
    masks, unused = whole.masks_and_unused()
    return Sites(model, {name: masks[name] for name in unused}, set(masks) - set(unused))


class Sites(Support):
    """A model's latent sites, joined into one vector.

    Each map runs the model, since a site's support may depend on earlier sites. The maps are
    compiled, which drops whatever of the model they do not need, such as its likelihood.

    Args:
        kept: for some sites, which entries are parameters. The others stay at one valid point.
        flat: which of the masked sites have parameters without a prior; by default, all.

    Attributes:
        improper: the latent sites that have no normalised prior to draw from.
        observed: the other sites that add to the density.
    """

    def __init__(
        self, model: Callable[[], Any], kept: Masks | None = None, flat: set[str] | None = None
    ) -> None:
        # Unlike a handler of our own, a substitution reaches the sites inside NumPyro's scan.
        self.model, self.kept = handlers.substitute(model, substitute_fn=_mend), kept or {}
        self.shapes: Shapes = {}
        self.free_shapes: Shapes = {}
        self.masked: list[str] = []
        self.improper: list[str] = []
        self.observed: list[str] = []
        self._on_simplex: list[str] = []
        jax.eval_shape(self._survey)
        self.improper += [name for name in self.masked if flat is None or name in flat]
        self._free_kept = {x: _mask_for(self.free_shapes[x], self.kept[x]) for x in self.kept}
        self.dim = sum(_sizes(self.shapes, self.kept))
        self.free_dim = sum(_sizes(self.free_shapes, self._free_kept))
        if self.free_dim == 0:
            raise InputError("the model has no latent site; sample one without obs=")
        point = jax.ShapeDtypeStruct((self.free_dim,), jnp.result_type(float))
        jax.eval_shape(lambda z: self.log_joint(self.constrain(z)), point)

    @property
    def names(self) -> tuple[str, ...]:
        names = {x: np.reshape(entry_names(x, shape), shape) for x, shape in self.shapes.items()}
        return tuple(str(y) for x in names for y in names[x][self.kept.get(x, ...)].ravel())

    @property
    def simplexes(self) -> tuple[np.ndarray, ...]:
        """For each site on the simplex, its columns: a row for each set that sums to one."""
        ends = np.cumsum(_sizes(self.shapes, self.kept))
        columns = dict(zip(self.shapes, np.split(np.arange(self.dim), ends[:-1]), strict=True))
        return tuple(columns[x].reshape(-1, self.shapes[x][-1]) for x in self._on_simplex)

    def prior(self) -> Law:
        return Law(self.free_dim, self.sample_prior, self.log_prior, self.from_unit_cube)

    def laws(self, key: Array) -> dict[str, Any]:
        """Each latent site's law, given one draw of the sites before it."""
        return {name: site["fn"] for name, site in self._drawn(key).items()}

    @partial(jax.jit, static_argnums=0)
    def constrain(self, z: Array) -> Array:
        return self._point(self._at_free(z))

    @partial(jax.jit, static_argnums=0)
    def unconstrain(self, x: Array) -> Array:
        return self._free_point(self._at(x)[1])

    @partial(jax.jit, static_argnums=0)
    def log_jacobian(self, z: Array) -> Array:
        free, slopes = _split(z, self.free_shapes, self._free_kept), []
        for name, site in self._at_free(z).items():
            transform = _map(site)
            while name in self.kept and hasattr(transform, "base_transform"):
                transform = transform.base_transform
            slope = transform.log_abs_det_jacobian(free[name], site["value"])
            if name in self.kept:
                slope = jnp.where(_mask_for(jnp.shape(slope), self.kept[name]), slope, 0)
            slopes.append(slope)
        return jnp.sum(_joined(slopes))

    @partial(jax.jit, static_argnums=0)
    def contains(self, x: Array) -> Array:
        sites = self._at(x)[1].values()
        return jnp.all(_joined([site["fn"].support(site["value"]) for site in sites]))

    @partial(jax.jit, static_argnums=0)
    def log_joint(self, x: Array) -> Array:
        return jnp.sum(_joined(list(self._at(x)[0].values())))

    @partial(jax.jit, static_argnums=0)
    def log_prior(self, z: Array) -> Array:
        terms = self._at(self.constrain(z))[0]
        value = sum(terms[name] for name in self.shapes) + self.log_jacobian(z)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    @partial(jax.jit, static_argnums=(0, 2))
    def draw(self, key: Array, n: int) -> Array:
        """Draws of the prior on the parameters' own scale."""
        return jax.vmap(lambda key: self._point(self._drawn(key)))(jax.random.split(key, n))

    @partial(jax.jit, static_argnums=(0, 2))
    def sample_prior(self, key: Array, n: int) -> Array:
        z = jax.vmap(lambda key: self._free_point(self._drawn(key)))(jax.random.split(key, n))
        return jnp.nan_to_num(z, posinf=_EDGE, neginf=-_EDGE)

    def from_unit_cube(self, u: Array) -> Array:
        """Free coordinates that follow the prior if u is uniform, site by site."""
        return self._free_point(self._at_ranks(u))

    def point_at_ranks(self, u: Array) -> Array:
        """The same point, on the parameters' own scale."""
        return self._point(self._at_ranks(u))

    def masks_and_unused(self) -> tuple[Masks, list[str]]:
        """The mask of each site that has masked entries, and the sites where none of them matters.

        They do not matter if no term of the density changes when they are NaN or infinite.
        """
        noise = np.random.default_rng(0).normal(size=(len(_PROBE_SPREADS), self.free_dim))
        z = jnp.asarray(noise * np.array(_PROBE_SPREADS)[:, None], float)
        masks, same, finite = jax.device_get(jax.jit(jax.vmap(self._probe))(z))
        masks = {name: mask for name, mask in masks.items() if not mask.all()}
        # A term that is never finite could hide a change, except from obs_mask's own sites.
        decided = finite.any(axis=0).all()
        unused = [x for x in masks if same[x].all() and (decided or x.endswith("_unobserved"))]
        for name in unused:
            if np.any(masks[name] != masks[name][0]):
                raise InputError(
                    f"the mask of site {name!r} depends on other sites, so the density is improper "
                    "where it is off; give the site its prior everywhere"
                )
        return {name: mask[0] for name, mask in masks.items()}, unused

    def _probe(self, z: Array) -> tuple[dict[str, Array], dict[str, Array], Array]:
        sites = self._at_free(z)
        values = {name: site["value"] for name, site in sites.items()}
        masks = {name: _mask_of(sites[name]) for name in self.masked}

        def terms(name: str, filler: Array) -> Array:
            changed = values | {name: jnp.where(masks[name], values[name], filler)}
            found = compute_log_probs(handlers.seed(self.model, 0), (), {}, changed, False)[0]
            return _joined(list(found.values()))

        same = {}
        for name in masks:
            wild = [jnp.full_like(values[name], each) for each in (np.nan, np.inf, -np.inf)]
            found = jax.vmap(partial(terms, name))(jnp.stack([values[name], *wild]))
            same[name] = jnp.all((found == found[0]) | jnp.isnan(found[0]))
        return masks, same, jnp.isfinite(found[0])

    def _survey(self) -> None:
        unset = set()

        def value(site: Site) -> Array | None:
            if site["type"] == "param" and site["value"] is None:
                unset.add(site["name"])
            return _any_value(site)

        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=value)
        for name, site in handlers.trace(model).get_trace().items():
            # A network whose weights all have priors leaves a parameter with no numbers in it.
            if name in unset and jax.tree.leaves(site["value"]):
                raise InputError(
                    f"site {name!r} is a numpyro.param, which no sampler would fit; give it a "
                    "prior with numpyro.sample, or fix it with numpyro.handlers.substitute"
                )
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(f"plate {name!r} subsamples, so the density would be random")
            if _is_latent(site):
                self._add(name, site)
            elif site["type"] == "sample":
                self.observed.append(name)

    def _add(self, name: str, site: Site) -> None:
        self.shapes[name] = jnp.shape(site["value"])
        self.free_shapes[name] = tuple(_map(site).inverse_shape(self.shapes[name]))
        laws = list(wrapped_laws(site["fn"]))
        if isinstance(laws[-1], dist.Delta):
            raise InputError(f"site {name!r} is a constant; use numpyro.deterministic for it")
        if any(isinstance(each, dist.MaskedDistribution) for each in laws):
            self.masked.append(name)
        if site["scale"] is not None or not _can_be_drawn(laws[-1]):
            self.improper.append(name)
        if isinstance(base_constraint(site["fn"].support), type(dist.constraints.simplex)):
            self._on_simplex.append(name)

    def _latent(self, model: Callable[[], Any]) -> dict[str, Site]:
        trace = handlers.trace(model).get_trace()
        return {name: trace[name] for name in self.shapes}

    def _drawn(self, key: Array) -> dict[str, Site]:
        return self._latent(handlers.seed(self.model, key))

    def _point(self, sites: dict[str, Site]) -> Array:
        return _packed({name: site["value"] for name, site in sites.items()}, self.kept)

    def _free_point(self, sites: dict[str, Site]) -> Array:
        free = {name: _map(site).inv(site["value"]) for name, site in sites.items()}
        return _packed(free, self._free_kept)

    def _at(self, x: Array) -> tuple[dict[str, Array], dict[str, Site]]:
        """Every site's log probability at x, and the latent sites."""
        values = _split(x, self.shapes, self.kept)

        def completed(site: Site) -> Array | None:
            name = site["name"]
            if site["type"] != "sample" or name not in self.kept:
                return None
            valid = _map(site)(jnp.zeros(self.free_shapes[name]))
            return jnp.where(self.kept[name], values[name], valid)

        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=completed)
        whole = {name: value for name, value in values.items() if name not in self.kept}
        terms, trace = compute_log_probs(model, (), {}, whole)
        return terms, {name: trace[name] for name in self.shapes}

    def _at_free(self, z: Array) -> dict[str, Site]:
        return self._placed(z, lambda site, part: _map(site)(part))

    def _at_ranks(self, u: Array) -> dict[str, Site]:
        return self._placed(u, lambda site, part: at_ranks(site["fn"], part))

    def _placed(self, vector: Array, place: Callable[[Site, Array], Array]) -> dict[str, Site]:
        """The latent sites, each with the value that its part of the vector leads to."""
        free = _split(vector, self.free_shapes, self._free_kept)

        def value(site: Site) -> Array | None:
            chosen = site["type"] == "sample" and site["name"] in free
            return place(site, free[site["name"]]) if chosen else None

        return self._latent(handlers.substitute(handlers.seed(self.model, 0), substitute_fn=value))


def wrapped_laws(law: Any) -> Iterator[Any]:
    """A NumPyro law, the one that it expands, masks or transforms, and so on."""
    while law is not None:
        yield law
        law = getattr(law, "base_dist", None)


def _mend(site: Site) -> None:
    if site["type"] == "sample":
        site["fn"] = mended(site["fn"])


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _can_be_drawn(law: Any) -> bool:
    return type(law).sample is not dist.Distribution.sample


def _any_value(site: Site) -> Array | None:
    """A point of a latent site's support, found without drawing, which an improper one cannot."""
    if not _is_latent(site):
        return None
    if site["value"] is not None:
        return site["value"]
    if site["fn"].support.is_discrete:
        remedy = "sum it out, for instance with MixtureSameFamily"
        if site["name"].endswith("_unobserved"):
            remedy = "in place of obs_mask=seen, observe the law's .mask(seen)"
        raise InputError(
            f"site {site['name']!r} is discrete, and the samplers need continuous sites; {remedy}"
        )
    shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    return _map(site)(jnp.zeros(_map(site).inverse_shape(shape)))


def _map(site: Site) -> Any:
    try:
        return bijection(site["fn"].support)
    except NotImplementedError:
        raise InputError(
            f"NumPyro has no map from free coordinates onto the support of site {site['name']!r}"
        ) from None


def _mask_of(site: Site) -> Array:
    """Which entries of a site's value have a term in the density."""
    mask = jnp.ones(jnp.shape(site["value"]), bool)
    for law in wrapped_laws(site["fn"]):
        if isinstance(law, dist.MaskedDistribution):
            mask &= jnp.reshape(law._mask, jnp.shape(law._mask) + (1,) * law.event_dim)
    return mask


def _mask_for(shape: tuple[int, ...], mask: np.ndarray) -> np.ndarray:
    """A site's mask for an array that shares its leading axes, such as its free coordinates."""
    shared = 0
    while shared < min(len(shape), mask.ndim) and shape[shared] == mask.shape[shared]:
        shared += 1
    leading = mask.reshape(*shape[:shared], -1)[..., 0]
    return np.broadcast_to(leading.reshape(shape[:shared] + (1,) * (len(shape) - shared)), shape)


def _sizes(shapes: Shapes, kept: Masks) -> list[int]:
    return [int(kept[x].sum()) if x in kept else math.prod(shapes[x]) for x in shapes]


def _split(vector: Array, shapes: Shapes, kept: Masks) -> dict[str, Array]:
    """Each site's array, with zeros for the entries that are not kept."""
    parts, arrays = jnp.split(vector, np.cumsum(_sizes(shapes, kept))[:-1]), {}
    for (name, shape), part in zip(shapes.items(), parts, strict=True):
        if name in kept:
            part = jnp.zeros(kept[name].size, part.dtype).at[np.flatnonzero(kept[name])].set(part)
        arrays[name] = part.reshape(shape)
    return arrays


def _packed(arrays: dict[str, Array], kept: Masks) -> Array:
    flat = {name: jnp.ravel(each) for name, each in arrays.items()}
    return _joined([flat[x][np.flatnonzero(kept[x])] if x in kept else flat[x] for x in flat])


def _joined(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in parts])
