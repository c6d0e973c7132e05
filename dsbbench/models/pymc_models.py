"""A PyMC model as a target."""

import importlib.util
import math
import os
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.budget import Track
from dsbbench.core.errors import InputError, one_line
from dsbbench.core.parameter_names import entry_names
from dsbbench.core.precision import computing_in
from dsbbench.core.problem import DensityProblem, Law, Problem
from dsbbench.core.support import Support
from dsbbench.models.law_recipes import for_one_use
from dsbbench.models.target_kinds import DensityTarget

_DRAWS_CHECKED = 1024


def from_pymc(model: Any, *, name: str | None = None) -> DensityTarget:
    """The posterior of a ``pymc.Model``, whose free variables must all be continuous.

    The parameters are named ``variable``, ``variable[0]`` or ``variable[0,1]``, on their own
    scale, and log Z is the model's evidence. It runs in float64, with the data that the model holds
    now. Methods start from the prior if JAX can draw from it, and else from a standard normal law
    about PyMC's initial point.
    """
    if importlib.util.find_spec("pymc") is None:
        raise InputError('this needs PyMC: pip install "dsbbench[pymc]"')
    import pymc

    if not isinstance(model, pymc.Model):
        raise InputError(f"from_pymc needs a pymc.Model, not {type(model).__name__}")
    name = name or model.name or "pymc-model"
    if not model.free_RVs:
        raise InputError(f"{name}: the model has no free variable; make one without observed=")
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise InputError(
                f"{name}: {variable.name!r} is discrete, and the samplers need continuous "
                "variables; sum it out, for instance with pymc.Mixture"
            )
    with computing_in("float64"):
        try:
            # A copy, which a later pymc.set_data leaves alone.
            variables = Variables(cloudpickle.loads(cloudpickle.dumps(model)))
        except Exception as error:
            raise InputError(f"{name}: the model cannot run in JAX: {one_line(error)}") from error
        target = PyMCTarget(name, variables)
    target.widen("PyMC computes in float64")
    return target


class Variables(Support):
    """A model's free variables in a row. The free coordinates are PyMC's own value variables."""

    def __init__(self, model: Any) -> None:
        # Importing PyMC's JAX module turns on float64, and asks XLA for a hundred CPU devices.
        flags = os.environ.get("XLA_FLAGS")
        try:
            with computing_in("float64"):
                import pytensor

                # Folding a constant would otherwise run a C compiler.
                with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
                    self._translate(model)
        finally:
            os.environ.pop("XLA_FLAGS", None)
            os.environ.update({} if flags is None else {"XLA_FLAGS": flags})

    def _translate(self, model: Any) -> None:
        from pytensor.graph.replace import clone_replace

        self._traced_model = model
        variables, start = model.free_RVs, model.initial_point(random_seed=0)
        values = [model.rvs_to_values[each] for each in variables]
        self._free_shapes = [start[each.name].shape for each in values]
        self.start = np.concatenate([start[each.name].ravel() for each in values])
        self.start[~np.isfinite(self.start)] = 0.0
        self._own = _in_jax(values, model.replace_rvs_by_values(variables))
        own = jax.eval_shape(self._own, *(start[each.name] for each in values))
        self._shapes = [each.shape for each in own]
        self.names = tuple(
            name
            for x, y in zip(variables, own, strict=True)
            for name in entry_names(x.name, y.shape)
        )
        self.dim, self.free_dim = len(self.names), len(self.start)
        free = [
            x if (way := model.rvs_to_transforms[x]) is None else way.forward(x, *x.owner.inputs)
            for x in variables
        ]
        given = {each: each.type() for each in variables}
        self._free = _in_jax([*given.values()], clone_replace(free, given))
        self._joint, self._joint_on_own_scale, self._prior, self._prior_on_own_scale = (
            _in_jax(values, [model.logp(part, jacobian=jacobian)])
            for part in (None, variables)
            for jacobian in (True, False)
        )
        self._draw = _prior_sampler(free)

    def __getstate__(self) -> dict[str, Any]:
        return {"_traced_model": self._traced_model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Variables.__init__(self, state["_traced_model"])

    def constrain(self, z: Array) -> Array:
        return _joined(self._own(*_split(z, self._free_shapes)))

    def unconstrain(self, x: Array) -> Array:
        return _joined(self._free(*_split(x, self._shapes)))

    def log_jacobian(self, z: Array) -> Array:
        return self.log_prior(z) - self._at(self._prior_on_own_scale, z)

    def contains(self, x: Array) -> Array:
        return jnp.isfinite(self.log_prior(self.unconstrain(x)))

    def log_joint(self, z: Array) -> Array:
        return self._at(self._joint, z)

    def log_joint_on_own_scale(self, x: Array) -> Array:
        return self._at(self._joint_on_own_scale, self.unconstrain(x))

    def log_prior(self, z: Array) -> Array:
        return self._at(self._prior, z)

    def sample_prior(self, key: Array, n: int) -> Array:
        assert self._draw is not None
        return jax.vmap(self._draw)(jax.random.split(key, n))

    def prior(self) -> Law | None:
        """None if it is improper, or if its draws leave its density, as under ``ordered``."""

        def heights(key: Array) -> Array:
            return jax.vmap(self.log_prior)(self.sample_prior(key, _DRAWS_CHECKED))

        if self._draw is None:
            return None
        try:
            sound = np.isfinite(for_one_use(heights)(jax.random.key(0))).all()
        except Exception:
            return None
        return Law(self.free_dim, self.sample_prior, self.log_prior) if sound else None

    def _at(self, function: Callable[..., Any], z: Array) -> Array:
        # GPUs otherwise round the factors of a float32 product to 10 bits.
        with jax.default_matmul_precision("highest"):
            (value,) = function(*_split(z, self._free_shapes))
        return jnp.where(jnp.isnan(value), -jnp.inf, value).astype(z.dtype)


class PyMCTarget(DensityTarget):
    def __init__(self, name: str, variables: Variables) -> None:
        self._variables, prior = variables, variables.prior()
        super().__init__(
            name,
            variables.dim,
            variables.log_joint_on_own_scale,
            support=variables,
            prior=prior,
            initial=None if prior else Law.normal(variables.free_dim, variables.start),
            parameters=variables.names,
        )

    def _make_problem(self, track: Track, observation: int | None) -> Problem:
        """PyMC's own unconstrained density, since a trip to the own scale and back loses digits."""
        return DensityProblem(self._variables.free_dim, self._variables.log_joint, self._initial)


def _in_jax(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Not ``get_jaxified_logp``, whose density ignores a parameter that is out of its range."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pymc.sampling.jax import get_jaxified_graph
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return get_jaxified_graph(inputs, graph.outputs)


def _prior_sampler(free: list[Any]) -> Callable[[Array], Array] | None:
    """From a key to one draw of these random variables, if JAX has all of their laws."""
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor.random.type import RandomType

    keys = {x: x.type() for x in graph_inputs(free) if isinstance(x.type, RandomType)}
    count = len(keys)
    try:
        draw = _in_jax([*keys.values()], clone_replace(free, keys))
    except Exception:
        return None
    return lambda key: _joined(draw(*({"jax_state": x} for x in jax.random.split(key, count))))


def _split(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = jnp.split(vector, np.cumsum([math.prod(each) for each in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _joined(arrays: Any) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in arrays]).astype(float)
