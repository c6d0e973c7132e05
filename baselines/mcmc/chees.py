"""Hamiltonian Monte Carlo on many chains, with BlackJAX's ChEES adaptation."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.adaptation import chees_adaptation
from blackjax.mcmc import hmc
from jax import Array

from dsbbench.core.options import Option

from . import defaults
from .chain_runner import FIRST_STEP_SIZE, Frames, Kernel, Setting, Step, Stretch
from .warm_up import GradientMethod

_ADAM = optax.adam(0.25, b1=0.0, b2=0.95)
_DECAY = 0.5
_FIRST_LENGTH = 2.0
_GOLDEN = (5**0.5 - 1) / 2


class _State(NamedTuple):
    """``offsets`` take each chain's position to coordinates that all of them share."""

    position: Array
    logdensity: Array
    logdensity_grad: Array
    offsets: Array
    jitter: Array


def _adaptation(jitter: Any = None, aim: Any = None, most: Any = None) -> tuple[Any, Any]:
    return chees_adaptation.base(lambda _: jitter, lambda count: count, _ADAM, aim, _DECAY, most)


class _Jittered(Kernel):
    """It tunes one step size and one longest trajectory, for all the chains."""

    def untuned(self, chains: int) -> np.ndarray:
        return np.log([FIRST_STEP_SIZE, _FIRST_LENGTH])

    def init(self, key: Array, frames: Frames, logs: Array) -> tuple[_State, Any]:
        _, anchors, factor = frames
        state, gaps = frames.at_anchors(), anchors - anchors.mean(axis=0)
        offsets = gaps / factor if factor.ndim == 1 else jnp.linalg.solve(factor, gaps.T).T
        tuner = _adaptation()[0](0, jnp.exp(logs[0]))._replace(
            log_step_size_moving_average=logs[0],
            trajectory_length=jnp.exp(logs[1]),
            log_trajectory_length_moving_average=logs[1],
        )
        return _State(**state._asdict(), offsets=offsets, jitter=jax.random.uniform(key)), tuner

    def step(
        self, key: Array, frames: Frames, state: _State, tuner: Any, setting: Setting
    ) -> tuple[Step, Any]:
        jitter, unit_mass = (state.jitter + _GOLDEN) % 1, jnp.ones(frames.problem.dim)
        wanted = jnp.ceil(jitter * tuner.trajectory_length / tuner.step_size)
        leapfrogs = jnp.clip(jnp.nan_to_num(wanted), 1, setting.affordable).astype(int)

        def move(log_density: Any, key: Array, own: Any) -> Any:
            return hmc.build_kernel()(key, own, log_density, tuner.step_size, unit_mass, leapfrogs)

        moved, info = frames.each(move, frames.keys(key), hmc.HMCState(*state[:3]))
        # BlackJAX leaves out divergent chains, so at an edge it would let nearly all of them fail.
        # Here they count against the step size if one step lost them, and else against the length.
        lost = info.is_divergent.mean()
        aim = setting.aim + lost * (leapfrogs == 1)
        cut = jnp.maximum(lost - (1 - setting.aim), 0) * tuner.step**-_DECAY
        tuner = tuner._replace(
            log_trajectory_length_moving_average=tuner.log_trajectory_length_moving_average - cut
        )
        tuner = _adaptation(jitter, aim, setting.most)[1](
            tuner,
            info.proposal.position + state.offsets,
            info.proposal.momentum,
            state.position + state.offsets,
            info.acceptance_rate,
            info.is_divergent,
            unit_mass,
        )
        state = state._replace(**moved._asdict(), jitter=jitter)
        return Step(state, leapfrogs, info.is_divergent), tuner

    def tuned(self, tuner: Any) -> Array:
        return jnp.array(
            [tuner.log_step_size_moving_average, tuner.log_trajectory_length_moving_average]
        )

    def regrouped(self, points: np.ndarray, stretches: list[Stretch]) -> np.ndarray:
        """Stuck chains join the others. The shared tuning overlooks a few that always diverge."""
        moves = np.array([len(np.unique(each.points[:, 0])) for each in stretches])
        stuck, rows = moves < np.median(moves) / 2, np.arange(len(points))
        rows[stuck] = np.resize(rows[~stuck], stuck.sum())
        return points[rows]


class ChEES(GradientMethod):
    """ChEES-HMC (BlackJAX): many chains in lockstep, which tune one trajectory length together.

    Hoffman, Radul and Sountsov (2021). All chains take the same number of steps, so none is idle.
    BlackJAX's own warm-up loop fixes its iterations and not their cost, so its update runs here in
    the windows of ``nuts``, with that method's mass matrix. The lengths are jittered by the golden
    ratio's sequence and not by Halton's, whose period would match the thinning. After each window,
    a chain that has moved less than half as often as most starts again from another's point.
    Frequent divergences shorten the trajectories, which serves densities with edges.
    """

    chains: Annotated[
        int | None, Option("Chains; auto runs 2 to 256, as the budget allows.", at_least=2)
    ] = None
    acceptance: Annotated[
        float,
        Option(
            "The chains' harmonic mean acceptance that warm-up aims at.", above=0, at_most=0.999
        ),
    ] = 0.651

    def affordable_chains(self, budget: int, dim: int) -> int:
        return defaults.pooled_chains(budget, np.sqrt(dim))

    def kernel(self) -> Kernel:
        return _Jittered()

    def aim(self, budget: int) -> float:
        return self.acceptance
