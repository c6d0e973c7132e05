"""Denoising diffusion for posterior sampling: Algorithm 1 of Heng, De Bortoli and Doucet."""

from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.paths import Noising
from dsbbench.diffusion.posterior import (
    DEFAULT_HORIZON,
    Dynamics,
    Horizon,
    OneRound,
    PosteriorSampler,
    State,
    as_state,
    learn_from,
)
from dsbbench.method import Run
from dsbbench.problem import SimulatorProblem


class DDPS(PosteriorSampler):
    """Denoising diffusion posterior sampler, trained once on simulations for every observation.

    It learns the score of the noised posterior by denoising score matching, and runs the
    noising process backwards from N(0, I).
    """

    horizon: Horizon = DEFAULT_HORIZON
    rounds: OneRound = 1
    dynamics: Dynamics = "sde"

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        data = self.simulate(problem, run)
        score, loss = learn_from(data, Noising(as_float(self.horizon)), run)
        run.record(round=1, backward_loss=loss)
        return as_state(data, score)
