"""Sequential Monte Carlo that adapts nothing, for ``dsbbench reproduce dds``."""

from functools import partial
from typing import Annotated, Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc.ess import ess
from blackjax.smc.resampling import multinomial
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.errors import InputError
from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem, Law
from dsbbench.tempering.reduction import weighted_answer

_LEAPFROGS = 10
_RESAMPLE_BELOW = 0.3


class FixedSMC(Method):
    """SMC from N(0, I) through evenly spaced temperatures, with HMC steps of given sizes.

    The SMC of google-deepmind/annealed_flow_transport, which papers on diffusion samplers take as
    their baseline. It is here to reproduce them: for other work, use ``smc``. Each temperature has
    one move of ten leapfrogs, after multinomial resampling if the ESS is under 30%. The budget sets
    the number of particles.
    """

    family = "smc"
    needs = ("gradient",)

    temperatures: Annotated[
        int, Option("How many, with both ends.", at_least=2, at_most=100_000)
    ] = 64
    step_sizes: Annotated[
        str, Option("At evenly spaced β from 0 to 1, such as 0.9/0.6/0.4; linear in between.")
    ] = "0.1"

    def __post_init__(self) -> None:
        self._step_sizes()

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return 2 * self._particle_cost

    def sample(self, problem: DensityProblem, run: Run, state: None) -> Result:
        size, knots = run.remaining // self._particle_cost, self._step_sizes()
        betas = np.linspace(0, 1, self.temperatures)[1:]
        step_sizes = np.interp(betas, np.linspace(0, 1, len(knots)), knots)
        run.charge(size * self._particle_cost)
        annealed = anneal(problem, run.next_key(), size, betas, step_sizes)
        points, log_weights, gains, accepted = jax.device_get(annealed)
        run.record(settings={"particles": size}, acceptance=accepted.mean())
        log_z = float(gains.sum(dtype=float))
        return weighted_answer(run, points, log_weights.astype(float), log_z=log_z)

    @property
    def _particle_cost(self) -> int:
        return (self.temperatures - 1) * (_LEAPFROGS + 1)

    def _step_sizes(self) -> list[float]:
        try:
            sizes = [float(each) for each in str(self.step_sizes).split("/")]
        except ValueError:
            sizes = [np.nan]
        if not all(0 < each < np.inf for each in sizes):
            raise InputError(
                f"step_sizes must be positive numbers such as 0.9/0.6/0.4, not {self.step_sizes!r}"
            )
        return sizes


@compiled
def anneal(
    problem: DensityProblem, key: Array, size: int, betas: Array, step_sizes: Array
) -> tuple[Array, Array, Array, Array]:
    """The last particles and log weights; and each stage's term of log Z and rate of acceptance."""
    start, even = Law.normal(problem.dim), jnp.full(size, -np.log(size))

    def tempered(beta: Array, x: Array) -> Array:
        return (1 - beta) * start.log_prob(x) + beta * problem.log_density(x)

    def stage(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> Any:
        (x, log_weights), (beta, step_size, key) = carry, inputs
        hmc = blackjax.hmc(partial(tempered, beta), step_size, jnp.ones(problem.dim), _LEAPFROGS)
        states = jax.vmap(hmc.init)(x)
        # β rises by its first value at every stage.
        log_weights += betas[0] / beta * (states.logdensity - jax.vmap(start.log_prob)(x))
        gain = jax.nn.logsumexp(log_weights)
        log_weights -= gain
        choice_key, move_key = jax.random.split(key)
        uneven = ess(log_weights) < _RESAMPLE_BELOW * size
        parents = multinomial(choice_key, jnp.exp(log_weights), size)
        parents = jnp.where(uneven, parents, jnp.arange(size))
        states = jax.tree.map(lambda each: each[parents], states)
        states, moves = jax.vmap(hmc.step)(jax.random.split(move_key, size), states)
        log_weights = jnp.where(uneven, even, log_weights)
        return (states.position, log_weights), (gain, moves.is_accepted.mean())

    keys = jax.random.split(key, len(betas) + 1)
    first = start.sample(keys[0], size), even
    last, by_stage = jax.lax.scan(stage, first, (betas, step_sizes, keys[1:]))
    return *last, *by_stage
