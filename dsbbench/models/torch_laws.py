"""torch's and sbi's distributions as NumPyro's, which JAX can compile and differentiate."""

import warnings
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from dsbbench.core.errors import InputError
from dsbbench.core.tensors import as_array, globals_kept, loaded_torch, seed_globals
from dsbbench.models.law_recipes import DISCRETE, Recipe, box_of, verified
from dsbbench.models.mended_laws import mended

# NumPyro's family of the same name takes these of torch's attributes, in this order.
_ATTRIBUTES = {
    "Beta": "concentration1 concentration0",
    "Cauchy": "loc scale",
    "Dirichlet": "concentration",
    "Exponential": "rate",
    "Gamma": "concentration rate",
    "Gumbel": "loc scale",
    "HalfCauchy": "scale",
    "HalfNormal": "scale",
    "InverseGamma": "concentration rate",
    "Kumaraswamy": "concentration1 concentration0",
    "Laplace": "loc scale",
    "LogNormal": "loc scale",
    "LowRankMultivariateNormal": "loc cov_factor cov_diag",
    "Normal": "loc scale",
    "Pareto": "scale alpha",
    "StudentT": "df loc scale",
    "Uniform": "low high",
    "VonMises": "loc concentration",
    "Weibull": "scale concentration",
    "Wishart": "df covariance_matrix",
}
_MAPS = {
    "AffineTransform": "loc scale",
    "ExpTransform": "",
    "PowerTransform": "exponent",
    "SigmoidTransform": "",
    "SoftplusTransform": "",
}


def is_torch_law(given: Any) -> bool:
    torch = loaded_torch()
    return torch is not None and isinstance(given, torch.distributions.Distribution)


def from_torch_law(law: Any) -> Recipe:
    """The same law in NumPyro, so that a worker needs no torch for it."""
    recipe = _translated(law)
    with globals_kept(), warnings.catch_warnings(action="ignore"):
        seed_globals(0)
        draws = law.sample((64,))
        try:
            log_density = as_array(law.log_prob(draws))
        except ValueError:
            # Its own draws have been rounded out of its support, so it offers no comparison.
            return recipe
    # torch's constants, such as log Γ of a concentration, carry the rounding of their size.
    slack = 1e-2 + 1e-5 * _largest_argument(recipe)
    return verified(recipe, as_array(draws), log_density, slack)


def _largest_argument(given: Any) -> float:
    if isinstance(given, Recipe):
        return max(map(_largest_argument, given.arguments), default=0.0)
    return float(np.abs(given).max()) if isinstance(given, np.ndarray) else 0.0


def _translated(law: Any) -> Recipe:
    kind = _torch_family(law)
    if kind in _ATTRIBUTES:
        return Recipe(getattr(dist, kind), *_values(law, _ATTRIBUTES[kind]))
    if kind == "MultivariateNormal":
        location, factor = _values(law, "loc scale_tril")
        return Recipe(dist.MultivariateNormal, location, None, None, factor)
    if kind == "Independent":
        base = _translated(law.base_dist)
        return Recipe(dist.Independent, base, law.reinterpreted_batch_ndims)
    if kind in ("PytorchReturnTypeWrapper", "OneDimPriorWrapper"):
        return _translated(law.prior)
    if kind == "LKJCholesky":
        return Recipe(dist.LKJCholesky, law.dim, as_array(law.concentration))
    if kind == "MixtureSameFamily":
        shares = Recipe(dist.Categorical, as_array(law.mixture_distribution.probs))
        return Recipe(dist.MixtureSameFamily, shares, _translated(law.component_distribution))
    if kind == "TransformedDistribution":
        return _transformed(law)
    if _is_discrete(law):
        raise InputError(DISCRETE)
    raise InputError(f"is torch's {kind}, which has no counterpart; write it with NumPyro")


def _is_discrete(law: Any) -> bool:
    try:
        return bool(law.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def _torch_family(law: Any) -> str:
    """The nearest class that is known or has mathematics of its own: BoxUniform has none."""
    for each in type(law).__mro__:
        known = each.__name__ in _ATTRIBUTES and each.__module__.startswith("torch.")
        if known or {"log_prob", "sample", "rsample"} & vars(each).keys():
            library = each.__module__.startswith(("torch.", "sbi."))
            return each.__name__ if library else f"subclass {each.__name__}"
    return type(law).__name__


def _transformed(law: Any) -> Recipe:
    base = _translated(law.base_dist)
    steps = [part for each in law.transforms for part in getattr(each, "parts", [each])]
    kinds = [type(each).__name__ for each in steps]
    if box_of(base()) is None or not _MAPS.keys() >= set(kinds):
        raise InputError(f"uses torch's {', '.join(kinds)}; write it with NumPyro")
    pairs = zip(kinds, steps, strict=True)
    maps = [Recipe(getattr(transforms, kind), *_values(step, _MAPS[kind])) for kind, step in pairs]
    return Recipe(_mapped, base, *maps)


def _mapped(base: Any, *maps: Any) -> Any:
    return mended(dist.TransformedDistribution(base, list(maps)))


def _values(holder: Any, attributes: str) -> list[np.ndarray]:
    return [as_array(getattr(holder, name)) for name in attributes.split()]
