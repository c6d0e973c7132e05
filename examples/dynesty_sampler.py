"""dynesty as a method: a library that cannot stop at an exact count of calls.

dsbbench run -t bimodal -m examples/dynesty_sampler.py::Dynesty -m nested
"""

import contextlib
import io

import dynesty
import numpy as np

import dsbbench


class Dynesty(dsbbench.Method):
    """Static nested sampling (Speagle 2020), until it converges or the budget is spent."""

    family = "smc"
    requires = ("dynesty",)

    live: int = 250

    def minimum_budget(self, problem, samples):
        return 4 * self.live

    def sample(self, problem, run, state):
        view = problem.numpy
        sampler = dynesty.NestedSampler(
            lambda z: float(view.log_likelihood(z)),
            view.initial.from_unit_cube,
            view.dim,
            nlive=self.live,
            rstate=np.random.default_rng(run.next_seed()),
        )
        converged = False
        # dynesty prints any error that passes through it, and so the budget's refusal too.
        quiet = io.StringIO()
        with (
            run.until_spent(),
            contextlib.redirect_stdout(quiet),
            contextlib.redirect_stderr(quiet),
        ):
            sampler.run_nested(add_live=False, print_progress=False)
            converged = True
        sampler.add_final_live(print_progress=False)
        found = sampler.results
        if not converged:
            run.note("the budget ended before dynesty had converged, so there is no log Z")
            return dsbbench.Result(found.samples, found.logwt)
        return dsbbench.Result(
            found.samples, found.logwt, log_z=found.logz[-1], log_z_se=found.logzerr[-1]
        )
