"""SciPy's distributions as NumPyro's, which JAX can compile and differentiate."""

import copyreg
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms
from scipy import special

from dsbbench.core.errors import InputError
from dsbbench.core.precision import current_precision
from dsbbench.core.tensors import as_array
from dsbbench.models.law_recipes import DISCRETE, SCIPY_CALL, Mapped, Recipe, between, verified
from dsbbench.models.mended_laws import CutNormal


def is_scipy_law(given: Any) -> bool:
    kinds = (each.__module__ for each in type(given).__mro__)
    return any(name.startswith("scipy.stats") for name in kinds)


# A translation must keep the log density out to a tail of 1e-12, given here by normal scores.
_SCORES = np.linspace(-7, 7, 28)
_TOLERANCE = 2e-4

# Each family at location 0 and scale 1, from SciPy's shape parameters.
_STANDARD: dict[str, Recipe] = {
    "beta": Recipe(dist.Beta),
    "cauchy": Recipe(dist.Cauchy),
    "chi2": Recipe(dist.Chi2),
    "expon": Recipe(dist.Exponential),
    "gamma": Recipe(dist.Gamma),
    "gumbel_r": Recipe(dist.Gumbel),
    "halfcauchy": Recipe(dist.HalfCauchy),
    "halfnorm": Recipe(dist.HalfNormal),
    "invgamma": Recipe(dist.InverseGamma),
    "laplace": Recipe(dist.Laplace),
    "logistic": Recipe(dist.Logistic),
    "lognorm": Recipe(dist.LogNormal, 0.0),
    "loguniform": Recipe(dist.LogUniform),
    "norm": Recipe(dist.Normal),
    "pareto": Recipe(dist.Pareto, 1.0),
    "reciprocal": Recipe(dist.LogUniform),
    "t": Recipe(dist.StudentT),
    "truncnorm": Recipe(CutNormal, 0.0, 1.0),
    "weibull_min": Recipe(dist.Weibull, 1.0),
}
_JOINT: dict[str, Callable[[Any], Recipe]] = {
    "dirichlet_frozen": lambda x: Recipe(dist.Dirichlet, as_array(x.alpha)),
    "invwishart_frozen": lambda x: Recipe(dist.InverseWishart, float(x.df), as_array(x.scale)),
    "multivariate_normal_frozen": lambda x: Recipe(
        dist.MultivariateNormal, x.mean, None, None, np.linalg.cholesky(x.cov)
    ),
    "multivariate_t_frozen": lambda x: Recipe(
        dist.MultivariateStudentT, float(x.df), x.loc, np.linalg.cholesky(x.shape)
    ),
    "wishart_frozen": lambda x: Recipe(dist.Wishart, float(x.df), as_array(x.scale)),
}


def from_scipy_law(law: Any) -> Recipe:
    """A common family runs in JAX, if its density holds there. Other laws call SciPy."""
    from scipy import stats

    kind = type(law).__name__
    if kind in _JOINT:
        draws = law.rvs(32, random_state=0)
        log_density = as_array([law.logpdf(each) for each in draws]).ravel()
        recipe = _JOINT[kind](law)
        return verified(recipe, draws.reshape(32, *recipe().shape()), log_density, _TOLERANCE)
    if hasattr(stats, "Normal"):
        copyreg.pickle(stats.Normal, _rebuilt_normal)
        if type(law) is stats.Normal:
            return Recipe(dist.Normal, as_array(law.mu), as_array(law.sigma))
    if isinstance(law, stats.rv_continuous | stats.rv_discrete):
        if law.numargs:
            raise InputError(f"needs its parameters, as in scipy.stats.{law.name}({law.shapes})")
        law = law()
    family: Any = getattr(law, "dist", None)
    if isinstance(family, stats.rv_discrete) or any(
        each.__name__ == "DiscreteDistribution" for each in type(law).__mro__
    ):
        raise InputError(DISCRETE)
    if not (hasattr(law, "support") and (hasattr(law, "ppf") or hasattr(law, "icdf"))):
        raise InputError(f"is SciPy's {kind}, which has no counterpart; write it with NumPyro")
    lower, upper = np.broadcast_arrays(*map(as_array, law.support()))
    if not np.all(lower < upper):
        raise InputError("has parameters that SciPy rejects")
    name, scipy = getattr(family, "name", None) or "", _Scipy(law)
    name = name if type(family) is type(getattr(stats, name, None)) else ""
    if name == "uniform":
        return Recipe(dist.Uniform, lower, upper)
    if name == "vonmises":
        return _one_period(*_arguments(law))
    if name in _STANDARD:
        *shapes, location, scale = _arguments(law)
        standard = Recipe(_STANDARD[name].build, *_STANDARD[name].arguments, *shapes)
        move = Recipe(transforms.AffineTransform, location, scale)
        recipe = Recipe(Mapped, standard, lower, upper, move)
        if _has_the_density(recipe, scipy, lower.shape):
            return recipe
    return Recipe(_CallsScipy, scipy, lower, upper)


def _arguments(law: Any) -> list[np.ndarray]:
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    return [as_array(given[each]) for each in names]


def _one_period(kappa: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Recipe:
    """SciPy repeats von Mises's density along the whole line, but draws from (−π, π)."""
    if np.any(scale != 1):
        raise InputError("is a circular law with a scale; use scipy.stats.vonmises_line")
    return Recipe(dist.VonMises, location, np.maximum(kappa, 1e-12))


def _has_the_density(recipe: Recipe, scipy: "_Scipy", shape: tuple[int, ...]) -> bool:
    """In the present precision. What the rounding of a point would change is no fault."""
    limits = np.finfo(current_precision())
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        points = scipy.quantile(np.add.outer(_SCORES, np.zeros(shape))).astype(limits.dtype)
        steps = np.abs(as_array(points)) * 4 * limits.eps + limits.tiny
        exact, *nearby = (scipy.law.logpdf(as_array(points) + k * steps) for k in (0, -1, 1))
        slack = _TOLERANCE * (1 + np.abs(exact)) + np.abs(nearby - exact).sum(axis=0)
        return bool(
            np.all((np.abs(recipe.log_prob(points) - exact) <= slack) | ~np.isfinite(slack))
        )


def _rebuilt_normal(law: Any) -> Any:
    """SciPy's own pickle of a Normal, even inside another law, comes back as N(0, 1)."""
    build: Any = type(law)
    return partial(build, mu=law.mu, sigma=law.sigma), ()


@dataclass(frozen=True, eq=False)
class _Scipy:
    """What a callback asks of a SciPy law of one number, or of an array of such laws."""

    law: Any

    def quantile(self, normal: Any) -> np.ndarray:
        """The point of the same rank as a standard normal draw, from its nearer tail."""
        old = hasattr(self.law, "ppf")
        below, above = (self.law.ppf, self.law.isf) if old else (self.law.icdf, self.law.iccdf)
        tail = special.ndtr(-np.abs(as_array(normal)))
        return np.where(np.asarray(normal) < 0, below(tail), above(tail)).astype(normal.dtype)

    @cached_property
    def width(self) -> np.ndarray:
        return self.quantile(np.ones(())) - self.quantile(-np.ones(()))

    def derivative(self, order: int, x: Any) -> np.ndarray:
        """Of the log density, by central differences that stay inside the support."""
        point, (lower, upper) = as_array(x), self.law.support()
        with np.errstate(all="ignore"):
            if order == 0:
                return np.asarray(self.law.logpdf(point)).astype(x.dtype)
            step = 1e-4 * np.minimum(np.minimum(point - lower, upper - point), self.width)
            change = sum(
                (-1) ** k * special.comb(order, k) * self.law.logpdf(point + (order / 2 - k) * step)
                for k in range(order + 1)
            )
            return np.nan_to_num((change / step**order).astype(x.dtype))


class _CallsScipy(dist.Distribution):
    pytree_data_fields = ("_bounds",)
    pytree_aux_fields = ("_scipy",)

    def __init__(self, scipy: _Scipy, lower: np.ndarray, upper: np.ndarray) -> None:
        self._scipy, self._bounds = scipy, between(lower, upper)
        super().__init__(batch_shape=lower.shape)

    @property
    def support(self) -> Any:
        return self._bounds

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return _on_host(self._scipy.quantile, jax.random.normal(key, self.shape(sample_shape)))

    def icdf(self, q: Array) -> Array:
        return _on_host(self._scipy.quantile, jax.scipy.special.ndtri(q))

    def log_prob(self, value: Array) -> Array:
        return _derivative(self._scipy, 0, jnp.asarray(value, float))


def _on_host(function: Callable[[Any], np.ndarray], x: Array) -> Array:
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    with jax.named_scope(SCIPY_CALL):
        return jax.pure_callback(function, shape, x, vmap_method="broadcast_all")


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(scipy: _Scipy, order: int, x: Array) -> Array:
    return _on_host(partial(scipy.derivative, order), x)


@_derivative.defjvp
def _next_derivative(scipy: _Scipy, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,) = primals
    return _derivative(scipy, order, x), _derivative(scipy, order + 1, x) * tangents[0]
