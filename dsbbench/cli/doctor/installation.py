"""Facts about the machine and its packages, read without importing any of them."""

import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata

from packaging.requirements import Requirement

from dsbbench.cli.doctor.findings import Problem, anonymous
from dsbbench.core.version import __version__
from dsbbench.harness.storage.provenance import commit, processor_name
from dsbbench.harness.workers.machine import ask_nvidia, core_count, memory_size, printed_by

_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin")
_OTHER_PACKAGES = ("jaxlib", *_PLUGINS, "torch", "sbi", "arviz", "distributed")
# Named one by one, since other variables of these libraries hold addresses.
_VARIABLES = (
    *("JAX_PLATFORMS", "JAX_ENABLE_X64", "JAX_DEFAULT_MATMUL_PRECISION", "XLA_FLAGS"),
    *("XLA_PYTHON_CLIENT_PREALLOCATE", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE"),
)
_FOLDER_VARIABLES = ("DSBBENCH_HOME", "JAX_COMPILATION_CACHE_DIR", "LD_LIBRARY_PATH", "PYTHONPATH")


def system() -> dict[str, str]:
    return {
        "dsbbench": f"{__version__} {commit()}".strip(),
        "Python": platform.python_version(),
        "platform": f"{platform.system()} {platform.release()} {platform.machine()}",
        "processor": processor_name(),
        "usable cores": str(core_count()),
        "usable memory": f"{memory_size() / 2**30:.1f} GB",
    }


def libraries() -> dict[str, str]:
    names = {*(each.name for each in _requirements()), *_OTHER_PACKAGES}
    return {name: _version(name) or "not installed" for name in sorted(names)}


def settings() -> dict[str, str]:
    double = os.environ.get("JAX_ENABLE_X64", "").lower() in ("1", "true", "t", "yes", "y", "on")
    own = "float64" if double else "float32 unless they ask for float64 or need it"
    return {
        "precision": f"built-in targets get float32, and your own get {own}",
        **{name: anonymous(os.environ[name]) for name in _VARIABLES if name in os.environ},
        **{name: "is set" for name in _FOLDER_VARIABLES if os.environ.get(name)},
    }


def nvidia_devices() -> dict[str, str]:
    listed = ask_nvidia("name,memory.total,driver_version")
    return {f"NVIDIA {i}": ", driver ".join(x.rsplit(", ", 1)) for i, x in enumerate(listed)}


def wrong_versions() -> Iterator[Problem]:
    for needed in _requirements():
        version = _version(needed.name)
        if not version or not needed.specifier.contains(version, prereleases=True):
            found = f"version {version} is" if version else "it is not"
            yield Problem(f"dsbbench needs {needed}, and {found} installed", _install(str(needed)))
    plugins, jaxlib = [name for name in _PLUGINS if _version(name)], _version("jaxlib")
    if len(plugins) > 1:
        remedy = "Run pip uninstall jax-cuda12-plugin jax-cuda12-pjrt, or the same with cuda13."
        yield Problem("JAX has plug-ins for both CUDA 12 and CUDA 13", remedy)
    for name in plugins:
        if jaxlib and _version(name) != jaxlib:
            what = f"{name} {_version(name)} does not match jaxlib {jaxlib}"
            yield Problem(what, _install(f"{name}[with-cuda]=={jaxlib}"))


def torch_without_gpu() -> Iterator[Problem]:
    question = "import torch; print(torch.cuda.is_available())"
    if _version("torch") and "True" not in printed_by(sys.executable, "-P", "-c", question):
        yield Problem(
            "JAX can use the GPU and torch cannot, so the times of torch methods are the CPU's",
            "Install a build of torch for the same CUDA as JAX's.",
        )


def _install(requirement: str) -> str:
    return f'Run pip install "{requirement}".'


def _requirements() -> list[Requirement]:
    """Those that hold without any extra."""
    try:
        listed = map(Requirement, metadata.requires("dsbbench") or ())
    except metadata.PackageNotFoundError:
        return []
    return [each for each in listed if each.marker is None]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""
