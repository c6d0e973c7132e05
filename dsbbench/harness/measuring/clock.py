"""The time of a method's own work. Compiling is told apart, and starting up is left out."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import monitoring

from dsbbench.core.batching import platform
from dsbbench.core.tensors import loaded_torch

T = TypeVar("T")


@dataclass(frozen=True)
class Timing:
    """Seconds of one phase, and how many programs were compiled afresh or read from the cache."""

    working: float = 0.0
    compiling: float = 0.0
    programs: int = 0
    cache_hits: int = 0


def timed(phase: Callable[[], T]) -> tuple[T, Timing]:
    """Run ``phase`` and stop the clock once the device has finished its work."""
    with Stopwatch() as stopwatch:
        value = phase()
    return value, stopwatch.timing


class Stopwatch:
    """Adds up the time of the ``with`` blocks that it is used for."""

    def __init__(self) -> None:
        self._watch, self._elapsed = CompileWatch(), 0.0

    @property
    def timing(self) -> Timing:
        watch = self._watch
        return Timing(
            self._elapsed - watch.seconds, watch.seconds, watch.programs, watch.cache_hits
        )

    def __enter__(self) -> "Stopwatch":
        _start_gpu()
        # Work that was dispatched earlier is not this block's.
        wait_for_device()
        self._hooks = contextlib.ExitStack()
        self._hooks.enter_context(self._watch.listening())
        self._hooks.enter_context(_imports_untimed())
        self._start = now()
        return self

    def __exit__(self, *_: object) -> None:
        with self._hooks:
            wait_for_device()
            self._elapsed += now() - self._start


class _Stops(threading.local):
    seconds = 0.0
    since: float | None = None


_stops = _Stops()


def now() -> float:
    """Seconds on this thread's clock, which stands still within ``stopped``."""
    return (_stops.since or time.perf_counter()) - _stops.seconds


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    if _stops.since:
        yield
        return
    since = _stops.since = time.perf_counter()
    try:
        yield
    finally:
        _stops.seconds += time.perf_counter() - since
        _stops.since = None


class CompileWatch:
    """Listens as JAX enters and leaves its tracing, lowering and compiling, which nest.

    ``before`` and ``after`` are called around the outermost, with the device idle.
    """

    def __init__(
        self, before: Callable[[], None] = lambda: None, after: Callable[[], None] = lambda: None
    ) -> None:
        self.seconds, self.programs, self.cache_hits = 0.0, 0, 0
        self._before, self._after = before, after
        self._thread, self._depth, self._entered = threading.get_ident(), 0, 0.0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        monitoring.register_scalar_listener(self._enter)
        monitoring.register_event_duration_secs_listener(self._leave)
        monitoring.register_event_listener(self._count)
        try:
            yield
        finally:
            monitoring.unregister_scalar_listener(self._enter)
            monitoring.unregister_event_duration_listener(self._leave)
            monitoring.unregister_event_listener(self._count)

    def _enter(self, event: str, value: float, **_: Any) -> None:
        if self._is_ours(event):
            if self._depth == 0:
                # Work that was dispatched earlier would otherwise pass as compile time.
                wait_for_device()
                self._entered = now()
                self._before()
            self._depth += 1

    def _leave(self, event: str, duration_secs: float, **_: Any) -> None:
        if self._is_ours(event):
            self._depth -= 1
            self.programs += event.endswith("/backend_compile_duration")
            if self._depth == 0:
                self._after()
                self.seconds += now() - self._entered

    def _count(self, event: str, **_: Any) -> None:
        self.cache_hits += event == "/jax/compilation_cache/cache_hits"

    def _is_ours(self, event: str) -> bool:
        return event.startswith("/jax/core/compile/") and threading.get_ident() == self._thread


def wait_for_device() -> None:
    # Every live array, since a state may hide its own in objects that are not pytrees.
    for array in jax.live_arrays():
        # An array of a run that failed earlier holds that run's error for as long as it lives.
        with contextlib.suppress(RuntimeError, ValueError):
            array.block_until_ready()
    torch = loaded_torch()
    if torch is not None and torch.cuda.is_initialized():
        torch.cuda.synchronize()


# Every kind of import goes through this function, and Python has no public hook for their ends.
_importer: Any = sys.modules["importlib._bootstrap"]
_find_and_load = _importer._find_and_load
_timing_threads: list[int] = []


@contextlib.contextmanager
def _imports_untimed() -> Iterator[None]:
    """Importing beforehand would not do: torch loads seconds' worth of itself at first use."""
    _timing_threads.append(threading.get_ident())
    _importer._find_and_load = _import_untimed
    try:
        yield
    finally:
        _timing_threads.remove(threading.get_ident())
        if not _timing_threads:
            _importer._find_and_load = _find_and_load


def _import_untimed(name: str, *others: Any, **named: Any) -> Any:
    if name in sys.modules or _stops.since or threading.get_ident() not in _timing_threads:
        return _find_and_load(name, *others, **named)
    wait_for_device()
    with stopped():
        module = _find_and_load(name, *others, **named)
        _start_gpu()
    return module


def _start_gpu() -> None:
    """CUDA's context and its libraries for linear algebra start at their first use."""
    if platform() == "gpu":
        _start_jax()
        if loaded_torch() is not None:
            _start_torch()


@cache
def _start_jax() -> None:
    square = jnp.eye(64)
    jnp.linalg.cholesky(square @ square).block_until_ready()


@cache
def _start_torch() -> None:
    torch = loaded_torch()
    if torch.cuda.is_available():
        square = torch.eye(64, device="cuda")
        (square @ square).cpu()
