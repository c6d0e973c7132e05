"""Targets and problems as torch and NumPy code sees them."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import dsbbench
from dsbbench.core import batches
from dsbbench.core.budget import Ledger, metering
from dsbbench.core.errors import InputError, OverBudget
from dsbbench.core.options import parameters_of
from dsbbench.registry import entry_points, load_registered

torch = pytest.importorskip("torch")

QUARTIC = dsbbench.DensityTarget("quartic", 2, lambda x: -jnp.sum(x**4))
SCALED = dsbbench.SimulatorTarget(
    "scaled", dist.LogNormal(0.0, 1.0), lambda key, x: x * jax.random.normal(key, (2,)), [1.0, 2.0]
)
QUICK = ("funnel", "gaussian-mixture")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in entry_points("target")
    ],
)
def test_the_torch_view_agrees_with_jax_in_value_and_gradient(name):
    if any(each.required for each in parameters_of(load_registered("target", name)).values()):
        pytest.skip("it needs a file, and shares its model with sonar")
    target = dsbbench.get_target(name)
    if "density" not in target.tracks:
        pytest.skip("it has no density")
    problem = target.problem("density")
    z = problem.torch.initial.sample(0, 4).requires_grad_()
    values = problem.torch.log_density(z)
    (values * torch.arange(1, 5)).sum().backward()
    exact, slopes = jax.jit(jax.vmap(jax.value_and_grad(problem.log_density)))(z.detach().numpy())
    finite = np.isfinite(exact)
    assert finite.any()
    np.testing.assert_allclose(values.detach(), exact, rtol=1e-6)
    np.testing.assert_allclose(z.grad[finite], (slopes * np.arange(1, 5)[:, None])[finite], 1e-5)


def test_each_row_is_counted_once_and_a_second_derivative_once_more():
    z = torch.tensor([[1.0, 2.0]] * 5, dtype=torch.float64, requires_grad=True)
    with metering(ledger := Ledger(12, "evaluations")):
        view = QUARTIC.problem("density").torch
        (score,) = torch.autograd.grad(view.log_density(z).sum(), z, create_graph=True)
        assert (score[4].tolist(), score.dtype, ledger.spent) == ([-4, -32], torch.float64, 5)
        score.sum().backward()
        assert (z.grad[4].tolist(), ledger.spent) == ([-12, -48], 10)
        with pytest.raises(OverBudget):
            view.log_density(z)


def test_a_target_on_the_host_is_not_counted_twice():
    view = dsbbench.from_torch(lambda x: -x.square().sum(1), dim=2).problem("density").torch
    z = torch.ones(4, 2, requires_grad=True)
    with metering(ledger := Ledger(100, "evaluations")):
        view.log_density(z).sum().backward()
    assert (ledger.spent, z.grad.unique().tolist()) == (4, [-2])


@pytest.mark.parametrize("shape", [(2,), (2, 2), (3, 7, 2), (0, 2)])
def test_rows_stay_rows(shape):
    x = np.random.default_rng(0).normal(size=shape)
    values, gradients = QUARTIC.problem("density").numpy.value_and_grad(x)
    np.testing.assert_allclose(values, -np.sum(x**4, axis=-1), 1e-5, strict=True)
    np.testing.assert_allclose(gradients, -4 * x**3, 1e-5, strict=True)


def test_changing_batch_sizes_share_few_programs():
    target = dsbbench.DensityTarget("square", 1, lambda x: -jnp.sum(x**2))
    before = batches._values._cache_size()
    for n in range(1, 40):
        np.testing.assert_array_equal(target.numpy.log_density(np.ones((n, 1))), -np.ones(n))
    assert batches._values._cache_size() - before == 3


def test_a_target_takes_tensors_on_its_own_scale():
    support = dist.constraints.positive
    target = dsbbench.DensityTarget("gamma", 1, lambda x: jnp.log(x) - x, support=support)
    x = torch.tensor([[2.0, 9.0], [-1.0, 9.0]], requires_grad=True)
    values = target.log_density(x[:, :1])
    values.sum().backward()
    np.testing.assert_allclose(values.detach(), [np.log(2) - 2, -np.inf], 1e-6)
    assert x.grad.tolist() == [[-0.5, 0], [0, 0]]
    with pytest.raises(InputError, match="1 coordinates"):
        target.log_density(x)


@pytest.mark.parametrize("shape", [(1,), (5, 1)])
def test_a_simulator_takes_and_returns_tensors_with_autograd(shape):
    x = torch.full(shape, 2.0, requires_grad=True)
    y = SCALED.simulate(3, x)
    y.sum().backward()
    np.testing.assert_allclose(y.detach(), SCALED.simulate(jax.random.key(3), np.full(shape, 2.0)))
    np.testing.assert_allclose(x.grad, y.detach().sum(-1, keepdim=True) / 2, 1e-6)
    assert len(y.unique()) == y.numel()


def test_the_simulator_problem_has_its_prior_its_observation_and_no_gradient():
    view = SCALED.problem("simulator").torch
    with metering(ledger := Ledger(10_000, "simulations")):
        z = view.initial.sample(0, 2048).requires_grad_()
        y = view.simulate(1, z)
    noise = y / z.detach().exp()
    assert (ledger.spent, y.requires_grad, len(z.unique()) > 2040) == (2048, False, True)
    assert abs(noise.std() - 1) < 4 / np.sqrt(2 * noise.numel())
    normal = torch.distributions.Normal(0.0, 1.0).log_prob(z)[:, 0]
    torch.testing.assert_close(view.initial.log_prob(z), normal)
    view.observation.zero_()
    assert view.observation.tolist() == [1, 2]


WITHOUT_TORCH = """
import sys
import scipy.stats  # Its import would trip over the None below.
sys.modules.update(torch=None, sbi=None)
import dsbbench, pytest
from dsbbench.registry import entry_points, load_registered

for name in entry_points("method"):
    load_registered("method", name)
target = dsbbench.get_target("examples/numpy_simulator.py::target")
assert target.numpy.simulate(0, [1.0]).sum() == 50
assert len(dsbbench.sample("gaussian", "prior", samples=5)) == 5
for call in (
    lambda: dsbbench.sample(target, "sbi-npe"),
    lambda: target.torch,
    lambda: dsbbench.from_torch(sum, dim=1),
):
    with pytest.raises(dsbbench.InputError, match=r'pip install "dsbbench.torch."'):
        call()
"""


def test_everything_else_works_without_torch(pytestconfig):
    command = [sys.executable, "-c", WITHOUT_TORCH]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_torch_on_the_cpu_works_with_jax_on_a_gpu(monkeypatch):
    from dsbbench.core.torch_arrays import TorchArrays

    class OnGpu:
        def __array__(self, dtype=None, copy=None):
            return np.arange(3, dtype=np.float32)

        def __dlpack_device__(self):
            raise AssertionError("Torch not compiled with CUDA enabled")

        __dlpack__ = __dlpack_device__

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    arrays = TorchArrays()
    assert arrays.joined([OnGpu(), OnGpu()]).tolist() == [0, 1, 2, 0, 1, 2]
    # An array that is committed to the CPU would take the density there with it.
    assert not jnp.asarray(arrays.to_jax(torch.ones(2, 3))).committed


def test_a_slice_of_rows_reaches_dlpack_aligned(monkeypatch):
    from dsbbench.core.torch_arrays import TorchArrays

    arrays, addresses, real = TorchArrays(), [], jax.dlpack.from_dlpack
    arrays._both_on_gpu = True
    monkeypatch.setattr(
        jax.dlpack, "from_dlpack", lambda x: addresses.append(x.data_ptr()) or real(x)
    )
    monkeypatch.setattr(torch.cuda, "current_stream", torch.cpu.current_stream)
    monkeypatch.setattr(torch.cpu.Stream, "synchronize", lambda _: None, raising=False)
    rows = torch.arange(21.0).reshape(7, 3)[1:]
    assert rows.data_ptr() % 16
    sums = batches.Pointwise(arrays, jnp.sum, 3)(rows)
    assert sums.tolist() == rows.sum(1).tolist()
    assert [address % 16 for address in addresses] == [0, 0, 0]
