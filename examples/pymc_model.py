"""A PyMC model as a target: the coaching effects in eight schools (Rubin 1981).

dsbbench run advise -t examples/pymc_model.py::target
"""

import pymc as pm

import dsbbench

EFFECTS = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
ERRORS = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]

with pm.Model() as model:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    offset = pm.Normal("offset", 0, 1, shape=8)
    pm.Normal("effect", mu + tau * offset, ERRORS, observed=EFFECTS)

target = dsbbench.from_pymc(model)
