"""Running a learned backward process from N(0, I): as a diffusion, as a flow, or for densities."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import MethodFailure
from dsbbench.core.randomness import fast_key, numpy_rng
from dsbbench.diffusion import flow, sde
from dsbbench.diffusion.flow import Field, Integrator
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.interpolants import Straight
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.validation import over_rows

_FORWARD_LEAST_SHARE = 0.02


class View(NamedTuple):
    """One observation's working coordinates, w = (x − location) · matrix, and its context."""

    location: np.ndarray
    matrix: np.ndarray
    context: np.ndarray

    def to_working(self, x: np.ndarray) -> np.ndarray:
        return (x - self.location) @ self.matrix

    def from_working(self, w: np.ndarray) -> np.ndarray:
        return self.location + np.linalg.solve(self.matrix.T, w.T).T


class Denoising(NamedTuple):
    """A backward process at one observation.

    Attributes:
        forward: the process that ``backward`` reverses, if that is not the noising process.
    """

    backward: Predictor
    forward: Predictor | None
    view: View
    steps: int
    integrator: Integrator

    def draw(self, count: int, key: Array, noisy: bool) -> np.ndarray:
        """Ends of the diffusion or, without noise, of its probability flow."""
        context = np.broadcast_to(self.view.context, (count, len(self.view.context)))
        return self.view.from_working(self.ends(context, key, noisy))

    def ends(self, context: np.ndarray, key: Array, noisy: bool) -> np.ndarray:
        """One in working coordinates for each row of the context, whatever its observation."""
        rng = numpy_rng(key)
        starts = rng.standard_normal((len(context), len(self.backward.moments.axes)))
        if noisy:
            return simulate_ends(self.backward, starts, context, self.steps, self.integrator, rng)
        return self.flow_ends(starts, context)

    def flow_ends(self, starts: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Where the probability flow takes each start, in working coordinates."""
        times = grid_for(self.backward, self.steps)

        def run(starts: np.ndarray, context: np.ndarray) -> Array:
            fields = self.backward, self.forward, context
            return _flow_down(fields, times, self.integrator, starts)

        return checked(over_rows(run, starts, context))

    def log_density(self, points: np.ndarray, key: Array) -> np.ndarray:
        """The log density of the probability flow's ends, by Appendix A."""
        working = self.view.to_working(points)
        values = over_rows(partial(_flow_density, key, *self._traced()), working)
        return values + np.linalg.slogdet(self.view.matrix)[1]

    def _traced(self) -> tuple[tuple[Predictor, Predictor | None, np.ndarray], np.ndarray, str]:
        fields = self.backward, self.forward, as_float(self.view.context[None])
        return fields, grid_for(self.backward, self.steps), self.integrator


def grid_for(predictor: Predictor, steps: int) -> np.ndarray:
    """Times still to go, whose steps are nearly equal in the square root of the noise's sd."""
    power = 2 if isinstance(predictor.path, Straight) else 4
    return as_float(sde.time_grid(float(predictor.path.horizon), steps, power))


def simulate_ends(
    predictor: Predictor,
    starts: np.ndarray,
    context: np.ndarray,
    steps: int,
    integrator: Integrator,
    rng: np.random.Generator,
) -> np.ndarray:
    """Where the predictor's diffusion takes each start, given its row of the context."""
    times = grid_for(predictor, steps)

    def run(starts: np.ndarray, context: np.ndarray) -> Array:
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return _diffuse(predictor, context, times, integrator, seed, starts)

    return checked(over_rows(run, starts, context))


def log_density_by_row(
    predictor: Predictor, points: np.ndarray, context: np.ndarray, steps: int, key: Array
) -> np.ndarray:
    """The probability flow's log density at each point, given its row of the context."""
    times = grid_for(predictor, steps)

    def run(points: np.ndarray, context: np.ndarray) -> Array:
        return _flow_density(key, (predictor, None, context), times, "heun", points)

    return over_rows(run, points, context)


def checked(ends: np.ndarray) -> np.ndarray:
    if not np.isfinite(ends).all():
        raise MethodFailure("the learned process diverged: some of its paths are not finite")
    return ends


def held_drift(predictor: Predictor, context: Array, times: Array) -> Field:
    """The drift on a grid. Heun looks at s = 0, where the network's error is divided by zero."""
    return predictor.drift(context, times[1] / 4)


def velocity_of(fields: tuple[Predictor, Predictor | None, Array], times: Array) -> Field:
    backward, forward, context = fields
    drift, horizon = held_drift(backward, context, times), backward.path.horizon
    if isinstance(backward.path, Straight):
        return lambda t, x: -drift(t, x)
    if forward is None:
        return flow.probability_flow(drift)
    # The steps are long at the forward process's near end, and its drift is smooth there.
    onward = forward.drift(context, _FORWARD_LEAST_SHARE * horizon)
    return flow.probability_flow(drift, lambda t, x: onward(horizon - t, x))


@compiled
def _diffuse(
    predictor: Predictor,
    context: Array,
    times: Array,
    integrator: Integrator,
    seed: Array,
    x: Array,
) -> Array:
    key = fast_key(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    return flow.diffuse(held_drift(predictor, context, times), x, times[::-1], key, integrator)


@compiled
def _flow_down(fields: tuple, times: Array, integrator: Integrator, x: Array) -> Array:
    return flow.flow(velocity_of(fields, times), x, times[::-1], integrator)


@compiled
def _flow_density(
    key: Array, fields: tuple, times: Array, integrator: Integrator, x: Array
) -> Array:
    return flow.log_density(velocity_of(fields, times), x, times, key, integrator)
