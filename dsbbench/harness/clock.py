"""Wall time with JAX's tracing and compilation told apart from the work itself."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax import monitoring

T = TypeVar("T")


@dataclass(frozen=True)
class Timing:
    """Seconds of one phase, and how many programs were compiled afresh or read from the cache."""

    working: float = 0.0
    compiling: float = 0.0
    programs: int = 0
    cache_hits: int = 0


def timed(phase: Callable[[], T]) -> tuple[T, Timing]:
    """Run ``phase`` and stop the clock once the device has finished what it returned."""
    spans: list[tuple[float, float]] = []
    events: list[str] = []

    def on_span(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))
            events.append(event)

    def on_event(event: str, **_: Any) -> None:
        events.append(event)

    monitoring.register_event_time_span_listener(on_span)
    monitoring.register_event_listener(on_event)
    try:
        start = time.perf_counter()
        value = phase()
        _wait_for_device()
        elapsed = time.perf_counter() - start
    finally:
        monitoring.unregister_event_time_span_listener(on_span)
        monitoring.unregister_event_listener(on_event)
    compiling = min(_covered(spans), elapsed)
    return value, Timing(
        working=elapsed - compiling,
        compiling=compiling,
        programs=events.count("/jax/core/compile/backend_compile_duration"),
        cache_hits=events.count("/jax/compilation_cache/cache_hits"),
    )


def _wait_for_device() -> None:
    # Every live array, since a state may hide its own in objects that are not pytrees.
    jax.block_until_ready([array for array in jax.live_arrays() if not array.is_deleted()])
    jax.effects_barrier()
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        torch.cuda.synchronize()


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the spans' union: the traces of nested functions overlap."""
    total, reached = 0.0, float("-inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
