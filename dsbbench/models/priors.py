"""A prior as people write it: laws of NumPyro, SciPy or torch, lists and dicts of them, a model."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from dsbbench.core.bijections import bounds_of
from dsbbench.core.errors import InputError, one_line
from dsbbench.core.parameter_names import entry_names
from dsbbench.core.problem import Law
from dsbbench.core.support import Box, Support, as_support
from dsbbench.models.law_recipes import DISCRETE, base_constraint, box_of, for_one_use
from dsbbench.models.layouts import Layout
from dsbbench.models.mended_laws import mended
from dsbbench.models.scipy_laws import from_scipy_law, is_scipy_law
from dsbbench.models.sites import Sites, wrapped_laws
from dsbbench.models.torch_laws import from_torch_law, is_torch_law
from dsbbench.models.unit_cube import at_ranks

_FORMS = (
    "a distribution of NumPyro, scipy.stats or torch, a list or a dict of them, or a NumPyro model"
)
_IMPROPER = "is improper, so it cannot be drawn from; give it a proper law, such as a wide uniform"


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior in the one form that targets use.

    Attributes:
        label: what errors call it.
        distribution: it has NumPyro's ``shape``, ``support``, ``sample`` and ``log_prob``.
        layout: its parts, as the user wrote them.
        names: each coordinate's, if the user named the parts.
    """

    label: str
    distribution: Any
    layout: Layout
    names: tuple[str, ...] | None = None

    def law(self, support: Support) -> Law:
        """On the unconstrained coordinates of ``support``."""
        if isinstance(support, Sites) and support is self.distribution.support:
            return support.prior()
        law = Law.of(self.distribution, support)
        return Law(law.dim, law.sample, law.log_prob, lambda u: support.unconstrain(self._at(u)))

    def _at(self, ranks: Array) -> Array:
        if isinstance(self.distribution, Joint):
            return self.distribution.sites.point_at_ranks(ranks)
        shape = self.distribution.shape()
        return at_ranks(self.distribution, ranks.reshape(*shape[:-1], -1)).ravel()

    def parts(self, key: Array) -> dict[str, Any]:
        """Its NumPyro laws, by what errors call them."""
        if not isinstance(self.distribution, Joint):
            return {self.label: self.distribution}
        laws = self.distribution.sites.laws(key)
        # The sites of a list or a dict are named by their whole labels.
        return {
            x if x.startswith(self.label) else f"{self.label}: site {x!r}": laws[x] for x in laws
        }

    def spills_from(self, support: Support) -> bool:
        """Whether a share of its draws that matters lies outside ``support``."""
        own = self._box()
        if own is None or not isinstance(support, Box) or _holds(support, own):
            return False
        x = for_one_use(lambda: self.distribution.sample(jax.random.key(0), (1000,)))()
        x = np.reshape(x, (1000, -1))
        return bool(np.any((x < support.lower) | (x > support.upper)))

    def misses(self, support: Support) -> bool:
        """Whether part of ``support`` lies beyond its own bounds."""
        own = self._box()
        return own is not None and isinstance(support, Box) and not _holds(own, support)

    def _box(self) -> Box | None:
        own = as_support(self.distribution.support, self.layout.size)
        return own if isinstance(own, Box) else None

    def parameters(self, label: str, given: Sequence[str] | None) -> Sequence[str] | None:
        """The names that are given, else the prior's own."""
        if given is None or self.names is None:
            return self.names if given is None else given
        if any(x != own and x in self.names for x, own in zip(given, self.names, strict=False)):
            raise InputError(
                f"{label}: parameters has the prior's names in another order than "
                f"{', '.join(self.names)}; reorder the prior, or leave parameters out"
            )
        return given


class Joint:
    """A model's sites as one distribution of a vector."""

    def __init__(self, sites: Sites, support: Support) -> None:
        self.sites, self.support = sites, support

    def shape(self) -> tuple[int, ...]:
        return (self.sites.dim,)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.sites.draw(key, math.prod(sample_shape)).reshape(*sample_shape, self.sites.dim)

    def log_prob(self, x: Array) -> Array:
        return jnp.vectorize(self.sites.log_joint, signature="(d)->()")(x)


def as_prior(label: str, given: Any) -> Prior:
    """Read a prior. ``label`` is what errors call it."""
    try:
        if callable(given) and not (_is_law(given) or isinstance(given, type)):
            return _of_model(label, given)
        laws: dict[str, Callable[[], Any]] = {}
        layout, names = _gather(label, "", given, laws)
        built = [each() for each in laws.values()]
        if _is_numpyro_law(given) and _needs_no_reshaping(given):
            return Prior(label, built[0], layout)
        sites = Sites(partial(_independent, laws))
        joint = Joint(sites, _joint_box(built) or sites)
        return Prior(label, joint, layout, tuple(names) if layout.named else None)
    except InputError as error:
        if str(error).startswith(label):
            raise
        raise InputError(f"{label}: {error}") from None
    except Exception as error:
        raise InputError(f"{label} fails: {one_line(error)}") from error


def simplexes_of(support: Any, dim: int) -> tuple[np.ndarray, ...]:
    """The blocks of columns that a support or a NumPyro constraint makes sum to one."""
    if isinstance(support, Sites):
        return support.simplexes
    is_simplex = isinstance(base_constraint(support), type(dist.constraints.simplex))
    return (np.arange(dim),) if is_simplex else ()


def _of_model(label: str, model: Callable[..., Any]) -> Prior:
    try:
        inspect.signature(model).bind()
    except TypeError:
        raise InputError(
            f"{label} is a function that needs arguments; bind a NumPyro model's with "
            "functools.partial, and in place of a prior transform list the laws that it inverts"
        ) from None
    sites = Sites(model)
    if sites.observed:
        raise InputError(
            f"{label} has the observed site or factor {sites.observed[0]!r}, so it is no prior; "
            "leave that out, or give the whole model to dsbbench.from_numpyro"
        )
    if sites.improper:
        raise InputError(f"{label}: site {sites.improper[0]!r} {_IMPROPER}")
    layout = Layout(parts={name: Layout(shape) for name, shape in sites.shapes.items()}, named=True)
    return Prior(label, Joint(sites, sites), layout, sites.names)


def _gather(
    label: str, name: str, given: Any, laws: dict[str, Callable[[], Any]]
) -> tuple[Layout, list[str]]:
    """Add each law in ``given`` to ``laws``, and return their layout and coordinates' names."""
    if type(given).__name__ == "MultipleIndependent":
        given = list(given.dists)
    if isinstance(given, Mapping | list | tuple) and len(given):
        named = isinstance(given, Mapping)
        parts, names = {}, []
        for key, each in given.items() if isinstance(given, Mapping) else enumerate(given):
            inner = f"{name}.{key}".removeprefix(".") if named else f"{name}[{key}]"
            parts[key], own = _gather(f"{label}[{key!r}]", inner, each, laws)
            names += own
        whole = Layout(parts=parts, named=True) if named else Layout.joining([*parts.values()])
        return whole, names
    try:
        recipe = _recipe(given)
        _check(law := recipe())
    except InputError as error:
        raise InputError(f"{label} {error}") from None
    laws[label] = recipe
    layout = Layout(tuple(law.shape()))
    # sbi writes a law of one number with shape (1,).
    if is_torch_law(given) and layout.shape == (1,):
        layout = replace(layout, shape=())
    return layout, entry_names(name, layout.shape)


def _recipe(given: Any) -> Callable[[], Any]:
    if is_scipy_law(given):
        return from_scipy_law(given)
    if is_torch_law(given):
        return from_torch_law(given)
    if _is_numpyro_law(given):
        return partial(mended, given)
    raise InputError(f"must be {_FORMS}, not {repr(given)[:70]}")


def _check(law: Any) -> None:
    for each in wrapped_laws(law):
        masked = isinstance(each, dist.MaskedDistribution) and not np.all(each._mask)
        if masked or isinstance(each, dist.ImproperUniform):
            raise InputError(_IMPROPER)
        if isinstance(each, dist.Delta):
            raise InputError("is a constant; leave it out of the prior, and fix it in the model")
    if getattr(law.support, "is_discrete", False):
        raise InputError(DISCRETE)


def _is_law(given: Any) -> bool:
    return _is_numpyro_law(given) or is_scipy_law(given) or is_torch_law(given)


def _is_numpyro_law(given: Any) -> bool:
    shaped = hasattr(given, "log_prob") and callable(getattr(given, "shape", None))
    return shaped and not isinstance(given, type)


def _needs_no_reshaping(law: Any) -> bool:
    """Whether its own constraint serves for the flat vector."""
    bounds = bounds_of(law.support)
    return len(law.shape()) < 2 or (bounds is not None and not any(map(np.ndim, bounds)))


def _joint_box(laws: list[Any]) -> Box | None:
    bounds = [box_of(each) for each in laws]
    pairs = [np.reshape(each, (2, -1)) for each in bounds if each is not None]
    if len(pairs) < len(laws):
        return None
    lower, upper = np.concatenate(pairs, axis=1)
    return Box(lower, upper, len(lower))


def _holds(outer: Box, inner: Box) -> bool:
    return bool(np.all((outer.lower <= inner.lower) & (inner.upper <= outer.upper)))


def _independent(laws: dict[str, Callable[[], Any]]) -> None:
    for name, law in laws.items():
        numpyro.sample(name, law())
