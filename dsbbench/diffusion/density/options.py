"""The options that several samplers of weighted paths share. ``settings`` says what auto means."""

from abc import abstractmethod
from typing import Annotated, Literal

from jax import Array

from dsbbench.core.batching import BatchedMethod
from dsbbench.core.errors import InputError
from dsbbench.core.options import Option
from dsbbench.diffusion.density.model import Model, State
from dsbbench.diffusion.networks import Activation
from dsbbench.tempering.pool import Truncate


class PathOptions(BatchedMethod):
    """Those of the start, the chain and the correction."""

    family = "diffusion"
    needs = ("gradient",)

    horizon: Annotated[
        float | None,
        Option("The paper's T; auto is short after a good fit.", at_least=1e-3, at_most=50),
    ] = None
    steps: Annotated[
        int | None, Option("Steps of a path; auto follows the budget.", at_least=1, at_most=10_000)
    ] = None
    precondition: Annotated[
        Literal["none", "initial", "diagonal", "full"] | None,
        Option("The reference: auto is fitted, none is N(0, I), initial is like the initial law."),
    ] = None
    sigma: Annotated[
        float, Option("Multiplies the reference's sd, and so the noise.", above=0, at_most=1e6)
    ] = 1.0
    learn_noise: Annotated[bool, Option("Learn a noise scale per step and coordinate.")] = True
    activation: Annotated[Activation, Option("The hidden layers' activation.")] = "silu"
    learning_rate: Annotated[
        float | None, Option("Adam's peak step; auto is small after a good fit.", above=0)
    ] = None
    z_share: Annotated[
        float | None,
        Option("Share of the budget for more paths behind log Z.", at_least=0, at_most=0.9),
    ] = None
    weighted: Annotated[
        bool, Option("Correct the answer by importance weights, from all paths since training.")
    ] = False
    truncate: Truncate = True

    @property
    def uses_flow(self) -> bool:
        """Whether the weights come from the probability flow."""
        return False

    @abstractmethod
    def draw(self, model: Model, state: State, key: Array) -> tuple[Array, Array]:
        """The algorithm's batch of draws, and their log weights."""

    def for_reuse(self, state: State) -> State:
        """The state without the paths that the fit kept, which two answers must not share."""
        return {name: value for name, value in state.items() if name != "held_paths"}


class LossOptions(PathOptions):
    """With those of a drift that is trained by a loss on whole paths."""

    score: Annotated[
        bool | None, Option("Give the drift the target's score, at one evaluation a step.")
    ] = None
    loss: Annotated[
        Literal["kl", "log-variance", "trust-region"] | None,
        Option("The paper's is kl; auto takes log-variance among modes too many to list."),
    ] = None
    kl_bound: Annotated[
        float | None, Option("The nats that a step of loss=trust-region may move.", above=0)
    ] = None
    width: Annotated[int, Option("Units in each hidden layer.", at_least=1, at_most=4096)] = 64
    batch: Annotated[
        int | None, Option("Paths per update; auto follows the budget.", at_least=1, at_most=65_536)
    ] = None

    def __post_init__(self) -> None:
        if self.score and self.uses_flow:
            raise InputError(
                "the probability flow needs score=false: its divergence is a Hessian's"
            )
        if self.kl_bound is not None and self.loss != "trust-region":
            raise InputError("kl_bound needs loss=trust-region")
