"""The libraries' own SMC and NUTS loops: bare, inside the harness, and beside our baselines.

Each run takes about ten seconds. Compiling is off the clock.
"""

import blackjax
import jax
import jax.numpy as jnp
import pytest
from blackjax.smc import extend_params, resampling
from numpyro.infer import NUTS

import dsbbench

ROUNDS = {"rounds": 3, "warmup_rounds": 1}
OUR_BUDGETS = {"smc": ("smc:precondition=none", 4e6), "nuts": ("nuts", 1e6)}


def blackjax_smc(problem):
    particles, moves, leapfrogs, prior = 2048, 8, 8, problem.initial.log_prob
    tuning = {"step_size": 0.05, "inverse_mass_matrix": jnp.eye(problem.dim)}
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

    def loop():
        state, count = smc.init(problem.initial.sample(jax.random.key(0), particles)), 0
        while state.tempering_param < 1:
            count += 1
            state, _ = step(jax.random.key(count), state)
        # A stage also evaluates each particle to choose β, to start its moves and to reweight it.
        return state.particles[:2000], count * particles * (moves * leapfrogs + 3)

    return loop


def numpyro_nuts(problem):
    kernel = NUTS(potential_fn=lambda x: -problem.log_density(x), dense_mass=True)
    first = kernel.init(jax.random.PRNGKey(0), 1000, jnp.zeros(problem.dim))

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=40_000)[1])

    def loop():
        points, costs = chain(first)
        return points[::20], int(costs.sum())

    return loop


@pytest.fixture(scope="module")
def target():
    return dsbbench.get_target("sonar")


@pytest.fixture(scope="module", params=OUR_BUDGETS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def loop(target, name):
    """A function that runs the library, and gives 2,000 draws and their evaluations."""
    return {"smc": blackjax_smc, "nuts": numpyro_nuts}[name](target.problem("density"))


def through_the_harness(benchmark, target, method, budget):
    draws = benchmark.pedantic(dsbbench.sample, (target, method, budget, 100), **ROUNDS)
    benchmark.extra_info["evaluations"] = draws.info["evaluations"]


def test_bare(benchmark, loop):
    benchmark.extra_info["evaluations"] = benchmark.pedantic(loop, **ROUNDS)[1]


def test_harnessed(benchmark, target, loop):
    class Library(dsbbench.Method):
        def sample(self, problem, run, state):
            points, evaluations = loop()
            run.charge(evaluations)
            return dsbbench.Result(points)

    through_the_harness(benchmark, target, Library(), 1e8)


def test_ours(benchmark, target, name):
    through_the_harness(benchmark, target, *OUR_BUDGETS[name])
