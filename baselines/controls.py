"""The two ends of every scale: the answer itself, and what is known before any work."""

from dsbbench.method import Method, Result, Run
from dsbbench.problem import Problem


class Exact(Method):
    """Draws of the target that are independent of the reference: the floor of every score."""

    track = None
    family = "control"
    needs = ("oracle",)

    def sample(self, problem: Problem, run: Run, state: None) -> Result:
        assert problem.oracle is not None
        return Result(problem.oracle(run.next_key(), run.samples))


class Prior(Method):
    """Draws of the initial law, which every method starts from."""

    track = None
    family = "control"

    def sample(self, problem: Problem, run: Run, state: None) -> Result:
        return Result(problem.initial.sample(run.next_key(), run.samples))
