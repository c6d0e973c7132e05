"""Draws as ArviZ's posterior group."""

from collections import defaultdict
from typing import Any

import numpy as np

from dsbbench.core.errors import InputError
from dsbbench.core.parameter_names import entry_names, split_name


def to_arviz(values: np.ndarray, parameters: tuple[str, ...]) -> Any:
    """From rows, or from (chains, rows, parameters). Each array gets its own shape."""
    try:
        import arviz
    except ImportError:
        raise InputError('this needs ArviZ: pip install "dsbbench[arviz]"') from None
    posterior = _variables(values.reshape(-1, *values.shape[-2:]), parameters)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})


def _variables(values: np.ndarray, parameters: tuple[str, ...]) -> dict[str, np.ndarray]:
    groups = defaultdict(list)
    for column, name in enumerate(parameters):
        stem = split_name(name)[0]
        groups[stem if name.endswith("]") and stem not in parameters else name].append(column)
    variables = {}
    for stem, columns in groups.items():
        names = [parameters[j] for j in columns]
        shape = tuple(k + 1 for k in split_name(names[-1])[1])
        if np.prod(shape) == len(names) and names == entry_names(stem, shape):
            variables[stem] = values[..., columns].reshape(*values.shape[:2], *shape)
        else:
            variables |= {parameters[j]: values[..., j] for j in columns}
    return variables
