"""The Metropolis-adjusted Langevin algorithm, on BlackJAX's kernel."""

from typing import Any

from blackjax.mcmc import mala
from jax import Array

from .chain_runner import Frames, Independent, Kernel, Point, Setting, Step
from .warm_up import GradientMethod


class _Langevin(Independent):
    def move(
        self, key: Array, frames: Frames, state: Point, step_sizes: Array, setting: Setting
    ) -> tuple[Step, Array]:
        def one(log_density: Any, key: Array, own: Point, step_size: Array) -> Any:
            return mala.build_kernel()(key, mala.MALAState(*own), log_density, step_size**2 / 2)

        moved, info = frames.each(one, frames.keys(key), state, step_sizes)
        return Step(Point(*moved), 1), setting.aim - info.acceptance_rate


class MALA(GradientMethod):
    """Metropolis-adjusted Langevin (BlackJAX), with a tuned step size and preconditioner.

    The step size aims at the acceptance rate 0.574 of Roberts and Rosenthal (1998).
    """

    def kernel(self) -> Kernel:
        return _Langevin()

    def aim(self, budget: int) -> float:
        return 0.574
