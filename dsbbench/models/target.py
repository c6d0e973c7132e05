"""The contract of a target: a model on the parameters' own scale, and its reference.

Constraints are handled here, once: ``problem`` moves the model to unconstrained coordinates.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.budget import Track
from dsbbench.core.errors import InputError
from dsbbench.core.precision import computing_in, current_precision
from dsbbench.core.problem import DensityProblem, Law, Problem
from dsbbench.core.reference import Reference
from dsbbench.core.support import Box, Support, as_support
from dsbbench.core.views import TargetView
from dsbbench.models.function_probing import one_number
from dsbbench.models.law_checks import Laws, need_of_float64

_NOTHING_TO_SCORE_AGAINST = Reference(version="improper")


class Target(ABC):
    """What the harness needs of any target. Observations count from 1; a density has None.

    Attributes:
        tracks: the tracks that it is on, its own first.
        counted: whether its calls pass through the host, which then counts them.
        precision: that of every call of its model: JAX's as it was made.
        precision_reason: why it has float64, if the user did not ask for that.
        precision_is_forced: whether the user named it for this run, so that it stands regardless.
        vetted: whether it is built in. It then works in either precision, and needs no survey.
        findings: what the survey found, by track and observation.
    """

    name: str
    dim: int
    family: str
    parameters: tuple[str, ...]
    tracks: tuple[Track, ...]
    precision: str
    counted = False
    precision_reason = ""
    precision_is_forced = False
    vetted = False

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
        self.precision = current_precision()
        self.findings: dict[tuple[Track, int | None], Any] = {}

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

    def in_precision(self, precision: str) -> Self:
        """This target, or else a copy of it that has computed nothing yet."""
        if precision == self.precision:
            return self
        twin = copy.copy(self)
        twin.precision, twin._problems, twin.findings = precision, {}, {}
        twin._references = {k: twin._pinned(each) for k, each in self._references.items()}
        return twin

    def widen(self, reason: str) -> None:
        """As it is built: take float64, if there is a reason to."""
        if reason:
            self.precision, self.precision_reason = "float64", reason

    def computing(self) -> AbstractContextManager[None]:
        """The context in which to run anything on this target."""
        for_the_host = bool(self.precision_reason) and self.counted
        return computing_in(self.precision, for_the_host=for_the_host)

    def check_observation(self, observation: int | None) -> int | None:
        """The observation's number, where None means the first."""
        numbers = self.observation_numbers
        if observation is None or (numbers == (None,) and observation == 1):
            return numbers[0]
        if observation not in numbers:
            have = "no observations" if numbers == (None,) else f"observations 1 to {len(numbers)}"
            raise InputError(f"{self.name} has {have}, so there is no observation {observation}")
        return observation

    def is_improper(self, observation: int | None) -> bool:
        """Whether a survey has found that the density has no integral."""
        found = self.findings.get(("density", self.check_observation(observation)))
        return found is not None and bool(found.improper)

    def reference(self, observation: int | None = None) -> Reference:
        observation = self.check_observation(observation)
        if self.is_improper(observation):
            return _NOTHING_TO_SCORE_AGAINST
        if observation not in self._references:
            with self._own_precision():
                self._references[observation] = self._pinned(self._make_reference(observation))
        return self._references[observation]

    def use_reference(self, reference: Reference, observation: int | None = None) -> None:
        """Attach a reference that was built after the target was."""
        self._references[self.check_observation(observation)] = self._pinned(reference)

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

    def _check_laws(self, laws: Laws) -> None:
        if self.family == "user":
            self.widen(need_of_float64(laws))

    def _own_precision(self) -> AbstractContextManager[None]:
        """For a call from outside any run, which meets no arrays but the model's own."""
        precision = current_precision() if self.vetted else self.precision
        return computing_in(precision, shares_arrays=False)

    def _pinned(self, reference: Reference) -> Reference:
        stale = getattr(reference, "sample", None) and reference.precision != self.precision
        return replace(reference, precision=self.precision) if stale else reference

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
            # A compiled logsumexp can overflow far out, and a chain would stay at +inf for ever.
            return jnp.where(value < jnp.inf, value, -jnp.inf).astype(z.dtype)

        return DensityProblem(self.support.free_dim, unconstrained, initial, on_host)

    def _on_own_scale(self, log_density: Callable[[Array], Any], x: Any) -> Array:
        def at(point: Array) -> Array:
            inside = self.support.contains(point)
            centre = self.support.constrain(jnp.zeros(self.support.free_dim))
            value = _evaluate(log_density, jnp.where(inside, point, centre))
            return jnp.where(inside, value, -jnp.inf)

        # Within a caller's own trace, the precision is already set.
        keep_float64 = self.precision_reason and not isinstance(x, jax.core.Tracer)
        with self._own_precision() if keep_float64 else nullcontext():
            x = jnp.asarray(x, float)
            if x.shape[-1:] != (self.dim,):
                raise InputError(
                    f"{self.name} has {self.dim} parameters, but x has shape {x.shape}"
                )
            return jnp.vectorize(at, signature="(d)->()")(x)


def _evaluate(log_density: Callable[[Array], Any], x: Array) -> Array:
    # GPUs otherwise round the factors of a float32 product to 10 bits.
    with jax.default_matmul_precision("highest"):
        return one_number(log_density(x))
