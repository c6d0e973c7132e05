"""The kinds of target: a density, a prior with a simulator, and a law of joint draws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.budget import Track
from dsbbench.core.errors import InputError
from dsbbench.core.problem import Law, Problem, SimulatorProblem
from dsbbench.core.randomness import as_key
from dsbbench.core.reference import Reference
from dsbbench.core.tensors import is_tensor
from dsbbench.models.call_forms import Arguments
from dsbbench.models.exchangeable import checked_rows
from dsbbench.models.function_probing import adapt_density, adapt_sampler, adapt_simulator
from dsbbench.models.layouts import Layout
from dsbbench.models.particle_systems import checked_particles
from dsbbench.models.priors import as_prior, simplexes_of
from dsbbench.models.target import Target


class DensityTarget(Target):
    """An unnormalised density γ.

    Args:
        log_density: log γ of one point, a vector of length ``dim`` on the parameters' own scale.
            A NumPy or torch function runs on the host, where its calls are counted.
        log_z: log ∫ γ, if known.
        sample: ``(key, n) -> rows`` of exact draws, if they can be had.
        support: a NumPyro constraint, or one per coordinate. The default is the prior's support,
            else all of space.
        prior: a law that is a factor of γ, in any form that ``SimulatorTarget`` takes. Methods
            start from it.
        initial: a law to start from where there is no prior. The default is N(0, I) in the
            unconstrained coordinates. A law with other bounds than the support's is replaced by a
            normal one with its location and scale there.
        particles: ``(count, space)``, if x holds identical particles that can be turned and
            relabelled without changing γ. It lists their positions, one particle after another,
            or else the Helmert coordinates of the centred positions. Every method is told.
        parameters: a name for each coordinate. The default is the prior's names, if it has any.
        reference: a full reference, in place of ``log_z`` and ``sample``.
        family: the group under which reports list it.
    """

    tracks = ("density",)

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
        particles: tuple[int, int] | None = None,
        parameters: Sequence[str] | None = None,
        reference: Reference | None = None,
        family: str = "user",
    ) -> None:
        if prior is not None and initial is not None:
            raise InputError(f"{name}: give prior or initial, not both")
        role, given = ("initial", initial) if prior is None else ("prior", prior)
        start = None if isinstance(given, Law | None) else as_prior(f"{name}: {role}", given)
        if start is not None:
            if start.layout.size != dim:
                raise InputError(
                    f"{name}: dim is {dim}, but {role} has {start.layout.size} numbers"
                )
            parameters = start.parameters(name, parameters)
            if support is None and prior is not None:
                support = start.distribution.support
        super().__init__(name, dim, support, parameters, family)
        self._has_prior, law = prior is not None, given
        if start is not None:
            self._check_laws(start.parts)
            law = start.law(self.support)
            if start.spills_from(self.support) or (prior is None and start.misses(self.support)):
                self._has_prior, law = False, Law.normal(law.dim, law.location, law.scale)
        self._initial = law or Law.normal(self.support.free_dim)
        examples = self._examples(self._initial)
        arguments = Arguments(start.layout if start else None, None, simplexes_of(support, dim))
        adapted = adapt_density(
            f"{name}: log_density", log_density, self.dim, examples, arguments=arguments
        )
        self._log_density = adapted.function
        self.counted, self.differentiable = adapted.on_host, adapted.differentiable
        self.particles = None if particles is None else checked_particles(self, particles, examples)
        known = log_z is not None or sample is not None
        self._reference = reference or Reference(
            "exact" if known else "none",
            log_z=None if log_z is None else float(log_z),
            sample=None if sample is None else adapt_sampler(f"{name}: sample", sample),
        )

    def log_density(self, x: Any) -> Any:
        """log γ on the parameters' own scale, of one point or of each row; −inf off the support.

        A tensor gives a tensor, with autograd.
        """
        if is_tensor(x):
            return self.torch.log_density(x)
        return self._on_own_scale(self._log_density, x)

    def offers(self, track: Track) -> frozenset[str]:
        held = {"gradient": self.differentiable, "prior": self._has_prior}
        return frozenset(name for name, has in held.items() if has)

    def _make_reference(self, observation: int | None) -> Reference:
        return self._reference

    def _make_problem(self, track: Track, observation: int | None) -> Problem:
        problem = self._density_problem(self._log_density, self._initial, self.counted)
        return replace(problem, particles=self.particles)


class ObservedTarget(Target):
    """A joint law of parameters and data, with observations to condition on."""

    # The form of a user's simulator's output.
    _data_layout = Layout()
    # Whether the simulator was seen to give the same data for every key.
    noiseless = False

    def flat_data(self, observations: Any) -> np.ndarray:
        """Data in the form that the simulator returns, as numbers in the order of a flat y."""
        try:
            return self._data_layout.rows(observations)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{self.name}: an observation must have the form of the simulator's output: {error}"
            ) from None

    def _observe(
        self,
        observations: Any,
        simulator: SimulatorProblem,
        reference: Callable[[int], Reference] | None,
    ) -> None:
        self._simulator = simulator
        self._reference = reference
        self.data_dim, self.exchangeable_rows = simulator.data_dim, simulator.exchangeable_rows
        rows = self.flat_data(observations)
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
        prior: a distribution of NumPyro, scipy.stats or torch, a list or a dict of independent
            ones, or a NumPyro model without observed sites.
        simulate: ``(key, x) -> y`` for one x, where y is an array or a dict of arrays. A run that
            fails returns NaN. A NumPy or torch function runs on the host, where its calls are
            counted. In place of the key it gets a NumPy Generator, and the global generators are
            seeded for it. x is a flat vector, or has the prior's form if the function needs that.
        observations: one per row, or dicts like the simulator's.
        log_likelihood: ``(x, y) -> log g(y | x)`` for one x and one y, a flat vector or that dict.
        exchangeable_rows: how many rows y has, if their order says nothing about x, as for
            independent observations. Methods then read y as a set.
        parameters: a name for each coordinate. The default is the prior's names, if it has any.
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
        exchangeable_rows: int | None = None,
        parameters: Sequence[str] | None = None,
        reference: Callable[[int], Reference] | None = None,
        family: str = "user",
    ) -> None:
        given = as_prior(f"{name}: prior", prior)
        self.prior = given.distribution
        dim, support = given.layout.size, self.prior.support
        super().__init__(name, dim, support, given.parameters(name, parameters), family)
        self._check_laws(given.parts)
        self.tracks = ("simulator",) if log_likelihood is None else ("simulator", "density")
        law = given.law(self.support)
        examples = self._examples(law)
        arguments = Arguments(given.layout, None, simplexes_of(support, dim))
        simulator = adapt_simulator(f"{name}: simulate", simulate, dim, examples, arguments)
        self._simulate, self.counted = simulator.function, simulator.on_host
        self._data_layout, self.noiseless = simulator.layout or Layout(), simulator.noiseless

        def simulate_at(key: Array, z: Array) -> Array:
            return self.simulate(key, self.support.constrain(z))

        data = jax.eval_shape(self.simulate, jax.random.key(0), jnp.zeros(self.dim))
        problem = SimulatorProblem(
            law.dim, data.size, law, simulate_at, joint_of(law, simulate_at), counted=self.counted
        )
        rows = checked_rows(name, exchangeable_rows, self._data_layout, data.size)
        self._observe(observations, replace(problem, exchangeable_rows=rows), reference)
        self.log_likelihood, self._likelihood_on_host = log_likelihood, False
        if log_likelihood is not None:
            label, y = f"{name}: log_likelihood", self.observations[0]
            if self._data_layout.parts is not None:
                arguments = replace(arguments, y=self._data_layout)
            adapted = adapt_density(label, log_likelihood, dim, examples, y, arguments=arguments)
            self.log_likelihood, self.differentiable = adapted.function, adapted.differentiable
            self._likelihood_on_host = adapted.on_host
            self.counted |= adapted.on_host

    def simulate(self, key: Any, x: Any) -> Any:
        """A flat y for one x, or one for each row, on the parameters' own scale.

        ``key`` is a JAX key or an integer seed. A tensor gives a tensor, with autograd.
        """
        if is_tensor(x):
            return self.torch.simulate(key, x)
        key, x = as_key(key), jnp.asarray(x, float)
        if x.ndim > 2 or x.shape[-1:] != (self.dim,):
            raise InputError(f"{self.name} has {self.dim} parameters, but x has shape {x.shape}")
        if x.ndim == 2:
            rows = jnp.arange(len(x))
            return jax.vmap(lambda i, row: self.simulate(jax.random.fold_in(key, i), row))(rows, x)
        with jax.default_matmul_precision("highest"):
            return jnp.ravel(jnp.asarray(self._simulate(key, x), float))

    def log_density(self, x: Any, observation: int | None = None) -> Any:
        """log prior + log likelihood on the parameters' own scale, of one point or of each row."""
        if is_tensor(x):
            return self.torch.log_density(x, observation)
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
            log_joint, prior = self._log_joint(observation), self._simulator.initial
            return self._density_problem(log_joint, prior, self._likelihood_on_host)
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
