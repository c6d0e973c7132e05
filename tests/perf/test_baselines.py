"""SMC and NUTS through the harness, beside the libraries' own loops. Compiling is off the clock."""

import blackjax
import jax
import jax.numpy as jnp
import pytest
from blackjax.smc import extend_params, resampling
from numpyro.infer import NUTS

import dsbbench


@pytest.fixture(scope="module")
def target():
    return dsbbench.get_target("sonar")


def through_the_harness(benchmark, target, method, budget):
    draws = benchmark.pedantic(dsbbench.sample, (target, method, budget, 100), warmup_rounds=1)
    benchmark.extra_info["evaluations"] = draws.info["evaluations"]


def test_smc_harness(benchmark, target):
    through_the_harness(benchmark, target, "smc:precondition=none", 4e6)


def test_smc_bare(benchmark, target):
    problem, particles, moves, leapfrogs = target.problem("density"), 2048, 8, 8
    prior = problem.initial.log_prob
    tuning = {"step_size": 0.05, "inverse_mass_matrix": jnp.eye(target.dim)}
    hmc = blackjax.hmc.build_kernel()
    smc = blackjax.adaptive_tempered_smc(
        prior,
        lambda x: problem.log_density(x) - prior(x),
        lambda *arguments, **options: hmc(*arguments, **options, num_integration_steps=leapfrogs),
        blackjax.hmc.init,
        extend_params(tuning),
        resampling.systematic,
        0.6,
        num_mcmc_steps=moves,
    )
    step = jax.jit(smc.step)

    def stages():
        state, count = smc.init(problem.initial.sample(jax.random.key(0), particles)), 0
        while state.tempering_param < 1:
            count += 1
            state, _ = step(jax.random.key(count), state)
        return count

    count = benchmark.pedantic(stages, warmup_rounds=1)
    # A stage also evaluates each particle to choose β, to start its moves and to reweight it.
    benchmark.extra_info["evaluations"] = count * particles * (moves * leapfrogs + 3)


def test_nuts_harness(benchmark, target):
    through_the_harness(benchmark, target, "nuts", 1e6)


def test_nuts_bare(benchmark, target):
    log_density, warm_up = target.problem("density").log_density, 1000
    kernel = NUTS(potential_fn=lambda x: -log_density(x), dense_mass=True)
    first = kernel.init(jax.random.PRNGKey(0), warm_up, jnp.zeros(target.dim))

    @jax.jit
    def chain(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        return jax.lax.scan(step, state, length=40_000)[1][1].sum()

    benchmark.extra_info["evaluations"] = benchmark.pedantic(
        lambda: int(chain(first)), warmup_rounds=1
    )
