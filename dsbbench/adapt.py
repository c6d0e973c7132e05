"""Finding out whether a user's function is JAX, NumPy or torch, by trying it as each.

This happens once, as the target is built, so every later call is one that a method asked for.
"""

import hashlib
import pickle
import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from dsbbench.errors import InputError, one_line
from dsbbench.host import (
    Density,
    HostDensity,
    HostSimulator,
    NumpyDensity,
    Simulator,
    Source,
    Tensors,
    TorchDensity,
    evaluate,
    is_failure,
)
from dsbbench.randomness import numpy_rng
from dsbbench.tensors import as_array, globals_kept, is_tensor, loaded_torch, seed_globals

Examples = Callable[[int], np.ndarray]

_CANNOT_TRACE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_MOST_FAILED_RUNS = 32
_LARGEST_SEED_ARRAY = 4


@dataclass(frozen=True)
class HostOnly:
    """A density that is known to need the host, with the ways to call it that are worth a try."""

    candidates: Sequence[Density]


@dataclass(frozen=True)
class Adapted:
    """A function that JAX can trace, in place of the user's."""

    function: Callable[..., Any]
    on_host: bool = False
    differentiable: bool = True


class _UsesJax(Exception):
    """The function runs JAX operations, so it must not run on the host."""


class _HiddenNoise(Exception):
    """Tracing would freeze one draw of the function's noise."""


def adapt_density(
    label: str, function: Any, dim: int, examples: Examples, *data: np.ndarray
) -> Adapted:
    """``function(x, *data)``. ``examples(n)`` gives n points at which it should work."""
    errors: list[Exception] = []
    if isinstance(function, HostOnly):
        candidates = function.candidates
    elif _is_built_in(label, function):
        return Adapted(function)
    else:
        shapes = [_vector(dim), *(_vector(each.size) for each in data)]
        try:
            _trace(lambda *values: one_number(function(*values)), shapes, repeats=1)
            return Adapted(function, differentiable=has_gradient(function, shapes))
        except Exception as error:
            errors.append(error)
        candidates = [NumpyDensity(function), *(TorchDensity(function, t) for t in tensor_kinds())]
    # A batch as long as a point would hide a function that confuses the two axes.
    rows = examples(2 if dim == 3 else 3)
    tiled = [np.tile(each, (len(rows), 1)) for each in data]
    for candidate in candidates:
        try:
            density = _tried_density(candidate, rows, tiled)
            return Adapted(HostDensity(density, rows[0]), True, density.differentiable)
        except Exception as error:
            errors.append(error)
    raise _explained(label, errors)


def adapt_simulator(label: str, function: Any, dim: int, examples: Examples) -> Adapted:
    """``function(key, x)``. On the host, its first argument is the first kind that it accepts."""
    if _is_built_in(label, function):
        return Adapted(function)
    errors: list[Exception] = []
    try:
        before, shapes = _global_states(), [jax.random.key(0), _vector(dim)]
        traced = _trace(lambda key, x: jnp.asarray(function(key, x), float), shapes, repeats=1)
        if _global_states() != before:
            raise _HiddenNoise
        if not any(traced.invars[0] is var for step in traced.eqns for var in step.invars):
            # It ignores its key, and discrete noise may well repeat itself once or twice.
            _trace(lambda key, x: jnp.asarray(function(key, x), float), shapes, repeats=12)
        return Adapted(function)
    except Exception as error:
        errors.append(error)
    rows = examples(_MOST_FAILED_RUNS)
    sources = [each for each in get_args(Source) if loaded_torch() or each != "torch generator"]
    for tensors in [None, *tensor_kinds()]:
        for source in sources:
            simulator = Simulator(function, source, tensors)
            try:
                with globals_kept():
                    size = _tried_simulator(simulator, rows)
                return Adapted(HostSimulator(simulator, size, rows[0]), True, False)
            except Exception as error:
                errors.append(error)
    raise _explained(label, errors)


def adapt_sampler(label: str, function: Any) -> Callable[[Array, int], Any]:
    """``function(key, n)`` for exact draws. It may take a NumPy generator, or use global ones."""
    return function if _is_built_in(label, function) else partial(_sample, function)


def _sample(function: Any, key: Array, n: int) -> Any:
    if isinstance(key, jax.core.Tracer):
        return function(key, n)
    generator = numpy_rng(key)
    with globals_kept():
        seed_globals(int(generator.integers(2**63)))
        try:
            rows = function(key, n)
        except (AttributeError, TypeError) as with_key:
            try:
                rows = function(generator, n)
            except Exception as with_generator:
                raise _likeliest([with_key, with_generator]) from None
    return as_array(rows) if is_tensor(rows) else rows


def one_number(result: Any) -> Array:
    """A log density's result as a scalar."""
    if result is None:
        raise InputError("the log density is None; does the function end in `return`?")
    value = jnp.asarray(result)
    if value.size != 1:
        raise InputError(f"the log density must be one number per point, not shape {value.shape}")
    return value.reshape(())


def tensor_kinds(device: str = "cpu") -> list[Tensors]:
    """JAX's precision, then the other one: a model's own tensors may admit only that."""
    names = ("float64", "float32") if jax.config.read("jax_enable_x64") else ("float32", "float64")
    return [Tensors(name, device) for name in names] if loaded_torch() else []


def _is_built_in(label: str, function: Any) -> bool:
    if not callable(function):
        raise InputError(f"{label} must be a function, not {type(function).__name__}")
    while isinstance(function, partial):
        function = function.func
    return (getattr(function, "__module__", None) or "").startswith("dsbbench.")


def _vector(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), jnp.result_type(float))


def _trace(function: Callable[..., Any], shapes: list[Any], repeats: int) -> Any:
    """The function's jaxpr, provided that tracing it again bakes in the same numbers."""
    digests = set()
    for _ in range(1 + repeats):
        # A new wrapper each time, or JAX would answer from its cache.
        traced = jax.make_jaxpr(lambda *values: function(*values))(*shapes)
        digest = hashlib.sha256()
        for constant in (*traced.consts, *_literals(traced.jaxpr)):
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            if not (is_key or isinstance(constant, jax.core.Tracer)):
                digest.update(np.asarray(constant).tobytes())
        digests.add(digest.digest())
        if len(digests) > 1:
            raise _HiddenNoise
    return traced.jaxpr


def _literals(jaxpr: Any) -> Iterator[Any]:
    variables = [*jaxpr.outvars, *(var for step in jaxpr.eqns for var in step.invars)]
    yield from (var.val for var in variables if isinstance(var, Literal))
    for step in jaxpr.eqns:
        for inner in jaxprs_in_params(step.params):
            yield from _literals(inner)


def _global_states() -> bytes:
    torch = loaded_torch()
    states = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    return pickle.dumps([*states, torch and torch.get_rng_state().numpy().tobytes()])


def has_gradient(function: Any, shapes: list[Any]) -> bool:
    """Whether JAX can differentiate a scalar function in reverse mode."""
    try:
        jax.eval_shape(jax.grad(lambda *values: one_number(function(*values)) * 1.0), *shapes)
    except (ValueError, NotImplementedError):
        # Such as a while loop, or a callback of the user's own.
        return False
    return True


def _jax_steps(call: Callable[[], Any]) -> tuple[list[Any], Any]:
    """Run ``call`` with JAX recording, not computing: its steps, and its result or its error."""
    outcome = []

    def recorded() -> None:
        try:
            outcome.append(call())
        except Exception as error:
            outcome.append(error)

    # Most attempts pass the wrong kind of input, and what they warn of is no concern of the user's.
    with warnings.catch_warnings(action="ignore"):
        return jax.make_jaxpr(recorded)().eqns, outcome[0]


def _tried_density(density: Density, rows: np.ndarray, data: list[np.ndarray]) -> Density:
    steps, outcome = _jax_steps(lambda: evaluate(density, rows, data, density.differentiable))
    if steps:
        raise _UsesJax
    if isinstance(density, TorchDensity) and density.differentiable:
        failed = isinstance(outcome, Exception)
        # torch's words for a tensor that leaves autograd, as it does for NumPy.
        if "requires grad" in str(outcome) if failed else outcome[1] is None:
            return _tried_density(replace(density, differentiable=False), rows, data)
    if isinstance(outcome, Exception):
        raise outcome
    return density


def _tried_simulator(simulator: Simulator, rows: np.ndarray) -> int:
    """How many numbers it returns."""
    for i, row in enumerate(rows):
        run = partial(simulator.at, np.array([i, i + 1], np.uint32), row)
        steps, outcome = _jax_steps(run)
        if steps and simulator.source == "key data" and _only_makes_a_seed(steps):
            outcome = run()
        elif steps:
            raise _UsesJax
        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, jax.Array):
            raise _UsesJax
        if not is_failure(y := as_array(outcome)):
            return y.size
    raise InputError(f"it returned None or NaN at each of {len(rows)} draws of the prior")


def _only_makes_a_seed(steps: list[Any]) -> bool:
    """XLA runs operations on so few numbers in the calling thread, so a callback may use them."""
    sizes = [var.aval.size for step in steps for var in step.outvars]
    return steps[0].primitive.name == "random_wrap" and max(sizes) <= _LARGEST_SEED_ARRAY


def _explained(label: str, errors: list[Exception]) -> InputError:
    """One error for all the attempts, of which the first was JAX's if it had one."""
    first, uses_jax = errors[0], any(isinstance(each, _UsesJax) for each in errors)
    if uses_jax and isinstance(first, _HiddenNoise):
        return InputError(
            f"{label} mixes JAX with noise that does not come from its key, which compiling would "
            "freeze; draw from the key with jax.random, or use no JAX in it"
        )
    if uses_jax and isinstance(first, _CANNOT_TRACE):
        return InputError(
            f"{label} uses JAX but cannot be traced{_where(first)}: "
            f"{str(first).splitlines()[0].rstrip('.')}; use jnp.where in place of `if` and no "
            "NumPy calls on x, or use no JAX in it"
        )
    real = [each for each in errors if not isinstance(each, _UsesJax | _HiddenNoise)]
    if not real:
        return InputError(f"{label} uses JAX, so give it to dsbbench.DensityTarget instead")
    error = real[0] if uses_jax else _likeliest(real)
    explained = InputError(f"{label} fails{_where(error)}: {one_line(error)}")
    explained.__cause__ = error
    return explained


def _likeliest(errors: list[Exception]) -> Exception:
    """The error of the attempt that got furthest, since the others had the wrong kind of input."""

    def progress(error: Exception) -> tuple[float, bool, bool]:
        frames = _users_frames(error)
        returned = np.inf if isinstance(error, InputError) else 0
        reached = frames[0].tb_lasti if frames else returned
        wrong_kind = isinstance(error, TypeError | AttributeError)
        return reached, not wrong_kind, not isinstance(error, _CANNOT_TRACE)

    return max(errors, key=progress)


def _users_frames(error: BaseException) -> list[Any]:
    frames, link = [], error.__traceback__
    while link is not None:
        package = link.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("dsbbench", "jax", "numpy", "torch", "contextlib"):
            frames.append(link)
        link = link.tb_next
    return frames


def _where(error: BaseException) -> str:
    frames = _users_frames(error)
    return f" at line {frames[0].tb_lineno}" if frames else ""
