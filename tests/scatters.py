"""Finding the scatters that a GPU would run as a loop over their indices, under XLA's determinism.

The rule is that of ``IsScatterDeterministic`` in XLA's ``scatter_utils.cc``.
"""

import math
import re
from contextlib import contextmanager
from unittest import mock

import jax
from jax._src.interpreters import mlir, pxla
from jax.extend.core import jaxpr_as_fun
from jax.extend.mlir import ir


def serial_scatters(function, *arguments):
    """The source lines of each one in the function, when it is lowered for CUDA."""
    # Lowering a host callback asks for the platform's client, and the CPU's will do.
    with mock.patch.object(mlir.ModuleContext, "get_backend", _the_cpus_client):
        program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    found = set()

    def visit(operation):
        if operation.name == "stablehlo.scatter" and not _is_parallel(operation):
            lines = re.findall(r'(\w+\.py)":(\d+)', str(operation.location))
            found.add(" from ".join(map(":".join, lines[:3])) or str(operation.result.type))
        return ir.WalkResult.ADVANCE

    program.compiler_ir().operation.walk(visit)
    return found


@contextmanager
def free_of_serial_scatters():
    """Lower for CUDA each program that is compiled within. JAX has no public hook for this."""
    lower = pxla.lower_sharding_computation
    with mock.patch.object(pxla, "lower_sharding_computation", wraps=lower) as spy:
        yield
    assert spy.called, "JAX no longer lowers its programs through that function"
    found = set()
    for jaxpr in (call.args[0] for call in spy.call_args_list):
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.in_avals]
        found |= serial_scatters(jaxpr_as_fun(jaxpr), *shapes)
    assert not found, f"these scatters need unique_indices: {found}"


def _the_cpus_client(context, optional=False):
    return None if optional else context.backend


def _is_parallel(scatter):
    # The indices' last axis holds one place, and a scatter to one place is an update of a slice.
    places = math.prod(scatter.operands[1].type.shape[:-1])
    combiner = scatter.regions[0].blocks[0].operations[0].name.removeprefix("stablehlo.")
    exact = isinstance(scatter.operands[0].type.element_type, ir.IntegerType)
    any_order = combiner in ("minimum", "maximum") or (exact and combiner in ("add", "multiply"))
    return scatter.attributes["unique_indices"].value or places <= 1 or any_order
