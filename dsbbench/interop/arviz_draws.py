"""Draws as ArviZ's posterior group."""

from collections import defaultdict
from typing import Any

import numpy as np

from dsbbench.draws import Draws
from dsbbench.errors import InputError
from dsbbench.files.arrays import entry_names
from dsbbench.interop.columns import split_name
from dsbbench.weights import resample


def to_arviz(draws: Draws) -> Any:
    """One chain, with each array in its own shape. Weighted draws are resampled, always alike."""
    try:
        import arviz
    except ImportError:
        raise InputError('this needs ArviZ: pip install "dsbbench[arviz]"') from None
    values = draws.values
    if draws.log_weights is not None:
        values = values[resample(draws.weights, len(draws), np.random.default_rng(0))]
    posterior = _variables(values[None], draws.parameters)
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
