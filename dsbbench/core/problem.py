"""What a method sees of a target: unconstrained coordinates, and nothing of the answer.

A problem is a pytree. Pass it to a module-level ``equinox.filter_jit`` function, and one
compilation serves every seed and budget.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from dsbbench.core.errors import InputError
from dsbbench.core.randomness import normal
from dsbbench.core.support import Support
from dsbbench.core.views import DensityView, SimulatorView

Sampler = Callable[[Array, int], Any]

_ONE_SD = (0.158655, 0.5, 0.841345)
_FEWEST_IN_A_PILE = 4


class Law:
    """A normalised law on the unconstrained coordinates. Using it is free.

    ``sample(key, n)`` gives n rows and ``log_prob(z)`` takes one point. So does
    ``from_unit_cube(u)``, which turns a uniform point into a draw, where the law has such a map.
    """

    def __init__(
        self,
        dim: int,
        sample: Callable[[Array, int], Array],
        log_prob: Callable[[Array], Array],
        from_unit_cube: Callable[[Array], Array] | None = None,
    ) -> None:
        self.dim = dim
        self.sample = sample
        self.log_prob = log_prob
        self.from_unit_cube = from_unit_cube

    @classmethod
    def normal(cls, dim: int, location: Any = 0.0, scale: Any = 1.0) -> "Law":
        """Independent normal coordinates."""
        law = cls(
            dim,
            lambda key, n: location + scale * normal(key, (n, dim)),
            lambda z: jnp.sum(jax.scipy.stats.norm.logpdf(z, location, scale)),
            lambda u: location + scale * jax.scipy.special.ndtri(u),
        )
        law.__dict__["_outline"] = tuple(
            np.full(dim, each) for each in (location, scale, -np.inf, np.inf)
        )
        return law

    @classmethod
    def of(cls, distribution: Any, support: Support) -> "Law":
        """A NumPyro distribution on the parameter's own scale, moved with its Jacobian."""
        shape = distribution.shape()
        if int(np.prod(shape)) != support.dim:
            raise InputError(f"a law of shape {shape} cannot start {support.dim} parameters")

        def sample(key: Array, n: int) -> Array:
            x = distribution.sample(key, (n,)).reshape(n, support.dim)
            return jax.vmap(support.unconstrain)(x.astype(float))

        def log_prob(z: Array) -> Array:
            x = support.constrain(z).reshape(shape)
            return jnp.sum(distribution.log_prob(x)) + support.log_jacobian(z)

        return cls(support.free_dim, sample, log_prob)

    @property
    def location(self) -> np.ndarray:
        """Each coordinate's median."""
        return self._outline[0]

    @property
    def scale(self) -> np.ndarray:
        """Half of each coordinate's central 68% range: a normal's sd, and finite for any law."""
        return self._outline[1]

    @property
    def exact_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's limits, beyond which rounding piles the draws up on one value.

        They are infinite for most laws. But nine in ten draws of Gamma(0.001, 0.001) underflow in
        float32, and those do not follow ``log_prob``. ``location`` and ``scale`` leave them out.
        """
        return self._outline[2], self._outline[3]

    @cached_property
    def _outline(self) -> tuple[np.ndarray, ...]:
        with jax.ensure_compile_time_eval():
            draws = np.asarray(self.sample(jax.random.key(0), 8192), float)
        least, most = _edge_of_pile(draws), -_edge_of_pile(-draws)
        piled = (draws < least) | (draws > most)
        quantile = np.nanquantile if piled.any() else np.quantile
        low, middle, high = quantile(np.where(piled, np.nan, draws), _ONE_SD, axis=0)
        return middle, np.where(high > low, (high - low) / 2, 1.0), least, most


def _edge_of_pile(draws: np.ndarray) -> np.ndarray:
    """Each column's least value above a repeated minimum; −inf where the minimum stands alone."""
    lowest = draws == draws.min(axis=0)
    others = ~lowest & (draws < draws.max(axis=0))
    is_pile = (lowest.sum(axis=0) >= _FEWEST_IN_A_PILE) & others.any(axis=0)
    return np.where(is_pile, draws.min(axis=0, where=others, initial=np.inf), -np.inf)


@dataclass(frozen=True)
class Particles:
    """Identical particles, whose density is unchanged if they are turned, mirrored or relabelled.

    Attributes:
        count: how many there are.
        space: the coordinates of one.
        centred: whether z holds orthonormal (Helmert) coordinates of the centred positions, and
            so has one particle's worth of numbers fewer. Otherwise z lists the positions.
    """

    count: int
    space: int
    centred: bool

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal rows, whose transpose takes the coordinates to the positions."""
        return helmert(self.count) if self.centred else np.eye(self.count)

    def positions(self, z: Any) -> Any:
        """From (..., dim) to (..., count, space), in NumPy or JAX."""
        return self.basis.T @ z.reshape(*z.shape[:-1], -1, self.space)

    def coordinates(self, positions: Any) -> Any:
        """The inverse of ``positions``."""
        return (self.basis @ positions).reshape(*positions.shape[:-2], -1)

    def shuffled(self, key: Array, z: Array) -> Array:
        """One point, turned and relabelled at random. This move leaves the target as it is."""
        turn_key, label_key = jax.random.split(key)
        with jax.default_matmul_precision("highest"):
            turned = self.positions(z) @ jax.random.orthogonal(turn_key, self.space, dtype=z.dtype)
            return self.coordinates(jax.random.permutation(label_key, turned))


class DensityProblem(eqx.Module):
    """The density track: one evaluation per point at which a value or a gradient is computed.

    Attributes:
        log_density: log γ(z) of one point, Jacobian included. It is −inf, never NaN or +inf, where
            the target is undefined; its gradient there may be anything.
        initial: the law that every method starts from. For a method that needs ``"prior"`` it is
            the prior, and the log likelihood is ``log_density(z) - initial.log_prob(z)``.
        counted: whether the host already counts each call.
        oracle: exact draws, given only to a control that needs ``"oracle"``.
        particles: the target's symmetry, if it declares that it is a system of particles.
        differentiable: whether there is a gradient, for a method that can do without one.
    """

    dim: int
    log_density: Callable[[Array], Array]
    initial: Law
    counted: bool = False
    oracle: Sampler | None = None
    particles: Particles | None = None
    differentiable: bool = False

    @property
    def torch(self) -> DensityView:
        """This problem for torch code: batches of tensors, with autograd, counted for real."""
        return DensityView("torch", self)

    @property
    def numpy(self) -> DensityView:
        """This problem for NumPy code: batches of arrays, counted for real."""
        return DensityView("numpy", self)


class SimulatorProblem(eqx.Module):
    """The simulator track: one simulation per call of ``simulate`` or ``simulate_joint``.

    Attributes:
        initial: the prior. Only a method that needs ``"prior"`` may call its ``log_prob``.
        simulate: ``(key, z) -> y`` for one z, for a method that needs ``"prior"``. A failed
            simulation has a value that is not finite; it is paid for all the same.
        simulate_joint: ``key -> (z, y)``, one draw of the joint law.
        observation: the y to condition on. An amortised method's ``fit`` gets None.
        exchangeable_rows: if not None, ``y.reshape(exchangeable_rows, -1)`` is a set of rows whose
            order says nothing about z.
    """

    dim: int
    data_dim: int
    initial: Law
    simulate: Callable[[Array, Array], Array]
    simulate_joint: Callable[[Array], tuple[Array, Array]]
    observation: Any = None
    counted: bool = False
    oracle: Sampler | None = None
    exchangeable_rows: int | None = None

    @property
    def torch(self) -> SimulatorView:
        """This problem for torch code: batches of tensors, counted for real."""
        return SimulatorView("torch", self)

    @property
    def numpy(self) -> SimulatorView:
        """This problem for NumPy code: batches of arrays, counted for real."""
        return SimulatorView("numpy", self)


Problem = DensityProblem | SimulatorProblem
