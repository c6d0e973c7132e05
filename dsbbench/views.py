"""Problems and targets for torch and NumPy code: batches in, batches out, one definition.

A view takes one point, or rows under any leading axes. A seed is an integer or a JAX key.
"""

import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.budget import observe_calls
from dsbbench.errors import InputError
from dsbbench.problem import DensityProblem, Law, Problem, SimulatorProblem
from dsbbench.tensors import as_array

# Batches are cut into these sizes, so that few programs serve them all. Padding instead would make
# calls that nobody asked for.
_BLOCKS = (4096, 1024, 256, 64, 16, 4, 1)


def view_of(library: str, problem: Problem) -> "DensityView | SimulatorView":
    """What ``problem.torch`` and ``problem.numpy`` are."""
    if isinstance(problem, DensityProblem):
        return DensityView(_arrays(library), problem)
    return SimulatorView(_arrays(library), problem)


def as_key(seed: Any) -> Array:
    """A JAX key as it is, or the one for an integer."""
    if isinstance(seed, Integral) and 0 <= int(seed) < 2**64:
        words: Any = np.array(divmod(int(seed), 2**32), np.uint32)
        return jax.random.wrap_key_data(words)
    if isinstance(seed, jax.Array | np.ndarray):
        return jnp.asarray(seed)
    raise InputError(f"a seed must be a whole number from 0 or a JAX key, not {seed!r}")


class NumpyArrays:
    """How a view moves arrays between its library and JAX. ``TorchArrays`` is the other kind."""

    device: Any = "cpu"
    dtype: Any = np.float64

    def rows(self, given: Any) -> Any:
        return as_array(given)

    def to_jax(self, block: Any) -> Any:
        return block.astype(jnp.result_type(float))

    def joined(self, blocks: list[Any], like: Any = None) -> Any:
        return np.concatenate([as_array(each) for each in blocks])

    def with_gradient(self, function: "Pointwise", rows: Any) -> Any:
        return function.values(rows)

    def with_pullback(self, rows: Any, forward: Any, backward: Any) -> Any:
        return forward(rows)


def _arrays(library: str) -> NumpyArrays:
    if library == "numpy":
        return NumpyArrays()
    if importlib.util.find_spec("torch") is None:
        raise InputError('this needs torch: pip install "dsbbench[torch]"')
    from dsbbench.torch_arrays import TorchArrays

    return TorchArrays()


@dataclass(frozen=True)
class Pointwise:
    """A scalar JAX function of one point, applied to rows. With ``pay``, each is counted."""

    arrays: NumpyArrays
    function: Callable[[Array], Array]
    dim: int
    pay: bool = False

    def __call__(self, given: Any) -> Any:
        rows, leading = _as_rows(self.arrays, given, self.dim)
        return self.arrays.with_gradient(self, rows).reshape(leading)

    def value_and_grad(self, given: Any) -> tuple[Any, Any]:
        rows, leading = _as_rows(self.arrays, given, self.dim)
        values, gradients = self.values_and_gradients(rows)
        return values.reshape(leading), gradients.reshape(*leading, self.dim)

    def values(self, rows: Any) -> Any:
        return self._map(_values, rows)[0]

    def values_and_gradients(self, rows: Any) -> list[Any]:
        return self._map(_values_and_gradients, rows)

    def curvatures(self, rows: Any, directions: Any) -> Any:
        """Each row's Hessian times its direction."""
        return self._map(_curvatures, rows, directions)[0]

    def _map(self, program: Any, *inputs: Any) -> list[Any]:
        def on_block(_: int, __: int, *blocks: Array) -> Any:
            return program(self.function, *blocks)

        return _in_blocks(self.arrays, on_block, len(inputs[0]), inputs, self.pay)


class LawView:
    """The initial law or prior. Using it is free."""

    def __init__(self, arrays: NumpyArrays, law: Law) -> None:
        self._arrays, self._law = arrays, law

    @property
    def location(self) -> Any:
        return self._arrays.joined([jnp.asarray(self._law.location, float)])

    @property
    def scale(self) -> Any:
        return self._arrays.joined([jnp.asarray(self._law.scale, float)])

    def sample(self, seed: Any, n: int) -> Any:
        return _in_blocks(self._arrays, partial(_law_draws, self._law, as_key(seed)), n)[0]

    def log_prob(self, z: Any) -> Any:
        return Pointwise(self._arrays, self._law.log_prob, self._law.dim)(z)


class _ProblemView:
    def __init__(self, arrays: NumpyArrays, problem: Problem) -> None:
        self.dim = problem.dim
        self.device, self.dtype = arrays.device, arrays.dtype
        self.initial = LawView(arrays, problem.initial)
        self._arrays = arrays
        # A problem that is on the host already counts itself.
        self._pay = not problem.counted


class DensityView(_ProblemView):
    """A density problem. Each row of each call is one evaluation."""

    def __init__(self, arrays: NumpyArrays, problem: DensityProblem) -> None:
        super().__init__(arrays, problem)
        self._density = Pointwise(arrays, problem.log_density, problem.dim, self._pay)

    def log_density(self, z: Any) -> Any:
        """log γ. In torch, ``backward`` costs nothing more; a second derivative costs one more."""
        return self._density(z)

    def value_and_grad(self, z: Any) -> tuple[Any, Any]:
        """log γ and its gradient, outside autograd. The gradient is 0 where log γ is −inf."""
        return self._density.value_and_grad(z)


class SimulatorView(_ProblemView):
    """A simulator problem. Each row is one simulation, with noise of its own and no gradient."""

    def __init__(self, arrays: NumpyArrays, problem: SimulatorProblem) -> None:
        super().__init__(arrays, problem)
        self.data_dim = problem.data_dim
        self._problem = problem

    @property
    def observation(self) -> Any:
        y = self._problem.observation
        return None if y is None else self._arrays.joined([y])

    def simulate(self, seed: Any, z: Any) -> Any:
        rows, leading = _as_rows(self._arrays, z, self.dim)
        program = partial(_simulations, self._problem.simulate, True, as_key(seed))
        (y,) = _in_blocks(self._arrays, program, len(rows), [rows], self._pay)
        return y.reshape(*leading, self.data_dim)

    def simulate_joint(self, seed: Any, n: int) -> tuple[Any, Any]:
        program = partial(_joint_draws, self._problem.simulate_joint, as_key(seed))
        z, y = _in_blocks(self._arrays, program, n, pay=self._pay)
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
        rows, leading = _as_rows(self._arrays, x, self.dim)
        settings = (self._target.simulate, leading != (), as_key(seed))

        def run(program: Any, *inputs: Any) -> Any:
            return _in_blocks(self._arrays, partial(program, *settings), len(rows), inputs)[0]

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


def _as_rows(arrays: NumpyArrays, given: Any, dim: int) -> tuple[Any, tuple[int, ...]]:
    points = arrays.rows(given)
    shape = tuple(points.shape)
    if shape[-1:] != (dim,):
        raise InputError(f"each point must have {dim} coordinates, but the shape is {shape}")
    return points.reshape(-1, dim), shape[:-1]


def _in_blocks(
    arrays: NumpyArrays, program: Any, n: int, inputs: Any = (), pay: bool = False
) -> list[Any]:
    """The outputs of ``program(start, size, *blocks)`` over n rows, joined."""
    if not isinstance(n, Integral) or n < 0:
        raise InputError(f"the number of rows must be a whole number from 0, not {n!r}")
    if pay:
        observe_calls(int(n))
    parts = [
        program(start, size, *(arrays.to_jax(each[start : start + size]) for each in inputs))
        for start, size in _spans(int(n))
    ]
    # JAX may be reading the caller's own memory, so it must finish before the caller goes on.
    jax.block_until_ready(parts)
    like = inputs[0] if inputs else None
    return [arrays.joined(list(blocks), like) for blocks in zip(*parts, strict=True)]


def _spans(n: int) -> Iterator[tuple[int, int]]:
    if n == 0:
        yield 0, 0
    start = 0
    for size in _BLOCKS:
        while n - start >= size:
            yield start, size
            start += size


def _row_keys(key: Array, start: Array, size: int) -> Array:
    return jax.vmap(partial(jax.random.fold_in, key))(start + jnp.arange(size))


@partial(jax.jit, static_argnums=0)
def _values(function: Any, rows: Array) -> tuple[Array]:
    return (jax.vmap(function)(rows),)


@partial(jax.jit, static_argnums=0)
def _values_and_gradients(function: Any, rows: Array) -> tuple[Array, Array]:
    values, gradients = jax.vmap(jax.value_and_grad(function))(rows)
    return values, jnp.where(jnp.isfinite(values)[:, None], gradients, 0)


@partial(jax.jit, static_argnums=0)
def _curvatures(function: Any, rows: Array, directions: Array) -> tuple[Array]:
    (values, _), (_, products) = jax.jvp(
        jax.vmap(jax.value_and_grad(function)), (rows,), (directions,)
    )
    return (jnp.where(jnp.isfinite(values)[:, None], products, 0),)


@partial(jax.jit, static_argnums=(0, 3))
def _law_draws(law: Law, key: Array, start: Array, size: int) -> tuple[Array]:
    return (law.sample(jax.random.fold_in(key, start), size),)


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
