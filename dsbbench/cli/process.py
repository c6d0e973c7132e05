"""Setting up the command's own process, before it imports JAX."""

import os
import sys

from dsbbench.harness.devices import Hardware, Seat, choose_device, dispatch_inline, visible_gpus


def prepare_jax(device: str, precision: str = "float32") -> None:
    """Give this process a worker's settings, so that its draws equal those of the same cell."""
    has_gpu = device != "cpu" and bool(visible_gpus())
    seat = Seat(Hardware(choose_device(device, has_gpu), 1, precision))
    if "jax" not in sys.modules:
        os.environ.update(seat.environment())
        dispatch_inline()


def plan_on_the_cpu() -> None:
    """Keep a process that only plans and watches off the GPUs, without hiding them from workers."""
    if "jax" not in sys.modules:
        import jax

        jax.config.update("jax_platforms", "cpu")
