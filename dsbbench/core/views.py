"""Problems and targets for torch and NumPy code: batches in, batches out, one definition.

A view takes one point, or rows under any leading axes. A seed is an integer or a JAX key.
"""

import importlib.util
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dsbbench.core.batches import NumpyArrays, Pointwise, as_rows, in_blocks
from dsbbench.core.errors import InputError, MethodFailure
from dsbbench.core.randomness import as_key


def _arrays(library: str) -> NumpyArrays:
    if library == "numpy":
        return NumpyArrays()
    if importlib.util.find_spec("torch") is None:
        raise InputError('this needs torch: pip install "dsbbench[torch]"')
    from dsbbench.core.torch_arrays import TorchArrays

    return TorchArrays()


class LawView:
    """The initial law or prior. Using it is free."""

    def __init__(self, arrays: NumpyArrays, law: Any) -> None:
        self._arrays, self._law = arrays, law

    @property
    def location(self) -> Any:
        return self._arrays.joined([jnp.asarray(self._law.location, float)])

    @property
    def scale(self) -> Any:
        return self._arrays.joined([jnp.asarray(self._law.scale, float)])

    def sample(self, seed: Any, n: int) -> Any:
        return in_blocks(self._arrays, partial(_law_draws, self._law, as_key(seed)), n)[0]

    def log_prob(self, z: Any) -> Any:
        return Pointwise(self._arrays, self._law.log_prob, self._law.dim)(z)

    def from_unit_cube(self, u: Any) -> Any:
        """Points that follow this law if those of ``u`` are uniform."""
        if self._law.from_unit_cube is None:
            raise MethodFailure("this target's initial law has no transform from the unit cube")
        rows, leading = as_rows(self._arrays, u, self._law.dim)
        program = partial(_from_unit_cube, self._law.from_unit_cube)
        (z,) = in_blocks(self._arrays, lambda _, __, block: program(block), len(rows), [rows])
        return z.reshape(*leading, self._law.dim)


class _ProblemView:
    def __init__(self, library: str, problem: Any) -> None:
        arrays = _arrays(library)
        self.dim = problem.dim
        self.device, self.dtype = arrays.device, arrays.dtype
        self.initial = LawView(arrays, problem.initial)
        self._arrays = arrays
        # A problem that is on the host already counts itself.
        self._pay = not problem.counted


class DensityView(_ProblemView):
    """A density problem. Each row of each call is one evaluation."""

    def __init__(self, library: str, problem: Any) -> None:
        super().__init__(library, problem)
        self._density = Pointwise(self._arrays, problem.log_density, problem.dim, self._pay)

    def log_density(self, z: Any) -> Any:
        """log γ. In torch, ``backward`` costs nothing more; a second derivative costs one more."""
        return self._density(z)

    def log_likelihood(self, z: Any) -> Any:
        """log γ less the initial law's log density: the likelihood, where that law is the prior."""
        return self._density(z) - self.initial.log_prob(z)

    def value_and_grad(self, z: Any) -> tuple[Any, Any]:
        """log γ and its gradient, outside autograd. The gradient is 0 where log γ is −inf."""
        return self._density.value_and_grad(z)


class SimulatorView(_ProblemView):
    """A simulator problem. Each row is one simulation, with noise of its own and no gradient."""

    def __init__(self, library: str, problem: Any) -> None:
        super().__init__(library, problem)
        self.data_dim, self.exchangeable_rows = problem.data_dim, problem.exchangeable_rows
        self._problem = problem

    @property
    def observation(self) -> Any:
        y = self._problem.observation
        return None if y is None else self._arrays.joined([y])

    def simulate(self, seed: Any, z: Any) -> Any:
        rows, leading = as_rows(self._arrays, z, self.dim)
        program = partial(_simulations, self._problem.simulate, True, as_key(seed))
        (y,) = in_blocks(self._arrays, program, len(rows), [rows], self._pay)
        return y.reshape(*leading, self.data_dim)

    def simulate_joint(self, seed: Any, n: int) -> tuple[Any, Any]:
        program = partial(_joint_draws, self._problem.simulate_joint, as_key(seed))
        z, y = in_blocks(self._arrays, program, n, pay=self._pay)
        return z, y


class TargetView:
    """A target outside any cell, on the parameters' own scale. In torch, autograd works."""

    def __init__(self, library: str, target: Any) -> None:
        self.dim = target.dim
        self._arrays, self._target = _arrays(library), target

    def log_density(self, x: Any, observation: int | None = None) -> Any:
        return self._density(observation)(x)

    def value_and_grad(self, x: Any, observation: int | None = None) -> tuple[Any, Any]:
        return self._density(observation).value_and_grad(x)

    def simulate(self, seed: Any, x: Any) -> Any:
        """What ``target.simulate`` gives for this seed. Its gradient holds the noise fixed."""
        if not hasattr(self._target, "simulate"):
            raise InputError(f"{self._target.name} has no simulator to run at a given x")
        rows, leading = as_rows(self._arrays, x, self.dim)
        settings = (self._target.simulate, leading != (), as_key(seed))

        def run(program: Any, *inputs: Any) -> Any:
            return in_blocks(self._arrays, partial(program, *settings), len(rows), inputs)[0]

        y = self._arrays.with_pullback(rows, partial(run, _simulations), partial(run, _pullbacks))
        return y.reshape(*leading, self._target.data_dim)

    def _density(self, observation: int | None) -> Pointwise:
        target = self._target
        if "density" not in target.tracks:
            raise InputError(f"{target.name} has no likelihood, so it has no density")
        function = _OwnDensity(target, target.check_observation(observation))
        return Pointwise(self._arrays, function, self.dim)


@dataclass(frozen=True)
class _OwnDensity:
    """Equal for the same target and observation, so that compilations are reused."""

    target: Any
    observation: int | None

    def __call__(self, x: Array) -> Array:
        if self.observation is None:
            return self.target.log_density(x)
        return self.target.log_density(x, self.observation)


def _row_keys(key: Array, start: Array, size: int) -> Array:
    return jax.vmap(partial(jax.random.fold_in, key))(start + jnp.arange(size))


@partial(jax.jit, static_argnums=(0, 3))
def _law_draws(law: Any, key: Array, start: Array, size: int) -> tuple[Array]:
    return (law.sample(jax.random.fold_in(key, start), size),)


@partial(jax.jit, static_argnums=0)
def _from_unit_cube(transform: Any, rows: Array) -> tuple[Array]:
    # Rounding can put a rank on a face of the cube, which maps to infinity.
    least = jnp.finfo(rows.dtype).eps
    return (jax.vmap(transform)(rows.clip(least, 1 - least)),)


@partial(jax.jit, static_argnums=(0, 3))
def _joint_draws(draw: Any, key: Array, start: Array, size: int) -> tuple[Array, Array]:
    return jax.vmap(draw)(_row_keys(key, start, size))


@partial(jax.jit, static_argnums=(0, 1, 4))
def _simulations(
    simulate: Any, batch: bool, key: Array, start: Array, size: int, rows: Array
) -> tuple[Array]:
    return (jax.vmap(simulate)(_row_keys(key, start, size) if batch else key[None], rows),)


@partial(jax.jit, static_argnums=(0, 1, 4))
def _pullbacks(
    simulate: Any, batch: bool, key: Array, start: Array, size: int, rows: Array, slopes: Array
) -> tuple[Array]:
    return jax.vjp(partial(_simulations, simulate, batch, key, start, size), rows)[1]((slopes,))
