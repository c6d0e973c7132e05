"""At the same cost, when does a diffusion sampler beat MCMC, SMC or ABC?

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package costs nothing and JAX can still be configured afterwards.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# A checkout's folder lacks targets/ and baselines/, yet it shadows an installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from dsbbench.api import fit, get_target, load, run, sample, score
    from dsbbench.draws import Draws
    from dsbbench.errors import InputError, MethodFailure
    from dsbbench.interop.numpy_models import from_numpy
    from dsbbench.interop.numpyro_models import from_numpyro
    from dsbbench.interop.torch_models import from_torch
    from dsbbench.method import Method, Result
    from dsbbench.options import Option
    from dsbbench.target import DensityTarget, SimulatorTarget

_HOMES = {
    "api": ("fit", "get_target", "load", "run", "sample", "score"),
    "draws": ("Draws",),
    "errors": ("InputError", "MethodFailure"),
    "interop.numpy_models": ("from_numpy",),
    "interop.numpyro_models": ("from_numpyro",),
    "interop.torch_models": ("from_torch",),
    "method": ("Method", "Result"),
    "options": ("Option",),
    "target": ("DensityTarget", "SimulatorTarget"),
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
    "from_torch",
    "get_target",
    "load",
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
