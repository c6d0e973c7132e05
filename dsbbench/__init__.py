"""At the same cost, when does a diffusion sampler beat MCMC, SMC or ABC?

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package costs nothing and JAX can still be configured afterwards.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from dsbbench.core.version import __version__ as __version__

# A checkout's folder lacks targets/ and baselines/, yet it shadows an installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from dsbbench.api import fit, get_target, load, recommended, run, sample, score
    from dsbbench.core.draws import Draws
    from dsbbench.core.errors import InputError, MethodFailure
    from dsbbench.core.method import Method, Result
    from dsbbench.core.options import Option
    from dsbbench.models.numpy_models import from_numpy
    from dsbbench.models.numpyro_models import from_numpyro
    from dsbbench.models.pymc_models import from_pymc
    from dsbbench.models.target_kinds import DensityTarget, SimulatorTarget
    from dsbbench.models.torch_models import from_torch

_HOMES = {
    "api": ("fit", "get_target", "load", "recommended", "run", "sample", "score"),
    "core.draws": ("Draws",),
    "core.errors": ("InputError", "MethodFailure"),
    "models.numpy_models": ("from_numpy",),
    "models.numpyro_models": ("from_numpyro",),
    "models.pymc_models": ("from_pymc",),
    "models.torch_models": ("from_torch",),
    "core.method": ("Method", "Result"),
    "core.options": ("Option",),
    "models.target_kinds": ("DensityTarget", "SimulatorTarget"),
}

__all__ = [
    "DensityTarget",
    "Draws",
    "InputError",
    "Method",
    "MethodFailure",
    "Option",
    "Result",
    "SimulatorTarget",
    "fit",
    "from_numpy",
    "from_numpyro",
    "from_pymc",
    "from_torch",
    "get_target",
    "load",
    "recommended",
    "run",
    "sample",
    "score",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dsbbench.{home}"), name)
    raise AttributeError(f"module 'dsbbench' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
