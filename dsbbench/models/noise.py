"""Whether a simulator's noise changes from one run to the next."""

import contextlib
import pickle
import random
import re
from typing import Any

import numpy as np
from jax.extend.core import Literal

from dsbbench.core.tensors import loaded_torch
from dsbbench.models.host_calls import Simulator
from dsbbench.models.layouts import Layout
from dsbbench.models.probe_errors import FrozenNoise

_POINTS = 16


def global_states() -> list[bytes]:
    """Those of Python's, NumPy's and torch's global generators."""
    states = [pickle.dumps(random.getstate()), pickle.dumps(np.random.get_state())]  # noqa: NPY002
    torch = loaded_torch()
    return states if torch is None else [*states, torch.get_rng_state().numpy().tobytes()]


def ignores_its_key(jaxpr: Any) -> bool:
    """For a traced ``(key, x) -> y``. If it draws numbers all the same, they are frozen."""
    if any(_reached(jaxpr, [True, False])):
        return False
    if re.search(r"\brandom_(bits|gamma)\b", str(jaxpr)):
        raise FrozenNoise
    return True


def is_noiseless(simulator: Simulator, layout: Layout, rows: np.ndarray) -> bool:
    """Whether two seeds give the same data. If it also reseeds a generator, its noise is frozen."""
    outputs, reseeds = [], False
    for i, row in enumerate(rows[:_POINTS]):
        runs = []
        # A cell will report what the simulator raises.
        with contextlib.suppress(Exception):
            for seed in (1, 2):
                y = layout.flat(simulator.at(np.array([i, seed], np.uint32), row))
                runs.append((y.tobytes(), global_states()))
        if len(runs) < 2 or runs[0][0] != runs[1][0]:
            return False
        outputs.append(runs[0][0])
        reseeds = any(x == y for x, y in zip(runs[0][1], runs[1][1], strict=True))
    if reseeds:
        raise FrozenNoise
    # Data with few values, such as rare events, may well repeat by chance.
    return len(set(outputs)) > len(outputs) / 2


def _reached(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    """Which of a program's outputs may depend on the marked inputs."""
    marked = {name for name, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

    def marks(names: list[Any]) -> list[bool]:
        return [not isinstance(name, Literal) and name in marked for name in names]

    for step in jaxpr.eqns:
        if step.primitive.name == "jit":
            outputs = _reached(step.params["jaxpr"].jaxpr, marks(step.invars))
        else:
            outputs = [any(marks(step.invars))] * len(step.outvars)
        marked |= {name for name, mark in zip(step.outvars, outputs, strict=True) if mark}
    return marks(jaxpr.outvars)
