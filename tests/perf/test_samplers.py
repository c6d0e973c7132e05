"""A training step and a draw for each diffusion sampler, and DDGS beside the torch example."""

import importlib.util
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import pytest
from gaussian_models import new_run

import dsbbench
from dsbbench.diffusion import training
from dsbbench.diffusion.density import ddgs
from dsbbench.diffusion.density.methods import DDGS
from dsbbench.diffusion.density.start import fitted_start
from dsbbench.diffusion.sde import Chain

STEPS, BATCH, WIDTH, DIM = 64, 256, 64, 10
UPDATES = 500


@pytest.fixture(scope="module")
def ddgs_steps():
    problem, key = dsbbench.get_target("funnel").problem("density"), jax.random.key(0)
    start = fitted_start(DDGS(precondition="none"), problem, new_run(10**6), 1)
    model = start.model(Chain.stationary(6, STEPS), "silu", BATCH)
    progress = training.start(model.new_control(key, WIDTH, learn_noise=False))
    arguments = ddgs.loss, progress, model, key, training.Schedule(UPDATES)
    return lambda count=1: jax.block_until_ready(training.advance(*arguments, count))


@pytest.mark.parametrize(("count", "rounds"), [(1, 100), (20, 20)])
def test_ddgs_step_beside_torch(time_over, record_property, ddgs_steps, count, rounds):
    """A lone step also pays for the call of the compiled loop, which training makes once."""
    torch = pytest.importorskip("torch")
    file = Path(__file__).parents[2] / "examples" / "torch_ddgs.py"
    spec = importlib.util.spec_from_file_location("torch_ddgs", file)
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    sampler = example.Sampler(dsbbench.get_target("funnel").problem("density").torch, STEPS, WIDTH)
    optimiser = torch.optim.Adam(sampler.parameters())

    def theirs():
        for _ in range(count):
            example.training_step(sampler, optimiser, BATCH)

    ratio = time_over(partial(ddgs_steps, count), theirs, rounds)
    record_property(f"eager torch / DDGS, time of a training step, {count} at a time", 1 / ratio)


def test_ddgs_step_beside_matrix_products(time_over, record_property, ddgs_steps):
    size = 1024
    matrix, square = jax.numpy.ones((size, size), "float32"), jax.jit(lambda x: x @ x)
    ratio = time_over(ddgs_steps, lambda: square(matrix).block_until_ready(), rounds=100)
    # Two operations a weight, forwards, and twice that backwards.
    operations = 6 * STEPS * BATCH * (2 * DIM * WIDTH + WIDTH**2)
    record_property("DDGS step / matrix products, float32 rate", operations / (2 * size**3) / ratio)


GENERAL = "precondition=none,score=true,z_share=0,batch=64,steps=16"
SAMPLERS = {
    **{
        x: ("funnel", f"{x}:{GENERAL}", 17 * (2000 + 64 * UPDATES))
        for x in ("ddgs", "dsb-gs", "pis")
    },
    **{
        x: ("two-moons", f"{x}:precondition=none,updates={UPDATES}", 2000)
        for x in ("ddps", "dsb-ps", "ddps-sequential", "flow-matching", "bridge-matching")
    },
    "guided": ("bod", f"guided:precondition=none,updates={UPDATES}", 20_000),
}


@pytest.fixture(scope="module", params=SAMPLERS)
def fitted(request):
    return dsbbench.fit(*SAMPLERS[request.param], seed=100)


def test_fit_of_500_updates(benchmark, fitted):
    benchmark.pedantic(replace(fitted.trial, seed=101).train, rounds=2)


def test_2000_draws(benchmark, fitted):
    benchmark.pedantic(fitted.sample, rounds=3, warmup_rounds=1)
