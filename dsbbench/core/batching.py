"""How much one compiled call does: little on a CPU, the narrow plan, and much on a GPU, the wide.

A CPU is quickest on batches that fit its cache, and few shapes keep its compilations few. A GPU
idles unless a call holds thousands of rows, and it idles again whenever the host waits for it.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

import jax

from dsbbench.core.method import Method
from dsbbench.core.options import Option

# A target's own memory is unknown, so the rows of a call are bounded as well as its numbers.
_MOST_ROWS, _MOST_NUMBERS = 2**15, 2**25
_SHRINKAGE = 16


class BatchedMethod(Method):
    """A method that follows the device. ``Method`` has no options, since a user's might clash."""

    batching: Annotated[
        Literal["narrow", "wide"] | None,
        Option("Small batches, or large ones and more chains; auto is wide on a GPU."),
    ] = None

    @property
    def wide(self) -> bool:
        return platform() != "cpu" if self.batching is None else self.batching == "wide"

    def widest(self, rows: int, numbers: int) -> int:
        """The most batches in one call, if each has ``rows`` rows of ``numbers`` numbers."""
        return max(min(_MOST_ROWS, _MOST_NUMBERS // numbers) // rows, 1) if self.wide else 1


def platform() -> str:
    """That of the device which computes. A worker may have chosen the CPU beside a GPU."""
    chosen = jax.default_device.value or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def spans(batches: int, widest: int) -> Iterator[int]:
    """The batches of each call, from a few sizes, so that a few programs serve every budget.

    Padding the last call instead would make evaluations that nobody asked for.
    """
    while batches > 0:
        calls, batches = divmod(batches, widest)
        yield from (widest for _ in range(calls))
        widest = max(widest // _SHRINKAGE, 1)
