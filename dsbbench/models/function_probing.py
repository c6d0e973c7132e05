"""Finding out whether a user's function is JAX, NumPy or torch, by trying it as each.

This happens once, as the target is built, so every later call is one that a method asked for.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from dsbbench.core.errors import InputError
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.tensors import as_array, globals_kept, is_tensor, loaded_torch, seed_globals
from dsbbench.models.call_forms import Arguments, on_simplexes
from dsbbench.models.host_calls import (
    Density,
    HostDensity,
    HostSimulator,
    NumpyDensity,
    Simulator,
    Source,
    Tensors,
    TorchDensity,
    evaluate,
)
from dsbbench.models.layouts import FIXED_LENGTH, Layout, VaryingLength, is_failure
from dsbbench.models.noise import global_states, ignores_its_key, is_noiseless
from dsbbench.models.probe_errors import (
    FrozenNoise,
    HiddenNoise,
    UsesJax,
    explained,
    likeliest,
    refuse_extras,
)

Examples = Callable[[int], np.ndarray]

_MOST_FAILED_RUNS = 32
_RUNS_COMPARED = 8
_LARGEST_SEED_ARRAY = 4
_VECTORS = Arguments()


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
    layout: Layout | None = None
    noiseless: bool = False


def adapt_density(
    label: str,
    function: Any,
    dim: int,
    examples: Examples,
    *data: np.ndarray,
    arguments: Arguments = _VECTORS,
) -> Adapted:
    """``function(x, *data)``. ``examples(n)`` gives n points at which it should work."""
    if not isinstance(function, HostOnly) and _is_built_in(label, function):
        return Adapted(function)
    attempts: list[list[Exception]] = []
    for form in [function] if isinstance(function, HostOnly) else arguments.densities(function):
        attempts.append(errors := [])
        if isinstance(form, HostOnly):
            candidates = form.candidates
        else:
            shapes = [_vector(dim), *(_vector(each.size) for each in data)]
            try:
                _trace(partial(_density_value, form), shapes, repeats=1)
                return Adapted(form, differentiable=has_gradient(form, shapes))
            except Exception as error:
                errors.append(error)
            candidates = [NumpyDensity(form), *(TorchDensity(form, t) for t in tensor_kinds())]
        # A batch as long as a point would hide a function that confuses the two axes.
        rows = on_simplexes(examples(2 if dim == 3 else 3), arguments.simplexes)
        tiled = [np.tile(each, (len(rows), 1)) for each in data]
        for candidate in candidates:
            try:
                density = _widened(_tried_density(candidate, rows, tiled), rows, tiled)
                host = HostDensity(density, rows[0], arguments.simplexes)
                if density.differentiable:
                    host.try_gradient(rows, tiled)
                return Adapted(host, True, density.differentiable)
            except Exception as error:
                errors.append(error)
    raise explained(label, attempts)


def adapt_simulator(
    label: str, function: Any, dim: int, examples: Examples, arguments: Arguments = _VECTORS
) -> Adapted:
    """``function(key, x)``. On the host, its first argument is the first kind that it accepts."""
    if _is_built_in(label, function):
        return Adapted(function)
    try:
        with globals_kept():
            return _first_form_that_runs(label, function, dim, examples, arguments)
    except FrozenNoise:
        raise InputError(
            f"{label} has the same noise in every run, since it sets a seed or a key of its own; "
            "remove that, and draw from the key or generator that it is given"
        ) from None


def _first_form_that_runs(
    label: str, function: Any, dim: int, examples: Examples, arguments: Arguments
) -> Adapted:
    attempts: list[list[Exception]] = []
    sources = [each for each in get_args(Source) if loaded_torch() or each != "torch generator"]
    for form in arguments.simulators(function, dim):
        attempts.append(errors := [])
        try:
            return _traced_simulator(form, dim)
        except FrozenNoise:
            raise
        except Exception as error:
            errors.append(error)
        rows = on_simplexes(examples(_MOST_FAILED_RUNS), arguments.simplexes)
        for tensors, source in product([None, *tensor_kinds()], sources):
            simulator = Simulator(form, source, tensors)
            try:
                layout = _tried_simulator(simulator, rows)
            except VaryingLength as error:
                raise InputError(f"{label} varies in length: {error}; {FIXED_LENGTH}") from None
            except Exception as error:
                errors.append(error)
            else:
                host = HostSimulator(simulator, layout, rows[0], arguments.simplexes)
                return Adapted(host, True, False, layout, is_noiseless(simulator, layout, rows))
    raise explained(label, attempts)


def _density_value(function: Any, *values: Array) -> Array:
    return one_number(function(*values))


def _traced_simulator(function: Any, dim: int) -> Adapted:
    layouts = []

    def run(key: Array, x: Array) -> Array:
        y = function(key, x)
        layouts.append(Layout.of(y))
        return _flat(layouts[0], y)

    # The user's last call may have left the generators just as the next will leave them.
    seed_globals(0)
    before, shapes = global_states(), [jax.random.key(0), _vector(dim)]
    traced = _trace(run, shapes, repeats=1)
    if global_states() != before:
        raise HiddenNoise
    if noiseless := ignores_its_key(traced):
        # It ignores its key, and discrete noise may well repeat itself once or twice.
        _trace(run, shapes, repeats=12)
    layout = layouts[0]
    flat = function if layout.parts is None else partial(_flat_run, function, layout)
    return Adapted(flat, layout=layout, noiseless=noiseless)


def _flat_run(function: Any, layout: Layout, key: Array, x: Array) -> Array:
    return _flat(layout, function(key, x))


def _flat(layout: Layout, y: Any) -> Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(each, float)) for each in layout.arrays(y)])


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
                raise likeliest([with_key, with_generator]) from None
    return as_array(rows) if is_tensor(rows) else rows


def one_number(result: Any) -> Array:
    """A log density's result as a scalar."""
    if result is None:
        raise InputError("the log density is None; does the function end in `return`?")
    refuse_extras(result)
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
            raise HiddenNoise
    return traced.jaxpr


def _literals(jaxpr: Any) -> Iterator[Any]:
    variables = [*jaxpr.outvars, *(var for step in jaxpr.eqns for var in step.invars)]
    yield from (var.val for var in variables if isinstance(var, Literal))
    for step in jaxpr.eqns:
        for inner in jaxprs_in_params(step.params):
            yield from _literals(inner)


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
        raise UsesJax
    if isinstance(density, TorchDensity) and density.differentiable:
        failed = isinstance(outcome, Exception)
        # torch's words for a tensor that leaves autograd, as it does for NumPy.
        if "requires grad" in str(outcome) if failed else outcome[1] is None:
            return _tried_density(replace(density, differentiable=False), rows, data)
    if isinstance(outcome, Exception):
        raise outcome
    return density


def _widened(density: Density, rows: np.ndarray, data: list[np.ndarray]) -> Density:
    """A torch function that computes in float64 gets its points in float64 too."""
    if not isinstance(density, TorchDensity) or density.tensors.dtype == "float64":
        return density
    torch: Any = loaded_torch()
    place = slice(None) if density.batched else 0
    with contextlib.suppress(Exception):
        value = density.at(rows[place], [each[place] for each in data], False)[0]
        if torch.float64 in (getattr(value, "dtype", None), torch.get_default_dtype()):
            wide = replace(density, tensors=replace(density.tensors, dtype="float64"))
            return _tried_density(wide, rows, data)
    return density


def _tried_simulator(simulator: Simulator, rows: np.ndarray) -> Layout:
    """The form of what it returns, which its first few runs must share."""
    layout, compared = None, 0
    for i, row in enumerate(rows):
        run = partial(simulator.at, np.array([i, i + 1], np.uint32), row)
        steps, outcome = _jax_steps(run)
        if steps and simulator.source == "key data" and _only_makes_a_seed(steps):
            outcome = run()
        elif steps:
            raise UsesJax
        if isinstance(outcome, Exception):
            if layout is not None:
                # The call is of the right form, and a cell will report what it raises.
                break
            raise outcome
        if isinstance(outcome, jax.Array):
            raise UsesJax
        if not is_failure(outcome):
            layout = layout or Layout.of(outcome)
            layout.flat(outcome)
            compared += 1
        if compared == _RUNS_COMPARED:
            break
    if layout is None:
        raise InputError(f"it returned None or NaN at each of {len(rows)} draws of the prior")
    return layout


def _only_makes_a_seed(steps: list[Any]) -> bool:
    """XLA runs operations on so few numbers in the calling thread, so a callback may use them."""
    sizes = [var.aval.size for step in steps for var in step.outvars]
    return steps[0].primitive.name == "random_wrap" and max(sizes) <= _LARGEST_SEED_ARRAY
