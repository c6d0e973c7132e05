"""NumPy and torch models as JAX functions, which call back to the host and are counted there.

A batch under ``vmap`` is one callback. Nothing here may run a JAX operation inside a callback: on
one core, that can wait for ever on the thread that it occupies.
"""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.budget import observe_calls
from dsbbench.core.errors import InputError, MethodFailure
from dsbbench.core.tensors import as_array, globals_kept, seed_globals
from dsbbench.models.call_forms import on_simplexes
from dsbbench.models.layouts import FIXED_LENGTH, Layout, VaryingLength
from dsbbench.models.probe_errors import refuse_extras

Source = Literal["generator", "key data", "integer", "torch generator"]
Simplexes = tuple[np.ndarray, ...]
Evaluation = tuple[np.ndarray, np.ndarray | None]

# XLA may run two callbacks at once, and neither users' code nor global generators expect that.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Tensors:
    """The kind of tensor that a torch function takes. The dtype goes by its name."""

    dtype: str
    device: str = "cpu"

    def of(self, values: np.ndarray) -> Any:
        import torch

        return torch.tensor(values, dtype=getattr(torch, self.dtype), device=self.device)


@dataclass(frozen=True)
class NumpyDensity:
    """A NumPy function. A ``gradient`` of True means that it returns (value, gradient)."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | bool | None = None
    batched: bool = False

    @property
    def differentiable(self) -> bool:
        return bool(self.gradient)

    def at(self, x: np.ndarray, data: list[np.ndarray], with_gradient: bool) -> tuple[Any, Any]:
        # A copy each, since either function may work in place.
        value = self.function(x.copy(), *data)
        if self.gradient is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise InputError("with gradient=True it must return (value, gradient) and no more")
            return value[0], value[1]
        if with_gradient and callable(self.gradient):
            return value, self.gradient(x.copy(), *data)
        return value, None


@dataclass(frozen=True)
class TorchDensity:
    """A torch function, with its gradient from autograd."""

    function: Callable[..., Any]
    tensors: Tensors
    differentiable: bool = True
    batched: bool = False

    def at(self, x: np.ndarray, data: list[np.ndarray], with_gradient: bool) -> tuple[Any, Any]:
        import torch

        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            point = self.tensors.of(x).requires_grad_(with_gradient)
            value = self.function(point, *map(self.tensors.of, data))
            if not (with_gradient and getattr(value, "requires_grad", False)):
                return value, None
            return value, torch.autograd.grad(value.sum(), point, allow_unused=True)[0]


Density = NumpyDensity | TorchDensity


def evaluate(
    density: Density, rows: np.ndarray, data: list[np.ndarray], with_gradient: bool
) -> Evaluation:
    """The value at each row and, if asked and any is to be had, the gradient."""
    values, gradients, found = np.empty(len(rows)), np.zeros(rows.shape), False
    # Samplers propose wild points, at which an overflow is an answer and not news.
    with np.errstate(all="ignore"):
        for place in [slice(None)] if density.batched else range(len(rows)):
            value, gradient = density.at(rows[place], [each[place] for each in data], with_gradient)
            refuse_extras(value, density.batched)
            values[place] = _shaped(value, values[place].shape, "the log density", rows[place])
            if with_gradient and gradient is not None:
                gradients[place] = _shaped(gradient, rows[place].shape, "the gradient", rows[place])
                found = True
    return values, gradients if found else None


def _shaped(result: Any, shape: tuple[int, ...], what: str, x: np.ndarray) -> np.ndarray:
    if result is None:
        raise InputError(f"{what} is None; does the function end in `return`?")
    array = as_array(result)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        wanted = f"have shape {shape}" if shape else "be one number per point"
        raise InputError(f"{what} at x of shape {x.shape} must {wanted}, not shape {array.shape}")
    return array.reshape(shape)


class HostDensity:
    """``(x, *data) -> log density`` at one point. A value with its gradient is one evaluation.

    Args:
        stand_in: a point that the function accepts. It gets this in place of one that is not
            finite, at which many raise, so that every counted call is a real one.

    Attributes:
        nan_slopes: the coordinates whose gradient was NaN at every trial point with a finite value.
    """

    nan_slopes: tuple[int, ...] = ()

    def __init__(self, density: Density, stand_in: np.ndarray, simplexes: Simplexes) -> None:
        self.density = density
        self.stand_in = stand_in
        self.simplexes = simplexes

    def try_gradient(self, rows: np.ndarray, data: list[np.ndarray]) -> None:
        """For use as the target is built: later, only methods call the model."""
        values, gradients = evaluate(self.density, rows, data, True)
        if gradients is not None and (finite := np.isfinite(values)).any():
            broken = np.flatnonzero(np.isnan(gradients[finite]).all(axis=0))
            if len(broken):
                self.nan_slopes = tuple(broken.tolist())

    def __call__(self, x: Array, *data: Array) -> Array:
        return _host_value(self, x, data)

    def values(self, x: Any, *data: Any) -> np.ndarray:
        return self._on_host(x, data, False)[0]

    def values_and_gradients(self, x: Any, *data: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._on_host(x, data, True)

    def _on_host(self, x: Any, data: Any, with_gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        rows, usable = _usable_rows(x, self.stand_in, self.simplexes)
        values, gradients = np.zeros(len(rows)), None
        if len(rows):
            data = [as_array(each).reshape(len(rows), -1) for each in data]
            with _ONE_AT_A_TIME:
                observe_calls(len(rows))
                values, gradients = evaluate(self.density, rows, data, with_gradient)
        values = np.where(usable, values, -np.inf)
        gradients = np.where(np.isfinite(values)[:, None], 0 if gradients is None else gradients, 0)
        gradients = np.broadcast_to(gradients, rows.shape)
        return _cast(values.reshape(x.shape[:-1]), x), _cast(gradients.reshape(x.shape), x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _host_value(host: HostDensity, x: Array, data: tuple[Array, ...]) -> Array:
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(host.values, shape, x, *data, vmap_method="broadcast_all")


@_host_value.defjvp
def _host_slope(host: HostDensity, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not host.density.differentiable:
        raise InputError('the target has no gradient; the method must declare needs "gradient"')
    x, data = primals
    shapes = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
    value, gradient = jax.pure_callback(
        host.values_and_gradients, shapes, x, *data, vmap_method="broadcast_all"
    )
    return value, jnp.sum(gradient * tangents[0])


@dataclass(frozen=True)
class Simulator:
    """A NumPy or torch function ``(source of randomness, x) -> y``, and the forms that it takes."""

    function: Callable[[Any, Any], Any]
    source: Source
    tensors: Tensors | None = None

    def at(self, words: np.ndarray, x: np.ndarray) -> Any:
        """One run, whose noise follows from a key's words whichever generator it draws on."""
        seed = int(words[0]) << 32 | int(words[-1])
        seed_globals(seed)
        point = x.copy() if self.tensors is None else self.tensors.of(x)
        with np.errstate(all="ignore"):
            return self.function(self._randomness(words), point)

    def _randomness(self, words: np.ndarray) -> Any:
        if self.source == "key data":
            return words.copy()
        generator = np.random.default_rng(words)
        if self.source == "generator":
            return generator
        seed = int(generator.integers(2**32))
        if self.source == "integer":
            return seed
        import torch

        return torch.Generator().manual_seed(seed)


class HostSimulator:
    """``(key, x) -> y`` for one x. A run that returns None or a lone NaN has failed."""

    def __init__(
        self, simulator: Simulator, layout: Layout, stand_in: np.ndarray, simplexes: Simplexes
    ) -> None:
        self.simulator = simulator
        self.layout = layout
        self.data_dim = layout.size
        self.stand_in = stand_in
        self.simplexes = simplexes

    def __call__(self, key: Array, x: Array) -> Array:
        shape = jax.ShapeDtypeStruct((self.data_dim,), x.dtype)
        words = jax.random.key_data(key)
        return jax.pure_callback(self._on_host, shape, words, x, vmap_method="broadcast_all")

    def _on_host(self, words: Any, x: Any) -> np.ndarray:
        rows, usable = _usable_rows(x, self.stand_in, self.simplexes)
        keys = np.asarray(words).reshape(len(rows), words.shape[-1])
        data = np.empty((len(rows), self.data_dim))
        with _ONE_AT_A_TIME, globals_kept():
            observe_calls(len(rows))
            for i, (key, row) in enumerate(zip(keys, rows, strict=True)):
                y = self.simulator.at(key, row)
                try:
                    data[i] = self.layout.flat(y)
                except VaryingLength as error:
                    raise InputError(
                        f"the simulator varies in length at x = {row.tolist()}: {error}; "
                        f"{FIXED_LENGTH}"
                    ) from None
        data[~usable] = np.nan
        return _cast(data.reshape(*x.shape[:-1], self.data_dim), x)


def _usable_rows(
    x: Any, stand_in: np.ndarray, simplexes: Simplexes
) -> tuple[np.ndarray, np.ndarray]:
    rows = as_array(x).reshape(-1, x.shape[-1])
    usable = np.isfinite(rows).all(axis=1)
    rows[~usable] = stand_in
    return on_simplexes(rows, simplexes), usable


def _cast(values: np.ndarray, like: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(like.dtype)


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs a traceback for whatever a callback raises, even the end of a budget."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError | MethodFailure))


logging.getLogger("jax._src.callback").addFilter(_is_news)
