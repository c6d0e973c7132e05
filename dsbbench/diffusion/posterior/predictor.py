"""A network for E[near end | X_s, y], from which every posterior sampler's drift follows.

The prediction is the exact one for a Gaussian fitted to the ends, plus a network whose input and
output are scaled to unit variance. That is the scaling of Karras et al. (2022), extended to two
coupled ends whose means are linear in the context. It changes no process, only what is left for
the network to learn; and where a short horizon starts the sampler outside all that training saw,
the Gaussian part still extrapolates soundly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.method import Run
from dsbbench.diffusion import networks, sde
from dsbbench.diffusion.flow import Field
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior import marginal_network
from dsbbench.diffusion.posterior.interpolants import PATHS, Noising, Straight
from dsbbench.diffusion.posterior.least_squares import covariance, ridge, tamed
from dsbbench.diffusion.posterior.rows import Coupling, Ends

_WIDTH, _DEPTH = 64, 4
_LEAST_VARIANCE = 1e-12


class Moments(NamedTuple):
    """A Gaussian for both ends given the context, along the near end's principal axes."""

    axes: Any
    slope: Any
    intercept: Any
    near_variance: Any
    covariance: Any
    far_variance: Any

    @classmethod
    def of(cls, ends: Ends, distinct: int) -> "Moments":
        ends = ends.take(slice(None))
        assert ends.far is not None
        both = tamed(np.hstack([ends.near, ends.far], dtype=float))
        slope, intercept = ridge(ends.context, both, distinct)
        near, far = np.split(both - ends.context @ slope - intercept, 2, axis=1)
        axes = np.linalg.eigh(covariance(near))[1]
        near, far, turn = near @ axes, far @ axes, np.kron(np.eye(2), axes)
        second = near.var(axis=0) + _LEAST_VARIANCE, np.mean(near * far, axis=0), far.var(axis=0)
        return cls(*map(as_float, (axes, slope @ turn, intercept @ turn, *second)))

    def condition(self, weights: Any, x: Array, context: Array) -> tuple[Array, Array, Array]:
        """x standardised, and the near end's mean and sd given x: the last two along ``axes``."""
        alpha, beta, gamma = weights
        near, far = jnp.split(context @ self.slope + self.intercept, 2, axis=-1)
        shared = alpha * self.near_variance + beta * self.covariance
        apart = jnp.maximum(self.near_variance * self.far_variance - self.covariance**2, 0)
        unexplained = beta**2 * apart + gamma**2 * self.near_variance
        total = (shared**2 + unexplained) / self.near_variance + _LEAST_VARIANCE
        offset = x @ self.axes - alpha * near - beta * far
        standard = (offset / jnp.sqrt(total)) @ self.axes.T
        return standard, near + shared / total * offset, jnp.sqrt(unexplained / total)


class Predictor(NamedTuple):
    """A trained prediction of the near end along one path.

    Attributes:
        base: a frozen predictor on the same path. What its network adds is added here too, so
            that this one's network learns only the difference between the two.
    """

    path: Noising
    moments: Moments
    network: Params
    base: Any = None

    @property
    def dim(self) -> int:
        return len(self.moments.axes)

    def near(self, context: Array) -> Field:
        """(s, x) ↦ E[near | X_s = x]. The context has one row, or one for each row of x."""
        parts = [each for each in (self, self.base) if each is not None]
        by_context = [networks.embed_context(each.network["dense"], context) for each in parts]

        def predict(s: Array, x: Array) -> Array:
            weights, phase = self.path.weights(s), self.path.phase(s)
            near = self.moments.condition(weights, x, context)[1] @ self.moments.axes.T
            for part, fixed in zip(parts, by_context, strict=True):
                shifts = tuple(map(jnp.add, networks.embed(part.network["dense"], phase), fixed))
                near += part.correction(shifts, phase, weights, x, context)
            return near

        return predict

    def correction(
        self, shifts: Any, phase: Array, weights: Any, x: Array, context: Array
    ) -> Array:
        """What the network adds to the Gaussian's prediction."""
        standard, _, sd = self.moments.condition(weights, x, context)
        output = network_output(self.network, shifts, phase, standard, context)
        return (sd * (output @ self.moments.axes)) @ self.moments.axes.T

    def drift(self, context: Array, least_time: Any = 0.0) -> Field:
        """The drift towards the near end, in the time still to go, held below ``least_time``."""
        predict = self.near(context)

        def drift(s: Array, x: Array) -> Array:
            s = jnp.maximum(s, jnp.maximum(least_time, self.path.least_time))
            return self.path.drift(s, x, predict(s, x)).astype(x.dtype)

        return drift

    def grid(self, steps: int) -> np.ndarray:
        """Times still to go, whose steps are nearly equal in the square root of the noise's sd."""
        power = 2 if isinstance(self.path, Straight) else 4
        return as_float(sde.time_grid(float(self.path.horizon), steps, power))

    def drift_on(self, grid: Any, context: Array) -> Field:
        """The drift on a grid. Heun looks at s = 0, where the network's error is divided by 0."""
        return self.drift(context, grid[1] / 4)

    def to_state(self) -> dict[str, Any]:
        name = next(name for name, kind in PATHS.items() if type(self.path) is kind)
        return {
            "path": name,
            "horizon": float(self.path.horizon),
            "moments": self.moments._asdict(),
            "network": self.network,
            "base": None if self.base is None else self.base.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Predictor":
        path = PATHS[state["path"]](as_float(state["horizon"]))
        base = None if state["base"] is None else cls.from_state(state["base"])
        return cls(path, Moments(**state["moments"]), state["network"], base)


def gaussian_start(
    path: Noising, coupling: Coupling, run: Run, network: Params | None
) -> Predictor:
    """The coupling's Gaussian predictor, with a new network that adds nothing or an earlier one."""
    ends = coupling.rows(0.0)
    dim, context = ends.near.shape[1], ends.context.shape[1]
    if network is None:
        key, rng = run.next_key(), np.random.default_rng(run.next_seed())
        dense = networks.init_network(key, dim, dim, width=_WIDTH, depth=_DEPTH, context=context)
        marginal = marginal_network.init(rng, dim, 3, 1) if coupling.located else None
        network = {"dense": dense, "marginal": marginal}
    return Predictor(path, Moments.of(ends, coupling.distinct), network)


def network_output(
    network: Params, shifts: Any, phase: Array, x: Array, context: Array, dense_factor: Any = 1.0
) -> Array:
    output = dense_factor * networks.apply(network["dense"], x, shifts)
    if network["marginal"] is None:
        return output
    inputs = x, context[..., : x.shape[-1]], 4 * phase - 2
    return output + marginal_network.apply(network["marginal"], *inputs)[..., 0]
