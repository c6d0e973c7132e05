"""The files in examples/, as users run them."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import dsbbench
from dsbbench.harness.measuring.audit import audit

EXAMPLES = Path(__file__).parents[1] / "examples"
TORCH_DDGS = f"{EXAMPLES / 'torch_ddgs.py'}::TorchDDGS:steps=8,batch=64,width=16"
RANDOM_WALK = f"{EXAMPLES / 'jax_sampler.py'}::RandomWalk"
DECAY = f"{EXAMPLES / 'numpy_simulator.py'}::target"
LOG_Z = np.log(2 * np.pi * 0.25)
SHIFTED = dsbbench.DensityTarget("shifted", 2, lambda x: -2 * jnp.sum((x - 1.5) ** 2), LOG_Z)

GREEDY = """
import dsbbench

class Greedy(dsbbench.Method):
    def sample(self, problem, run, state):
        z = problem.torch.initial.sample(0, run.samples)
        try:
            while True:
                problem.torch.log_density(z)
        except Exception:
            return z
"""


@pytest.mark.parametrize("options", ["", ",score=true"])
def test_torch_ddgs_learns_and_its_count_is_the_calls_that_it_made(options):
    pytest.importorskip("torch")
    seen = []

    def log_density(x):
        seen.append(len(x))
        return -2 * (x - 1.5).square().sum(dim=1)

    target, budget = dsbbench.from_torch(log_density, dim=2), 50_000 if options else 12_000
    seen.clear()
    draws = dsbbench.sample(target, TORCH_DDGS + options + ",learning_rate=0.03", budget, 0, 1024)
    assert 0.9 * budget < draws.info["evaluations"] == sum(seen) <= budget
    assert draws.info["ess"] > 200
    assert abs(draws.info["log_z"] - LOG_Z) < 4 * np.sqrt(1 / draws.info["ess"] - 1 / 1024)
    np.testing.assert_allclose(draws.values.mean(axis=0), 1.5, atol=0.2)


@pytest.mark.parametrize("method", [TORCH_DDGS + ",score=true", RANDOM_WALK], ids=["torch", "jax"])
def test_the_samplers_pass_the_audit(method):
    pytest.importorskip("torch")
    found = audit(SHIFTED, method, budget=3000, samples=64)
    assert found.stated == found.counted > 2700


@pytest.mark.slow
def test_the_torch_example_runs_as_a_cell_and_a_greedy_plug_in_is_over_budget(tmp_path):
    pytest.importorskip("torch")
    (tmp_path / "greedy.py").write_text(GREEDY)
    methods = [f"{tmp_path / 'greedy.py'}::Greedy", TORCH_DDGS]
    table = dsbbench.run(
        targets=[SHIFTED], methods=methods, budgets=[640], seeds=1, samples=64, out=tmp_path / "out"
    )
    greedy, ddgs = (table[table["method"].str.contains(name)] for name in ("Greedy", "DDGS"))
    assert greedy["status"].tolist() == ["over_budget"]
    assert greedy["value"].isna().all()
    assert ddgs.set_index("metric")["value"]["evaluations"] == 640


def test_the_random_walk_finds_the_numpy_simulators_posterior():
    draws = dsbbench.sample(DECAY, RANDOM_WALK + ":step=0.4", budget=16_000, samples=256)
    rates = np.linspace(0.3, 3, 500)
    chances = -np.diff(np.exp(-np.outer(rates, [0, 0.5, 1, 2, np.inf])))
    density = stats.lognorm.pdf(rates, 0.7) * stats.multinomial.pmf([24, 12, 10, 4], 50, chances)
    mean = integrate.trapezoid(rates * density) / integrate.trapezoid(density)
    assert abs(draws["rate"].mean() - mean) < 4 * draws["rate"].std() / 16 < 0.06


def test_the_numpy_simulator_agrees_with_its_likelihood():
    counts = dsbbench.get_target(DECAY).numpy.simulate(0, np.ones((1024, 1)))
    expected = -50 * np.diff(np.exp(-np.array([0, 0.5, 1, 2, np.inf])))
    assert np.all(abs(counts.mean(axis=0) - expected) < 4 * counts.std(axis=0) / 32)


@pytest.mark.parametrize(
    ("method", "budget", "has_log_z"),
    [
        ("emcee_sampler.py::Emcee", 16_000, False),
        ("dynesty_sampler.py::Dynesty:live=50", 20_000, True),
        ("dynesty_sampler.py::Dynesty:live=50", 900, False),
    ],
)
def test_other_libraries_find_the_target_within_the_budget(method, budget, has_log_z):
    pytest.importorskip(method.partition("_")[0])
    draws = dsbbench.sample(SHIFTED, str(EXAMPLES / method), budget, samples=500)
    assert draws.shape == (500, 2)
    assert draws.info["evaluations"] <= budget
    assert draws.weights @ draws.values == pytest.approx(1.5, abs=2 / np.sqrt(draws.info["ess"]))
    assert ("log_z" in draws.info) == has_log_z
    if has_log_z:
        assert abs(draws.info["log_z"] - LOG_Z) < 4 * draws.info["log_z_se"] < 1.6
