"""Which cores and device each worker gets, and how a process is set up for them.

Nothing here imports JAX at the top: its settings must be in place before it starts.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from dsbbench.core.errors import InputError
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.storage.folders import compilation_folder
from dsbbench.harness.storage.provenance import processor_info, processor_name
from dsbbench.harness.workers.machine import core_count

DEVICES = ("auto", "cpu", "gpu")
PRECISIONS = ("auto", "float32", "float64")
# XLA sizes its pool by PJRT_NPROC; the others are for the BLAS under NumPy and torch.
_THREAD_VARIABLES = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Hardware:
    """What every worker of a run has. All three can change a result's last digits.

    A precision of ``"auto"`` is decided for each target.
    """

    device: str = "cpu"
    threads: int = 1
    precision: str = "auto"


@dataclass(frozen=True)
class Seat:
    """One worker's place.

    Attributes:
        index: its number, which picks its device where a process sees several.
        gpu: its entry of CUDA_VISIBLE_DEVICES; None leaves the variable as it is.
    """

    hardware: Hardware
    index: int = 0
    gpu: str | None = None

    def environment(self) -> dict[str, str]:
        """The variables that its process starts with."""
        hardware = self.hardware
        variables = dict.fromkeys(_THREAD_VARIABLES, str(hardware.threads))
        variables["JAX_ENABLE_X64"] = str(hardware.precision == "float64")
        flags = os.environ.get("XLA_FLAGS", "")
        if hardware.device == "cpu":
            variables |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
            # It compiles an eighth sooner than the default level, and runs as fast.
            if "--xla_backend_optimization_level" not in flags:
                flags += " --xla_backend_optimization_level=1"
        else:
            # Host callbacks need the CPU platform too.
            variables["JAX_PLATFORMS"] = "cuda,cpu"
            # Otherwise products keep 10 bits of their factors, even in a model's own derivative
            # rule, which JAX traces outside the target's setting.
            variables["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"
            # Otherwise atomic sums and kernels chosen by timing make a replay differ.
            if "--xla_gpu_deterministic_ops" not in flags:
                flags += " --xla_gpu_deterministic_ops=true"
        if self.gpu is not None:
            variables["CUDA_VISIBLE_DEVICES"] = self.gpu
        if hardware.threads == 1:
            flags += " --xla_cpu_multi_thread_eigen=false"
        variables["XLA_FLAGS"] = flags.strip()
        return jax_defaults() | variables


def jax_defaults() -> dict[str, str]:
    """Settings for any process of ours, where the user's environment has none of its own."""
    # Compiled CPU code is valid for one instruction set, and clusters share home folders.
    processor = digest(processor_name(), processor_info().get("flags"))
    wanted = {
        # JAX otherwise takes three quarters of a GPU at once, and torch finds no room.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    cache_folder = compilation_folder() / processor
    if _writable(cache_folder):
        wanted["JAX_COMPILATION_CACHE_DIR"] = str(cache_folder)
    return {name: os.environ.get(name, value) for name, value in wanted.items()}


def dispatch_inline() -> None:
    """Run CPU programs on the calling thread. It takes effect only before JAX's first operation.

    A host callback hands work to XLA's pool, and would wait for ever if it held the only thread.
    """
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def seats_for(hardware: Hardware, jobs: int | None, gpus: tuple[str, ...]) -> list[Seat]:
    """One seat per job: by default one per GPU, or one per physical core's worth of threads."""
    if hardware.device == "cpu":
        return [Seat(hardware, i) for i in range(jobs or max(1, core_count() // hardware.threads))]
    if jobs is not None and jobs > len(gpus):
        raise InputError(f"{jobs} jobs need a GPU each, and there are {len(gpus)}")
    return [Seat(hardware, i, gpu) for i, gpu in enumerate(gpus[:jobs])]
