"""Which cores and device each worker gets, and how a process is set up for them.

Nothing here imports JAX at the top: its settings must be in place before it starts.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.storage.folders import compilation_folder
from dsbbench.harness.storage.provenance import processor_info, processor_name
from dsbbench.harness.workers.machine import core_count, workers_per_gpu

DEVICES = ("auto", "cpu", "gpu")
PRECISIONS = ("auto", "float32", "float64")
# XLA sizes its pool by PJRT_NPROC; the others are for the BLAS under NumPy and torch.
_THREAD_VARIABLES = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# XLA's flags for each device, which hold unless the user's XLA_FLAGS name them.
_XLA_FLAGS = {
    # It compiles an eighth sooner than the default level, and runs as fast.
    "cpu": {"--xla_backend_optimization_level": "1"},
    # Tuning would run kernels while another worker is timed. Untuned products are left to cuBLAS.
    "gpu": {"--xla_gpu_autotune_level": "0", "--xla_gpu_enable_triton_gemm": "false"},
}


@dataclass(frozen=True)
class Hardware:
    """What every worker of a run has. All three can change a result's last digits.

    A precision of ``"auto"`` is decided for each target.
    """

    device: str = "cpu"
    threads: int = 1
    precision: str = "auto"

    @property
    def cores(self) -> int:
        """A GPU's worker has one more, for the threads of the driver."""
        return self.threads + (self.device == "gpu")


@dataclass(frozen=True)
class Seat:
    """One worker's place.

    Attributes:
        index: the number of its device. Seats with the same one share that device.
        gpu: its entry of CUDA_VISIBLE_DEVICES; None leaves the variable as it is.
        turn: the lock by which it takes turns on a shared device.
    """

    hardware: Hardware
    index: int = 0
    gpu: str | None = None
    turn: Path | None = None

    def environment(self) -> dict[str, str]:
        """The variables that its process starts with."""
        hardware = self.hardware
        variables = dict.fromkeys(_THREAD_VARIABLES, str(hardware.threads))
        variables["JAX_ENABLE_X64"] = str(hardware.precision == "float64")
        flags = os.environ.get("XLA_FLAGS", "")
        for name, value in _XLA_FLAGS[hardware.device].items():
            if name not in flags:
                flags += f" {name}={value}"
        if hardware.device == "cpu":
            variables |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        else:
            # Host callbacks need the CPU platform too.
            variables["JAX_PLATFORMS"] = "cuda,cpu"
            # Otherwise products keep 10 bits of their factors, even in a model's own derivative
            # rule, which JAX traces outside the target's setting.
            variables["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"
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
    """One seat per job: by default as many as the cores allow, and on GPUs their memory too."""
    cores_allow = core_count() // hardware.cores
    if hardware.device == "cpu":
        return [Seat(hardware, i) for i in range(jobs or max(1, cores_allow))]
    jobs = jobs or len(gpus) * max(1, min(cores_allow // len(gpus), workers_per_gpu(len(gpus))))
    return [Seat(hardware, i % len(gpus), gpus[i % len(gpus)]) for i in range(jobs)]
