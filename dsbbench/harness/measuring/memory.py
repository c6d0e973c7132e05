"""The peak memory of one cell in a process that runs many."""

import re
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from dsbbench.core.tensors import loaded_torch

_PROCESS = Path("/proc/self")
_SAMPLE_SECONDS = 0.02


class _KernelPeak:
    """Linux's high-water mark, which is exact."""

    def reset(self) -> None:
        (_PROCESS / "clear_refs").write_text("5")

    def read(self) -> int:
        return 1024 * int(re.findall(rb"VmHWM:\s*(\d+)", (_PROCESS / "status").read_bytes())[0])


class _SampledPeak:
    """The most that a thread has seen. Other systems keep a mark that cannot be reset."""

    def __init__(self) -> None:
        self._process, self._most, self._lock = psutil.Process(), 0, threading.Lock()
        threading.Thread(target=self._watch, daemon=True).start()

    def reset(self) -> None:
        with self._lock:
            self._most = 0

    def read(self) -> int:
        with self._lock:
            self._most = max(self._most, self._process.memory_info().rss)
            return self._most

    def _watch(self) -> None:
        while True:
            self.read()
            time.sleep(_SAMPLE_SECONDS)


@cache
def _peak() -> _KernelPeak | _SampledPeak:
    kernel = _KernelPeak()
    try:
        kernel.reset()
        kernel.read()
    except (OSError, IndexError):
        return _SampledPeak()
    return kernel


def reset_peak() -> None:
    _peak().reset()


def peak_mb() -> float:
    """The most resident memory since ``reset_peak``."""
    return _peak().read() / 2**20


def watch_device(device: Any) -> Callable[[], float | None]:
    """A reader of JAX's peak on a GPU plus torch's, from now on. They have separate allocators.

    JAX's peak cannot be reset, so it is unknown until it passes that of the process's earlier work.
    """
    earlier = _jax_peak(device)
    if cuda := _torchs_cuda():
        cuda.reset_peak_memory_stats()

    def read() -> float | None:
        peak, cuda = _jax_peak(device), _torchs_cuda()
        in_torch = cuda.max_memory_allocated() if cuda else 0
        return (peak + in_torch) / 2**20 if peak > earlier else None

    return read


def _jax_peak(device: Any) -> int:
    return int((device.memory_stats() or {}).get("peak_bytes_in_use", 0))


def _torchs_cuda() -> Any:
    torch = loaded_torch()
    return torch.cuda if torch is not None and torch.cuda.is_initialized() else None
