"""``dsbbench doctor`` on a sound machine, on a broken one, and on GPUs that are stood in for."""

import getpass
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from dsbbench.cli import doctor, main
from dsbbench.cli.doctor import installation
from dsbbench.cli.doctor.cells import Attempt
from dsbbench.cli.doctor.findings import anonymous
from dsbbench.harness.workers.gpus import NO_PLUGIN, Gpus


@pytest.fixture
def report(monkeypatch, capsys):
    """The status and text of a report on these GPUs, whose cells end as given."""

    def run(gpus, endings=None):
        def attempt(gpu, precision):
            return (endings or {}).get((gpu, precision), Attempt(-380.0, "some device"))

        monkeypatch.setattr(doctor, "find_gpus", lambda: gpus)
        monkeypatch.setattr(doctor, "attempt", attempt)
        monkeypatch.setattr(installation, "printed_by", lambda *_: "True")
        return main(["doctor"]), " ".join(capsys.readouterr().out.split())

    return run


@pytest.mark.slow
def test_a_sound_machine_passes(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "find_gpus", Gpus)
    assert main(["doctor"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "cpu float64 ok -380.84742" in text
    assert "cpu float32 ok -380.847" in text


def test_a_jax_that_cannot_be_imported_still_gives_an_anonymous_report(tmp_path):
    home = tmp_path / "Jane Doe"
    home.mkdir()
    complaint = f"cannot open {home}/lib/libjax.so on {platform.node()}"
    (home / "jax.py").write_text(f"raise ImportError({complaint!r})")
    variables = {
        "HOME": str(home),
        "USERPROFILE": str(home),
        "XLA_FLAGS": f"--xla_dump_to={home}/x",
    }
    variables["PYTHONPATH"] = os.pathsep.join([str(home), *sys.path])
    command = [sys.executable, "-m", "dsbbench", "doctor"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    text = " ".join(done.stdout.split())
    assert (done.returncode, done.stderr) == (1, "")
    assert "ImportError: cannot open libjax.so on HOST. The installation is damaged" in text
    assert f"Python {platform.python_version()}" in text
    assert "Doe" not in text
    assert tmp_path.name not in text


def test_each_gpu_is_judged_by_itself(report):
    endings = {
        ("3", "float32"): Attempt(-380.0001, "sound"),
        ("5", "float32"): Attempt(-380.01, "inexact"),
        ("7", "float64"): Attempt(error="CUDA_ERROR_OUT_OF_MEMORY"),
    }
    status, text = report(Gpus(("3", "5", "7")), endings)
    assert status == 1
    for line in ("gpu 0 float32 ok", "gpu 1 float32 DIFFERS", "gpu 2 float64 FAILED"):
        assert line in text
    assert "Do not trust its results" in text
    assert "Another program may hold the device" in text
    assert report(Gpus(("3",)), endings)[0] == 0


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        (NO_PLUGIN, 'pip install ".[cuda]"'),
        ("CUDA failed with RuntimeError: Unable to load cuSPARSE", "Unset LD_LIBRARY_PATH"),
        ("CUDA failed with cuInit(0): CUDA_ERROR_INSUFFICIENT_DRIVER", "Update NVIDIA's driver"),
        ("CUDA did not answer within 180 s", "Check that nvidia-smi works"),
    ],
)
def test_a_gpu_that_cannot_be_used_has_a_remedy(report, fault, remedy):
    status, text = report(Gpus(fault=fault))
    assert status == 1
    assert remedy in text


def test_wrong_versions_are_named(report, monkeypatch):
    real = installation._version
    wrong = {"jax": "0.4.1", "optax": "", "jax-cuda12-plugin": "0.4.1", "jax-cuda13-plugin": "0.4"}
    monkeypatch.setattr(installation, "_version", lambda name: wrong.get(name, real(name)))
    status, text = report(Gpus())
    assert status == 1
    assert 'version 0.4.1 is installed. Run pip install "jax>=' in text
    assert 'it is not installed. Run pip install "optax>=' in text
    assert "both CUDA 12 and CUDA 13" in text
    assert "jax-cuda12-plugin 0.4.1 does not match jaxlib" in text


def test_names_leave_the_text_but_not_the_words_that_hold_them(monkeypatch):
    monkeypatch.setattr(platform, "node", lambda: "node7.lab.example")
    monkeypatch.setattr(getpass, "getuser", lambda: "ann")
    monkeypatch.setattr(Path, "home", lambda: Path("/home/ann"))
    said = "node7.lab.example (node7) cannot write /scratch/ann, /tmp/ann_7 or /home/ann/x/y.so"
    assert anonymous(said) == "HOST (HOST) cannot write USER, USER_7 or y.so"
