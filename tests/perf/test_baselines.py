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

OUR_BUDGETS = {"smc": ("smc:precondition=none", 4e6), "nuts": ("nuts", 1e6)}


def blackjax_smc(problem):
    particles, moves, leapfrogs, prior = 4096, 8, 8, problem.initial.log_prob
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
        evaluations = count * particles * (moves * leapfrogs + 3)
        return state.particles[:2000].block_until_ready(), evaluations

    return loop


def numpyro_nuts(problem):
    kernel = NUTS(potential_fn=lambda x: -problem.log_density(x), dense_mass=True)
    first = kernel.init(jax.random.PRNGKey(0), 1000, jnp.zeros(problem.dim))

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=80_000)[1])

    def loop():
        points, costs = chain(first)
        return points[::40], int(costs.sum())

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


def test_harnessed(time_over, record_property, target, name, loop):
    class Library(dsbbench.Method):
        def sample(self, problem, run, state):
            points, evaluations = loop()
            run.charge(evaluations)
            return dsbbench.Result(points)

    ratio = time_over(lambda: dsbbench.sample(target, Library(), 1e8, 100), loop, rounds=3)
    record_property(f"the library's {name} in the harness / bare, time", ratio)


def test_ours(time_over, record_property, target, name, loop):
    evaluations = {}

    def ours():
        evaluations["ours"] = dsbbench.sample(target, *OUR_BUDGETS[name], 100).info["evaluations"]

    def bare():
        evaluations["bare"] = loop()[1]

    ratio = time_over(ours, bare, rounds=3) * evaluations["bare"] / evaluations["ours"]
    record_property(f"our {name} / the bare library's, time an evaluation", ratio)
