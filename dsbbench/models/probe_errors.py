"""One message for a user's function that fails in every way in which it was tried."""

from typing import Any

import jax
import numpy as np

from dsbbench.core.errors import InputError, one_line
from dsbbench.models.layouts import FIXED_LENGTH

_CANNOT_TRACE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UsesJax(Exception):
    """The function runs JAX operations, so it must not run on the host."""


class HiddenNoise(Exception):
    """Tracing would freeze one draw of the function's noise."""


class FrozenNoise(Exception):
    """The simulator draws noise, but the same in every run."""


def refuse_extras(result: Any, batched: bool = False) -> None:
    """A density may return (value, blob), as for emcee, or a value with its gradient."""
    several = isinstance(result, tuple | list | dict) and len(result) > 1
    if several and not (batched and isinstance(result, list)):
        raise InputError(
            f"the log density must be one number per point, but it returns {len(result)} things; "
            "return the value alone, as in lambda x: f(x)[0], or give gradient=True to from_numpy "
            "for a value and its gradient"
        )


def explained(label: str, attempts: list[list[Exception]]) -> InputError:
    """One error for the attempts in each form of call, of which JAX's came first if it had one."""
    errors = max(attempts, key=lambda errors: max(map(_reached, errors)))
    first, uses_jax = errors[0], any(isinstance(each, UsesJax) for each in errors)
    if uses_jax and isinstance(first, HiddenNoise):
        return InputError(
            f"{label} mixes JAX with noise that does not come from its key, which compiling would "
            "freeze; draw from the key with jax.random, or use no JAX in it"
        )
    if uses_jax and label.endswith("simulate") and _has_a_traced_length(first):
        return InputError(
            f"{label} makes an array whose length varies{_where(first)}; {FIXED_LENGTH}"
        )
    if uses_jax and isinstance(first, _CANNOT_TRACE):
        return InputError(
            f"{label} uses JAX but cannot be traced{_where(first)}: "
            f"{str(first).splitlines()[0].rstrip('.')}; use jnp.where in place of `if` and no "
            "NumPy calls on x, or use no JAX in it"
        )
    real = [each for each in errors if not isinstance(each, UsesJax | HiddenNoise)]
    if not real:
        return InputError(f"{label} uses JAX, so give it to dsbbench.DensityTarget instead")
    error = real[0] if uses_jax else likeliest(real)
    found = InputError(f"{label} fails{_where(error)}: {one_line(error)}")
    found.__cause__ = error
    return found


def likeliest(errors: list[Exception]) -> Exception:
    """The error of the attempt that got furthest, since the others had the wrong kind of input."""

    def progress(error: Exception) -> tuple[float, bool, bool]:
        wrong_kind = isinstance(error, TypeError | AttributeError)
        return _reached(error), not wrong_kind, not isinstance(error, _CANNOT_TRACE)

    return max(errors, key=progress)


def _reached(error: Exception) -> float:
    frames = _users_frames(error)
    returned = np.inf if isinstance(error, InputError) else 0
    return frames[0].tb_lasti if frames else returned


def _has_a_traced_length(error: Exception) -> bool:
    masks = isinstance(error, jax.errors.NonConcreteBooleanIndexError)
    return masks or "Shapes must be 1D sequences of concrete values" in str(error)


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
