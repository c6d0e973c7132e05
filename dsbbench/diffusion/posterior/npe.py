"""Neural posterior estimation from the start of ddps, with a flow in place of the diffusion."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated

from dsbbench.core.method import Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem
from dsbbench.diffusion.posterior import settings, spline_flow
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.sampler import PosteriorSampler, State
from dsbbench.diffusion.posterior.settings import StartChoices
from dsbbench.diffusion.posterior.spline_flow import SplineFlow
from dsbbench.diffusion.posterior.start import Start
from dsbbench.diffusion.posterior.validation import Effort


@dataclass(frozen=True)
class Settings:
    """Every choice behind a fit. The cell stores it."""

    start: StartChoices
    training: Effort


class NPE(PosteriorSampler):
    """Neural posterior estimation with a FlowJAX spline flow: the flow control of ddps.

    It has the features, the set encoder and the preconditioners of ddps, and picks among those by
    brief flows of its own. So a gap between the two is what the diffusion adds to a flow.
    """

    family = "flow"

    layers: Annotated[int, Option("Autoregressive layers.", at_least=1, at_most=64)] = 4

    def settings_for(self, start: Start, budget: int) -> Settings:
        effort = self._effort(settings.effort(self.updates, budget), start.effort.weight_decay)
        # Stopping would leave the rest of the budget unspent.
        return Settings(
            start.choices, replace(effort, stop_early=False) if start.streams else effort
        )

    def fit(self, problem: SimulatorProblem, run: Run) -> State:
        start = self.start(problem, run)
        chosen = self.settings_for(start, run.budget)
        run.record(settings=asdict(chosen))
        flow, loss = spline_flow.train(start.joint, self.layers, chosen.training, run)
        run.record(loss=loss)
        return {"conditioner": start.conditioner.to_state(), "flow": flow._asdict()}

    def trial(self, joint: Coupling, effort: Effort, run: Run) -> SplineFlow:
        pilot = settings.effort(self.updates, run.budget).pilot
        brief = settings.trial(self._effort(pilot, effort.weight_decay))
        return spline_flow.train(joint, self.layers, brief, run)[0]

    def law(self, state: State) -> SplineFlow:
        return SplineFlow(**state["flow"])

    def _effort(self, whole: Effort, weight_decay: float) -> Effort:
        """A likelihood is less noisy than a score's loss, so it bears fewer and longer steps."""
        effort = whole.share(0.5) if self.updates is None else whole
        # Decay acts in proportion to the rate, so less of it cures the same overfitting.
        return replace(effort, rate=1.5e-2, weight_decay=min(weight_decay, 0.1))
