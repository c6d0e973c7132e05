"""The contract of a target: a model on the parameters' own scale, and its reference.

Constraints are handled here, once: ``problem`` moves the model to unconstrained coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.budget import Track
from dsbbench.errors import InputError
from dsbbench.problem import DensityProblem, Law, Problem, SimulatorProblem
from dsbbench.reference import Reference
from dsbbench.support import Support, as_support


class Target(ABC):
    """What the harness needs of any target. Observations count from 1; a density has None.

    Attributes:
        tracks: the tracks that it is on, its own first.
        counted: whether its calls pass through the host, which then counts them.
    """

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

    def _density_problem(self, log_density: Callable[[Array], Any], initial: Law) -> DensityProblem:
        def unconstrained(z: Array) -> Array:
            value = _evaluate(log_density, self.support.constrain(z)) + self.support.log_jacobian(z)
            return jnp.where(jnp.isnan(value), -jnp.inf, value).astype(z.dtype)

        return DensityProblem(self.support.free_dim, unconstrained, initial, self.counted)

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


class DensityTarget(Target):
    """An unnormalised density γ.

    Args:
        log_density: log γ of one point, a vector of length ``dim`` on the parameters' own scale.
        log_z: log ∫ γ, if known.
        sample: ``(key, n) -> rows`` of exact draws, if they can be had.
        support: a NumPyro constraint, or one per coordinate. The default is the prior's support,
            else all of space.
        prior: a NumPyro distribution that is a factor of γ. Methods start from it.
        initial: a NumPyro distribution to start from where there is no prior. The default is
            N(0, I) in the unconstrained coordinates.
        parameters: a name for each coordinate.
        reference: a full reference, in place of ``log_z`` and ``sample``.
        family: the group under which reports list it.
    """

    tracks = ("density",)
    differentiable = True

    def __init__(
        self,
        name: str,
        dim: int,
        log_density: Callable[[Array], Any],
        log_z: float | None = None,
        sample: Callable[[Array, int], Any] | None = None,
        *,
        support: Any = None,
        prior: Any = None,
        initial: Any = None,
        parameters: Sequence[str] | None = None,
        reference: Reference | None = None,
        family: str = "user",
    ) -> None:
        if support is None:
            support = getattr(prior, "support", None)
        super().__init__(name, dim, support, parameters, family)
        if prior is not None and initial is not None:
            raise InputError(f"{name}: give prior or initial, not both")
        self._log_density = log_density
        self._has_prior = prior is not None
        self._initial = _as_law(initial if prior is None else prior, self.support)
        known = log_z is not None or sample is not None
        self._reference = reference or Reference(
            "exact" if known else "none",
            log_z=None if log_z is None else float(log_z),
            sample=sample,
        )

    def log_density(self, x: Any) -> Array:
        """log γ on the parameters' own scale, of one point or of each row; −inf off the support."""
        return self._on_own_scale(self._log_density, x)

    def offers(self, track: Track) -> frozenset[str]:
        held = {"gradient": self.differentiable, "prior": self._has_prior}
        return frozenset(name for name, has in held.items() if has)

    def _make_reference(self, observation: int | None) -> Reference:
        return self._reference

    def _make_problem(self, track: Track, observation: int | None) -> Problem:
        return self._density_problem(self._log_density, self._initial)


class ObservedTarget(Target):
    """A joint law of parameters and data, with observations to condition on."""

    def _observe(
        self,
        observations: Any,
        simulator: SimulatorProblem,
        reference: Callable[[int], Reference] | None,
    ) -> None:
        self._simulator = simulator
        self._reference = reference
        self.data_dim = simulator.data_dim
        rows = np.asarray(observations, float)
        if rows.ndim < 2 and self.data_dim in (1, rows.size):
            rows = rows.reshape(-1, self.data_dim)
        if rows.size == 0 or rows.ndim < 2 or rows[0].size != self.data_dim:
            raise InputError(
                f"{self.name}: the simulator returns {self.data_dim} numbers, so observations "
                f"needs rows of {self.data_dim}, but it has shape {rows.shape}"
            )
        if not np.isfinite(rows).all():
            raise InputError(f"{self.name}: an observation holds NaN or infinity")
        self.observations = rows.reshape(len(rows), self.data_dim)

    @property
    def observation_numbers(self) -> tuple[int | None, ...]:
        return tuple(range(1, len(self.observations) + 1))

    def _row(self, observation: int | None) -> np.ndarray:
        return self.observations[(self.check_observation(observation) or 1) - 1]

    def _make_reference(self, observation: int | None) -> Reference:
        return Reference() if self._reference is None else self._reference(observation or 1)

    def _make_problem(self, track: Track, observation: int | None) -> Problem:
        return replace(self._simulator, observation=jnp.asarray(self._row(observation), float))


class SimulatorTarget(ObservedTarget):
    """A prior and a simulator. With a likelihood it is on the density track too.

    Args:
        prior: a NumPyro distribution.
        simulate: ``(key, x) -> y`` for one x. A run that fails returns NaN.
        observations: one per row.
        log_likelihood: ``(x, y) -> log g(y | x)`` for one x and one y, a flat vector.
        parameters: a name for each coordinate.
        reference: maps an observation's number to its reference.
        family: the group under which reports list it.
    """

    differentiable = True

    def __init__(
        self,
        name: str,
        prior: Any,
        simulate: Callable[[Array, Array], Any],
        observations: Any,
        log_likelihood: Callable[[Array, Array], Any] | None = None,
        *,
        parameters: Sequence[str] | None = None,
        reference: Callable[[int], Reference] | None = None,
        family: str = "user",
    ) -> None:
        if not hasattr(prior, "log_prob") or not callable(getattr(prior, "shape", None)):
            raise InputError(f"{name}: prior must be a NumPyro distribution")
        super().__init__(name, int(np.prod(prior.shape())), prior.support, parameters, family)
        self.tracks = ("simulator",) if log_likelihood is None else ("simulator", "density")
        self.prior = prior
        self.log_likelihood = log_likelihood
        self._simulate = simulate
        law = Law.of(prior, self.support)

        def simulate_at(key: Array, z: Array) -> Array:
            return self.simulate(key, self.support.constrain(z))

        data = jax.eval_shape(self.simulate, jax.random.key(0), jnp.zeros(self.dim))
        problem = SimulatorProblem(
            law.dim, data.size, law, simulate_at, joint_of(law, simulate_at), counted=self.counted
        )
        self._observe(observations, problem, reference)

    def simulate(self, key: Array, x: Any) -> Array:
        """One y, as a flat vector, for one x on the parameters' own scale."""
        with jax.default_matmul_precision("highest"):
            return jnp.ravel(jnp.asarray(self._simulate(key, jnp.asarray(x, float)), float))

    def log_density(self, x: Any, observation: int | None = None) -> Array:
        """log prior + log likelihood on the parameters' own scale, of one point or of each row."""
        return self._on_own_scale(self._log_joint(observation), x)

    def offers(self, track: Track) -> frozenset[str]:
        smooth = track == "density" and self.differentiable
        return frozenset({"prior", "gradient"} if smooth else {"prior"})

    def _log_joint(self, observation: int | None) -> Callable[[Array], Array]:
        log_likelihood, y = self.log_likelihood, self._row(observation)
        if log_likelihood is None:
            raise InputError(f"{self.name} has no likelihood, so it has no density")
        return lambda x: (
            jnp.sum(self.prior.log_prob(x.reshape(self.prior.shape())))
            + log_likelihood(x, jnp.asarray(y, x.dtype))
        )

    def _make_problem(self, track: Track, observation: int | None) -> Problem:
        if track == "density":
            return self._density_problem(self._log_joint(observation), self._simulator.initial)
        return super()._make_problem(track, observation)


class JointTarget(ObservedTarget):
    """A model of which only joint draws exist: ``draw(key) -> (x, y)``, both unconstrained."""

    tracks = ("simulator",)

    def __init__(
        self,
        name: str,
        draw: Callable[[Array], tuple[Array, Array]],
        observations: Any,
        *,
        reference: Callable[[int], Reference] | None = None,
        family: str = "user",
    ) -> None:
        x, y = jax.eval_shape(draw, jax.random.key(0))
        super().__init__(name, x.size, None, None, family)

        def absent(*_: Array) -> Array:
            raise InputError(f'{name} has only joint draws; the method must declare needs "prior"')

        marginal = Law(x.size, lambda key, n: jax.vmap(draw)(jax.random.split(key, n))[0], absent)
        self._observe(
            observations, SimulatorProblem(x.size, y.size, marginal, absent, draw), reference
        )

    def offers(self, track: Track) -> frozenset[str]:
        return frozenset()


def joint_of(
    prior: Law, simulate: Callable[[Array, Array], Array]
) -> Callable[[Array], tuple[Array, Array]]:
    """Draw z from the prior, then y from the simulator."""

    def simulate_joint(key: Array) -> tuple[Array, Array]:
        prior_key, data_key = jax.random.split(key)
        z = prior.sample(prior_key, 1)[0]
        return z, simulate(data_key, z)

    return simulate_joint


def _as_law(given: Any, support: Support) -> Law:
    if given is None:
        return Law.normal(support.free_dim)
    return given if isinstance(given, Law) else Law.of(given, support)


def _evaluate(log_density: Callable[[Array], Any], x: Array) -> Array:
    # GPUs otherwise round the factors of a float32 product to 10 bits.
    with jax.default_matmul_precision("highest"):
        value = jnp.asarray(log_density(x))
    if value.size != 1:
        raise InputError(f"log_density must return one number per point, not shape {value.shape}")
    return value.reshape(())
