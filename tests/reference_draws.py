"""A built-in density at its reference's draws, for checks of one against the other."""

from functools import cache

import jax
import numpy as np
from scipy import stats

from dsbbench import get_target

target_named = cache(get_target)


@cache
def at_draws(name):
    """The draws, the log density and its gradient, all in unconstrained coordinates."""
    target = target_named(name)
    both = jax.value_and_grad(target.problem("density").log_density)
    z = jax.vmap(target.support.unconstrain)(target.reference().draws)
    return tuple(map(np.asarray, (z, *jax.jit(jax.vmap(both))(z))))


def stein_terms(name):
    """Two arrays, with a column for each coordinate, whose means are zero for exact draws."""
    z, _, gradients = at_draws(name)
    return gradients, (z - np.median(z, axis=0)) * gradients + 1


def standard_errors(terms):
    """How far the terms' mean is from zero."""
    return np.abs(terms.mean(0)) / stats.sem(terms)
