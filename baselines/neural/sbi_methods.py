"""The sbi package's amortised methods as entrants, with its own training and sampling.

They learn in the unconstrained coordinates. That is sbi's own cure for draws that leak out of a
bounded prior (``transform_to_unconstrained``), and it leaves nothing to reject.
"""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import SimulatorProblem

Flow = Annotated[Literal["nsf", "maf"], Option("Neural spline or masked autoregressive flow.")]
Settings = dict[str, Any]

# sbi holds a tenth back for validation.
_FEWEST_PAIRS = 20
_TIMED_EPOCHS = 100


class _Entrant(Method):
    track = "simulator"
    family = "neural"
    amortised = True
    requires = ("torch", "sbi")
    extra = "torch"
    # Whether the data are what it conditions on, so that they can pass through a network.
    embeds: ClassVar[bool] = True

    epochs: Annotated[
        int | None, Option("The most epochs; auto trains until validation stalls.", at_least=2)
    ] = None
    patience: Annotated[
        int, Option("Stop after this many epochs without a better validation loss.", at_least=1)
    ] = 20

    def minimum_budget(self, problem: SimulatorProblem, samples: int) -> int:
        return 2 * _FEWEST_PAIRS

    def scaled(self, work: int) -> tuple[Method, int]:
        # When early stopping will come cannot be foreseen. The best epoch is kept all the same.
        epochs = self.epochs or _TIMED_EPOCHS
        return replace(self, epochs=epochs, patience=epochs), work

    def fit(self, problem: SimulatorProblem, run: Run) -> Any:
        from .sbi_parts import NoTracker, seeded_and_silent
        from .sbi_sets import reader_for

        view = problem.torch
        z, y = (each.float() for each in view.simulate_joint(run.next_key(), run.remaining))
        valid = y.isfinite().all(dim=1)
        kept = int(valid.sum())
        if kept < _FEWEST_PAIRS:
            raise MethodFailure(f"only {kept} of {len(y):,} simulations succeeded")
        if kept < len(y):
            run.note(f"{len(y) - kept:,} of {len(y):,} simulations failed")
        settings = {"device": str(view.device), "tracker": NoTracker(), "show_progress_bars": False}
        # sbi counts epochs from 0, and runs the last one too.
        cap = {} if self.epochs is None else {"max_num_epochs": self.epochs - 1}
        with seeded_and_silent(run.next_seed()):
            reader = reader_for(y[valid], problem.exchangeable_rows, self.embeds)
            trainer = self._trainer(view, z, valid, reader.network_options(), settings)
            trainer.append_simulations(z[valid], reader(y[valid]))
            trainer.train(stop_after_epochs=self.patience, **cap)
            posterior = trainer.build_posterior()
        loss = trainer.summary["best_validation_loss"][-1]
        if not math.isfinite(loss):
            raise MethodFailure("training diverged: the validation loss is not finite")
        run.record(epochs=trainer.summary["epochs_trained"][-1], validation_loss=loss)
        return posterior, reader, y[valid].amin(dim=0), y[valid].amax(dim=0)

    def sample(self, problem: SimulatorProblem, run: Run, state: Any) -> Result:
        from .sbi_parts import seeded_and_silent

        (posterior, reader, lowest, highest), y = state, problem.torch.observation.float()[None]
        if ((y < lowest) | (y > highest)).any():
            run.note("the observation lies outside the simulations' range, so sbi extrapolates")
        with seeded_and_silent(run.next_seed()):
            # sbi's posteriors remember their last observation and chains.
            return self._draw(copy.deepcopy(posterior), reader(y), run.samples)

    @abstractmethod
    def _trainer(
        self, view: Any, z: Any, valid: Any, network: Settings, settings: Settings
    ) -> Any: ...

    def _draw(self, posterior: Any, y: Any, n: int) -> Result:
        points = posterior.sample((n,), x=y, show_progress_bars=False, reject_outside_prior=False)
        return Result(points.reshape(n, -1))


class NPE(_Entrant):
    """sbi's neural posterior estimation, in one round.

    The default flow is sbibm's, the neural spline flow. sbi's own default is `flow=maf`.
    """

    flow: Flow = "nsf"

    def _trainer(self, view: Any, z: Any, valid: Any, network: Settings, settings: Settings) -> Any:
        from sbi import inference

        return inference.NPE(density_estimator=_flow(self.flow, network), **settings)


class NPSE(_Entrant):
    """sbi's neural posterior score estimation, with its default network, SDE and sampler."""

    # This is sbi's own rule for a noisy loss. The sd is that of the last 2 × patience epochs.
    patience: Annotated[
        int,
        Option(
            "Stop after this many epochs in a row with a validation loss 2 sd above the best.",
            at_least=1,
        ),
    ] = 20

    def _trainer(self, view: Any, z: Any, valid: Any, network: Settings, settings: Settings) -> Any:
        from sbi import inference
        from sbi.neural_nets import VEScoreConfig

        return inference.NPSE(vf_estimator=VEScoreConfig(**network), **settings)


class NLE(_Entrant):
    """sbi's neural likelihood estimation, in one round, then its slice sampler.

    It runs 100 chains, as sbibm does, where sbi's default is 20. If simulations fail, the flow
    learns the likelihood given success, so a classifier's chance of success multiplies the prior.
    """

    needs = ("prior",)
    embeds = False

    flow: Flow = "maf"
    chains: Annotated[int, Option("Slice sampling chains.", at_least=1, at_most=10_000)] = 100
    warmup: Annotated[int, Option("Steps that each chain discards.", at_least=0)] = 200

    def _trainer(self, view: Any, z: Any, valid: Any, network: Settings, settings: Settings) -> Any:
        from sbi import inference

        from .sbi_parts import Prior, fit_success

        prior = Prior(view, None if valid.all() else fit_success(z, valid))
        return inference.NLE(prior, density_estimator=_flow(self.flow, network), **settings)

    def _draw(self, posterior: Any, y: Any, n: int) -> Result:
        chains = min(self.chains, n)
        length = math.ceil(n / chains)
        settings = {"num_chains": chains, "warmup_steps": self.warmup, "show_progress_bars": False}
        trace = posterior.sample((chains * length,), x=y, **settings).reshape(chains, length, -1)
        return Result(trace.transpose(0, 1).flatten(0, 1)[:n], trace=trace)


def _flow(name: str, network: Settings) -> Any:
    from sbi.neural_nets import MAFConfig, NSFConfig

    return NSFConfig(**network) if name == "nsf" else MAFConfig(**network)
