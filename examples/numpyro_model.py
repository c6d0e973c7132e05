"""A NumPyro model as a target: group effects with a common mean and a positive scale.

dsbbench reference examples/numpyro_model.py::target
dsbbench run -t examples/numpyro_model.py::target -m nuts -m smc -m ddgs
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

import dsbbench

# Made-up estimates from six groups, and their standard errors.
ESTIMATES = np.array([2.9, 0.4, -1.1, 1.8, 3.6, 0.9])
ERRORS = np.array([1.0, 0.8, 1.2, 0.7, 1.1, 0.9])


def hierarchical(errors, estimates=None):
    mean = numpyro.sample("mean", dist.Normal(0.0, 3.0))
    scale = numpyro.sample("scale", dist.HalfNormal(2.0))
    with numpyro.plate("groups", len(errors)):
        effect = numpyro.sample("effect", dist.Normal(0.0, 1.0))
        numpyro.sample("estimate", dist.Normal(mean + scale * effect, errors), obs=estimates)


target = dsbbench.from_numpyro(hierarchical, ERRORS, estimates=ESTIMATES)
