"""A small sampler in JAX: random-walk Metropolis, with one chain for each draw.

dsbbench audit -t gaussian -m examples/jax_sampler.py::RandomWalk
dsbbench run -t gmm9 -m examples/jax_sampler.py::RandomWalk:step=0.5 -m nuts
"""

from typing import Annotated

import equinox as eqx
import jax
import jax.numpy as jnp

from dsbbench import Method, Option, Result


class RandomWalk(Method):
    """Random-walk Metropolis."""

    step: Annotated[float, Option("The proposal's standard deviation.", above=0)] = 1.0

    def minimum_budget(self, problem, samples):
        return 2 * samples

    def sample(self, problem, run, state):
        moves = run.remaining // run.samples - 1
        run.charge(run.samples * (1 + moves))  # Each chain's start costs an evaluation too.
        # As an array, the count is traced, so one compilation serves every budget.
        return Result(walk(problem, run.next_key(), run.samples, jnp.asarray(moves), self.step))


@eqx.filter_jit
def walk(problem, key, chains, moves, step):
    log_density = jax.vmap(problem.log_density)
    start_key, move_key = jax.random.split(key)

    def move(i, state):
        z, value = state
        noise_key, accept_key = jax.random.split(jax.random.fold_in(move_key, i))
        proposal = z + step * jax.random.normal(noise_key, z.shape)
        proposed = log_density(proposal)
        accept = jnp.log(jax.random.uniform(accept_key, (chains,))) < proposed - value
        return jnp.where(accept[:, None], proposal, z), jnp.where(accept, proposed, value)

    z = problem.initial.sample(start_key, chains)
    return jax.lax.fori_loop(0, moves, move, (z, log_density(z)))[0]
