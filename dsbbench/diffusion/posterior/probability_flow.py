"""The probability flow of a learned backward process, and its density: Appendix A of the paper."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.diffusion import flow
from dsbbench.diffusion.flow import Field, Integrator
from dsbbench.diffusion.posterior.interpolants import Straight
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.rows import checked, over_rows

_FORWARD_LEAST_SHARE = 0.02


class ProbabilityFlow(NamedTuple):
    """The ODE whose solutions have the backward process's law at each time.

    Attributes:
        forward: the process that ``backward`` reverses, if that is not the noising process.
        times: the rising grid of its steps.
    """

    backward: Predictor
    forward: Predictor | None
    times: Any
    integrator: Integrator = "heun"

    def transform(self, noise: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Where it takes each row of noise, given its row of the context."""
        return checked(over_rows(lambda *rows: _transform(self, *rows), noise, context))

    def log_density(self, points: np.ndarray, context: np.ndarray, key: Array) -> np.ndarray:
        return over_rows(lambda *rows: _log_density(self, key, *rows), points, context)

    def velocity(self, context: Array) -> Field:
        drift, horizon = self.backward.drift_on(self.times, context), self.backward.path.horizon
        if isinstance(self.backward.path, Straight):
            return lambda t, x: -drift(t, x)
        if self.forward is None:
            return flow.probability_flow(drift)
        # The steps are long at the forward process's near end, and its drift is smooth there.
        onward = self.forward.drift(context, _FORWARD_LEAST_SHARE * horizon)
        return flow.probability_flow(drift, lambda t, x: onward(horizon - t, x))


@compiled
def _transform(ode: ProbabilityFlow, x: Array, context: Array) -> Array:
    return flow.flow(ode.velocity(context), x, ode.times[::-1], ode.integrator)


@compiled
def _log_density(ode: ProbabilityFlow, key: Array, x: Array, context: Array) -> Array:
    return flow.log_density(ode.velocity(context), x, ode.times, key, ode.integrator)
