"""Seats, devices and precision. The tests marked gpu have never run: no GPU was at hand."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from toys import PLUGIN

import dsbbench
from dsbbench.files.results import read_tables
from dsbbench.harness.measuring import memory
from dsbbench.harness.workers import devices, gpus
from dsbbench.harness.workers import machine as machine_module
from dsbbench.harness.workers.devices import Hardware, Seat, seats_for
from dsbbench.harness.workers.gpus import Gpus, choose_device, find_gpus

needs_gpu = pytest.mark.skipif(not find_gpus().names, reason="no GPU")


@pytest.mark.parametrize(
    ("cores", "host_gb", "driver_says", "each"),
    [
        (16, 128, "81000 MiB, Default, Disabled", 4),
        (64, 512, "81000 MiB, Default, Disabled", 9),
        (64, 32, "81000 MiB, Default, Disabled", 2),
        (16, 128, "81000 MiB, Default, [N/A]\n17000 MiB, Default, [N/A]", 2),
        (1, 128, "81000 MiB, Default, Disabled", 1),
        (16, 128, "81000 MiB, Exclusive_Process, Disabled", 1),
        (16, 128, "81000 MiB, Default, Enabled", 1),
        (16, 128, "", 1),
    ],
)
def test_each_gpu_gets_the_workers_that_fit_and_they_see_it_alone(
    cores, host_gb, driver_says, each, monkeypatch
):
    monkeypatch.setattr(devices, "core_count", lambda: cores)
    monkeypatch.setattr(machine_module, "memory_size", lambda: host_gb * 2**30)
    monkeypatch.setattr(machine_module, "printed_by", lambda *_: driver_says)
    seats = seats_for(Hardware("gpu"), None, ("2", "GPU-5f"))
    environments = [seat.environment() for seat in seats]
    assert [x["CUDA_VISIBLE_DEVICES"] for x in environments] == each * ["2", "GPU-5f"]
    assert {x["XLA_PYTHON_CLIENT_PREALLOCATE"] for x in environments} == {"false"}
    assert [seat.index for seat in seats_for(Hardware("gpu"), 3, ("2", "5"))] == [0, 1, 0]


@pytest.mark.skipif(bool(find_gpus().names), reason="a GPU is present")
def test_a_missing_gpu_is_an_error():
    with pytest.raises(dsbbench.InputError, match="finds no GPU"):
        dsbbench.run(targets=["funnel"], methods=["prior"], device="gpu")


def test_a_gpu_worker_pays_for_determinism_or_tuning_only_if_the_user_says_so(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    flags = Seat(Hardware("gpu")).environment()["XLA_FLAGS"]
    assert "deterministic" not in flags
    assert "autotune_level=0" in flags
    assert "gpu" not in Seat(Hardware("cpu")).environment()["XLA_FLAGS"]
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_deterministic_ops=true --xla_gpu_autotune_level=4")
    flags = Seat(Hardware("gpu")).environment()["XLA_FLAGS"]
    assert "ops=true" in flags
    assert "autotune_level=0" not in flags


def test_jax_takes_a_gpu_workers_settings_and_keeps_full_precision_in_a_custom_rule():
    script = """
import jax
f = jax.custom_jvp(lambda x: x @ x)
f.defjvp(lambda x, dx: (f(*x), 2 * x[0] @ dx[0]))
print(jax.jit(jax.value_and_grad(jax.jit(f))).lower(jax.numpy.ones(3)).as_text())
"""
    variables = os.environ | Seat(Hardware("gpu")).environment() | {"JAX_PLATFORMS": "cpu"}
    products = products_in(subprocess.check_output([sys.executable, "-c", script], env=variables))
    assert products == {"HIGHEST"}


def test_lgcps_gradient_keeps_full_precision_in_any_process():
    problem = dsbbench.get_target("lgcp").problem("density")
    # An inner jit makes JAX trace the derivative rule after the density has returned.
    program = jax.jit(jax.grad(jax.jit(problem.log_density))).lower(jax.numpy.zeros(problem.dim))
    assert products_in(program.as_text().encode()) == {"HIGHEST"}


def products_in(program):
    lines = [line for line in program.splitlines() if b"dot_general" in line]
    return {"HIGHEST" if b"HIGHEST" in line else "DEFAULT" for line in lines}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """The GPUs that are found with or without a driver, and with this code as JAX's plug-in."""

    def find(driver, plugin=None):
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(gpus, "_DRIVER_FILES", [tmp_path] * driver)
        if plugin is not None:
            (tmp_path / "jax_plugins").mkdir()
            (tmp_path / "jax_plugins/stand_in.py").write_text(f"def initialize():\n    {plugin}")
            monkeypatch.syspath_prepend(tmp_path)
            monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        return find_gpus.__wrapped__()

    if find_gpus() != Gpus():
        pytest.skip("this machine has a driver or a plug-in of its own")
    return find


def test_a_broken_cuda_is_named_whether_or_not_a_gpu_was_asked_for(machine):
    found = machine(True, "raise RuntimeError('Unable to load cuSPARSE.')")
    assert found == Gpus(fault="CUDA failed with RuntimeError: Unable to load cuSPARSE")
    said = []
    assert choose_device("cpu", lambda: found, said.append) == "cpu"
    assert said == []
    assert choose_device("auto", lambda: found, said.append) == "cpu"
    assert "Using the CPU: CUDA failed with RuntimeError" in said[0]
    with pytest.raises(dsbbench.InputError, match="cuSPARSE"):
        choose_device("gpu", lambda: found, said.append)


def test_only_a_machine_with_no_sign_of_a_gpu_has_no_fault(machine, monkeypatch):
    assert machine(False) == Gpus()
    assert machine(True) == Gpus(fault=gpus.NO_PLUGIN)
    monkeypatch.setattr(gpus, "_PROBE", "raise SystemExit(1)")
    assert machine(False, "pass") == Gpus(fault=gpus.NO_DRIVER)
    monkeypatch.setattr(gpus, "_PROBE", "print(2)")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, GPU-5f")
    assert find_gpus.__wrapped__() == Gpus(("3", "GPU-5f"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert find_gpus.__wrapped__() == Gpus()


def test_device_memory_adds_torchs_peak_to_jaxs_and_is_never_an_earlier_fits(monkeypatch):
    peaks = {"jax": 0, "torch": 9 * 2**20}
    cuda = SimpleNamespace(
        is_initialized=lambda: True,
        max_memory_allocated=lambda: peaks["torch"],
        reset_peak_memory_stats=lambda: peaks.update(torch=0),
    )
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    gpu = SimpleNamespace(memory_stats=lambda: {"peak_bytes_in_use": peaks["jax"]})
    first = memory.watch_device(gpu)
    peaks["jax"] += 2 * 2**20
    peaks["torch"] += 5 * 2**20
    assert first() == 7
    assert memory.watch_device(gpu)() is None
    assert memory.watch_device(jax.devices("cpu")[0])() is None


def test_a_compiled_program_that_was_cut_short_is_replaced(tmp_path):
    script = """
import pathlib, sys, warnings
from dsbbench.cli.process import prepare_jax
prepare_jax("cpu")
import jax
warnings.simplefilter("error")
hits = []
jax.monitoring.register_event_listener(lambda name: hits.append(name.endswith("/cache_hits")))
for damage in (True, False, False):
    hits.clear()
    jax.clear_caches()
    print(jax.jit(lambda x: 2 * x)(3), sum(hits))
    for entry in pathlib.Path(sys.argv[1]).iterdir() if damage else ():
        entry.write_bytes(entry.read_bytes()[:100])
"""
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], env=variables)
    assert printed.splitlines() == [b"6 0", b"6 0", b"6 1"]


@pytest.mark.slow
def test_workers_compute_on_their_own_device_at_the_precision_asked(tmp_path, monkeypatch):
    class Whereabouts(dsbbench.Method):
        family = "control"

        def sample(self, problem, run, state):
            points = problem.initial.sample(run.next_key(), run.samples)
            run.note(f"{points.device.id} {problem.log_density(points[0]).dtype}")
            return points

    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=2")
    grid = {"targets": [f"{PLUGIN}::unknown"], "methods": [Whereabouts], "seeds": 2, "samples": 5}
    table = dsbbench.run(**grid, jobs=2, device="cpu", precision="float64", out=tmp_path)
    cells = read_tables(tmp_path).cells.sort_values("device_index")
    assert list(cells["message"]) == ["0 float64", "1 float64"]
    assert list(cells["device_index"]) == [0, 1]
    # That target has no reference: cost and time are recorded, and accuracy is absent.
    assert {"evaluations", "wall_seconds"} <= set(table["metric"])
    assert not {"mmd", "c2st", "log_z_error"} & set(table["metric"])


@pytest.mark.gpu
@needs_gpu
def test_both_families_run_on_a_gpu(tmp_path):
    grid = {"targets": ["ionosphere"], "methods": ["ddgs", "smc"], "budgets": [1e7], "seeds": 1}
    table = dsbbench.run(**grid, device="gpu", jobs=2, out=tmp_path)
    cells = read_tables(tmp_path).cells
    assert set(cells["device"]) == {"gpu"}
    assert (cells["device_memory_mb"] > 0).all()
    assert list(table[table["metric"] == "log_z_error"]["value"] < 0.3) == [True, True]
