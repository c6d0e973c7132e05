"""The contract of a target: a model on the parameters' own scale, and its reference.

Constraints are handled here, once: ``problem`` moves the model to unconstrained coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.adapt import one_number
from dsbbench.budget import Track
from dsbbench.errors import InputError
from dsbbench.problem import DensityProblem, Law, Problem
from dsbbench.reference import Reference
from dsbbench.support import Box, Support, as_support
from dsbbench.views import TargetView


class Target(ABC):
    """What the harness needs of any target. Observations count from 1; a density has None.

    Attributes:
        tracks: the tracks that it is on, its own first.
        counted: whether its calls pass through the host, which then counts them.
    """

    name: str
    dim: int
    family: str
    parameters: tuple[str, ...]
    tracks: tuple[Track, ...]
    counted = False

    def __init__(
        self, name: str, dim: int, support: Any, parameters: Sequence[str] | None, family: str
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a target's name must be text, not {name!r}")
        if not isinstance(dim, Integral) or dim < 1:
            raise InputError(f"{name}: dim must be a whole number from 1, not {dim!r}")
        self.name = name
        self.dim = int(dim)
        self.family = family
        self.support: Support = as_support(support, self.dim)
        self.parameters = tuple(parameters or (f"x{i + 1}" for i in range(self.dim)))
        if len(set(self.parameters)) != self.dim or len(self.parameters) != self.dim:
            raise InputError(f"{name}: parameters must be {dim} different names")
        self._problems: dict[tuple[Track, int | None], Problem] = {}
        self._references: dict[int | None, Reference] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}, dim {self.dim}>"

    @property
    def observation_numbers(self) -> tuple[int | None, ...]:
        return (None,)

    @property
    def log_z(self) -> float | None:
        """The log normalising constant (at the first observation), where it is known."""
        return self.reference().log_z

    @property
    def torch(self) -> TargetView:
        """This target for torch code, on the parameters' own scale: batches, with autograd."""
        return TargetView("torch", self)

    @property
    def numpy(self) -> TargetView:
        """This target for NumPy code, on the parameters' own scale."""
        return TargetView("numpy", self)

    def check_observation(self, observation: int | None) -> int | None:
        """The observation's number, where None means the first."""
        numbers = self.observation_numbers
        if observation is None or (numbers == (None,) and observation == 1):
            return numbers[0]
        if observation not in numbers:
            have = "no observations" if numbers == (None,) else f"observations 1 to {len(numbers)}"
            raise InputError(f"{self.name} has {have}, so there is no observation {observation}")
        return observation

    def reference(self, observation: int | None = None) -> Reference:
        observation = self.check_observation(observation)
        if observation not in self._references:
            self._references[observation] = self._make_reference(observation)
        return self._references[observation]

    def use_reference(self, reference: Reference, observation: int | None = None) -> None:
        """Attach a reference that was built after the target was."""
        self._references[self.check_observation(observation)] = reference

    def problem(self, track: Track, observation: int | None = None) -> Problem:
        """What a method on ``track`` sees. It is built once, so that compilations are reused."""
        if track not in self.tracks:
            raise InputError(f"{self.name} is not on the {track} track")
        place = (track, self.check_observation(observation))
        if place not in self._problems:
            self._problems[place] = self._make_problem(*place)
        return self._problems[place]

    @abstractmethod
    def offers(self, track: Track) -> frozenset[str]:
        """Which of ``"gradient"`` and ``"prior"`` a method on ``track`` can have."""

    @abstractmethod
    def _make_reference(self, observation: int | None) -> Reference: ...

    @abstractmethod
    def _make_problem(self, track: Track, observation: int | None) -> Problem: ...

    def _examples(self, law: Law) -> Callable[[int], np.ndarray]:
        """Points at which a user's function should work: draws of ``law`` on their own scale."""

        def draw(n: int) -> Array:
            return jax.vmap(self.support.constrain)(law.sample(jax.random.key(0), n))

        return lambda n: np.asarray(jax.jit(draw, static_argnums=0)(n), float)

    def _density_problem(
        self, log_density: Callable[[Array], Any], initial: Law, on_host: bool = False
    ) -> DensityProblem:
        def unconstrained(z: Array) -> Array:
            x = self.support.constrain(z)
            if on_host and isinstance(self.support, Box):
                # torch raises at a scale that has underflowed to 0. The host passes on no NaN.
                x = jnp.where((x > self.support.lower) & (x < self.support.upper), x, jnp.nan)
            value = _evaluate(log_density, x) + self.support.log_jacobian(z)
            return jnp.where(jnp.isnan(value), -jnp.inf, value).astype(z.dtype)

        return DensityProblem(self.support.free_dim, unconstrained, initial, on_host)

    def _on_own_scale(self, log_density: Callable[[Array], Any], x: Any) -> Array:
        def at(point: Array) -> Array:
            inside = self.support.contains(point)
            centre = self.support.constrain(jnp.zeros(self.support.free_dim))
            value = _evaluate(log_density, jnp.where(inside, point, centre))
            return jnp.where(inside, value, -jnp.inf)

        x = jnp.asarray(x, float)
        if x.shape[-1:] != (self.dim,):
            raise InputError(f"{self.name} has {self.dim} parameters, but x has shape {x.shape}")
        return jnp.vectorize(at, signature="(d)->()")(x)


def _evaluate(log_density: Callable[[Array], Any], x: Array) -> Array:
    # GPUs otherwise round the factors of a float32 product to 10 bits.
    with jax.default_matmul_precision("highest"):
        return one_number(log_density(x))
