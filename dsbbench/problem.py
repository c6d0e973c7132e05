"""What a method sees of a target: unconstrained coordinates, and nothing of the answer.

A problem is a pytree. Pass it to a module-level ``equinox.filter_jit`` function, and one
compilation serves every seed and budget.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.errors import InputError
from dsbbench.support import Support

Sampler = Callable[[Array, int], Any]


class Law:
    """A normalised law on the unconstrained coordinates. Using it is free.

    ``sample(key, n)`` gives n rows and ``log_prob(z)`` takes one point.
    """

    def __init__(
        self, dim: int, sample: Callable[[Array, int], Array], log_prob: Callable[[Array], Array]
    ) -> None:
        self.dim = dim
        self.sample = sample
        self.log_prob = log_prob

    @classmethod
    def normal(cls, dim: int, location: Any = 0.0, scale: Any = 1.0) -> "Law":
        """Independent normal coordinates."""
        law = cls(
            dim,
            lambda key, n: location + scale * jax.random.normal(key, (n, dim)),
            lambda z: jnp.sum(jax.scipy.stats.norm.logpdf(z, location, scale)),
        )
        law.__dict__["_centre_and_width"] = (np.full(dim, location), np.full(dim, scale))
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
        return self._centre_and_width[0]

    @property
    def scale(self) -> np.ndarray:
        """Half of each coordinate's central 68% range: a normal's sd, and finite for any law."""
        return self._centre_and_width[1]

    @cached_property
    def _centre_and_width(self) -> tuple[np.ndarray, np.ndarray]:
        with jax.ensure_compile_time_eval():
            draws = np.asarray(self.sample(jax.random.key(0), 8192), float)
        low, middle, high = np.quantile(draws, [0.158655, 0.5, 0.841345], axis=0)
        return middle, np.where(high > low, (high - low) / 2, 1.0)


class DensityProblem(eqx.Module):
    """The density track: one evaluation per point at which a value or a gradient is computed.

    Attributes:
        log_density: log γ(z) of one point, Jacobian included. It is −inf, never NaN, where the
            target is undefined; its gradient there may be anything.
        initial: the law that every method starts from. For a method that needs ``"prior"`` it is
            the prior, and the log likelihood is ``log_density(z) - initial.log_prob(z)``.
        counted: whether the host already counts each call.
        oracle: exact draws, given only to a control that needs ``"oracle"``.
    """

    dim: int
    log_density: Callable[[Array], Array]
    initial: Law
    counted: bool = False
    oracle: Sampler | None = None

    @property
    def torch(self) -> Any:
        """This problem for torch code: batches of tensors, with autograd, counted for real."""
        return _view("torch", self)

    @property
    def numpy(self) -> Any:
        """This problem for NumPy code: batches of arrays, counted for real."""
        return _view("numpy", self)


class SimulatorProblem(eqx.Module):
    """The simulator track: one simulation per call of ``simulate`` or ``simulate_joint``.

    Attributes:
        initial: the prior. Only a method that needs ``"prior"`` may call its ``log_prob``.
        simulate: ``(key, z) -> y`` for one z, for a method that needs ``"prior"``. A failed
            simulation has a value that is not finite; it is paid for all the same.
        simulate_joint: ``key -> (z, y)``, one draw of the joint law.
        observation: the y to condition on. An amortised method's ``fit`` gets None.
    """

    dim: int
    data_dim: int
    initial: Law
    simulate: Callable[[Array, Array], Array]
    simulate_joint: Callable[[Array], tuple[Array, Array]]
    observation: Any = None
    counted: bool = False
    oracle: Sampler | None = None

    @property
    def torch(self) -> Any:
        """This problem for torch code: batches of tensors, counted for real."""
        return _view("torch", self)

    @property
    def numpy(self) -> Any:
        """This problem for NumPy code: batches of arrays, counted for real."""
        return _view("numpy", self)


Problem = DensityProblem | SimulatorProblem


def _view(library: str, problem: Problem) -> Any:
    from dsbbench.views import view_of

    return view_of(library, problem)
