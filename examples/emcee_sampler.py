"""emcee as a method: a library whose count of calls is known beforehand.

dsbbench run -t bimodal -m examples/emcee_sampler.py::Emcee -m nuts
"""

import emcee
import numpy as np

import dsbbench


class Emcee(dsbbench.Method):
    """The ensemble sampler of Goodman and Weare (2010). The first half of the run is warm-up."""

    family = "mcmc"
    requires = ("emcee",)

    walkers: int = 32

    def minimum_budget(self, problem, samples):
        return 20 * self.count(problem)

    def count(self, problem):
        return max(self.walkers, 2 * problem.dim + 2)

    def sample(self, problem, run, state):
        view, walkers = problem.numpy, self.count(problem)
        sampler = emcee.EnsembleSampler(walkers, view.dim, view.log_density, vectorize=True)
        sampler.random_state = np.random.RandomState(run.next_seed()).get_state()
        # The start costs one call for each walker, and so does every step.
        steps = run.remaining // walkers - 1
        sampler.run_mcmc(view.initial.sample(run.next_seed(), walkers), steps)
        trace = sampler.get_chain(discard=steps // 2).swapaxes(0, 1)
        points = trace.reshape(-1, view.dim)
        # With weights, even equal ones, any number of rows will do.
        return dsbbench.Result(points, np.zeros(len(points)), trace=trace)
