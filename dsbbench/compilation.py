"""The decorator for programs that the host calls with its own arrays."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx

Answer = TypeVar("Answer")


def compiled(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """``equinox.filter_jit``, typed so that callers may pass NumPy arrays for traced ones."""
    return eqx.filter_jit(function)
