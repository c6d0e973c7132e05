"""A NumPy simulator as a target: the rate of a decay, from counts in four windows of time.

    dsbbench reference examples/numpy_simulator.py::target
    dsbbench run -t examples/numpy_simulator.py::target -m rejection-abc -m ddps --budget 1e4

The likelihood is optional. With it a reference can be built, and gradient-free methods of the
density track can run too.
"""

import numpy as np
import numpyro.distributions as dist
from scipy import special

import dsbbench

ATOMS = 50
EDGES = np.array([0.0, 0.5, 1.0, 2.0, np.inf])


def simulate(rng, x):
    """``rng`` is a NumPy Generator, and ``x`` holds one draw of the parameters."""
    lifetimes = rng.exponential(1 / x[0], size=ATOMS)
    return np.histogram(lifetimes, EDGES)[0]


def log_likelihood(x, y):
    chances = -np.diff(np.exp(-x[0] * EDGES))
    ways = special.gammaln(ATOMS + 1) - special.gammaln(y + 1).sum()
    return ways + special.xlogy(y, chances).sum()


target = dsbbench.SimulatorTarget(
    name="decay",
    prior=dist.LogNormal(0.0, 0.7),
    simulate=simulate,
    observations=[[24, 12, 10, 4], [9, 8, 12, 21]],
    log_likelihood=log_likelihood,
    parameters=["rate"],
)
