"""A cell's id follows data and code from outside a user's file, wherever they lie."""

import os
import sys

import numpy as np
import numpyro.distributions as dist
import pytest

import dsbbench
from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import choose_suite
from dsbbench.harness.workers.devices import Hardware

HEADER = """\
import importlib, json, os, sys
from pathlib import Path
import jax.numpy as jnp, numpy as np, numpyro.distributions as dist, dsbbench
HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "lib"))
sys.path.append(str(HERE.parent / "site-packages"))
"""
# Each is an expression whose value moves from 0 to 4.
SOURCES = {
    "a file": "float(np.loadtxt(HERE / 'mean.txt'))",
    "a file with a computed name": "float(np.loadtxt(next(HERE.glob('*.txt'))))",
    "the environment": "float(os.environ['MEAN'])",
    "a helper elsewhere": "importlib.import_module('helper').mean()",
    "a package's own import": "importlib.import_module('mylib').mean()",
    "an installed library's dependency": "importlib.import_module('theirs').mean()",
}
USES = {
    "NumPy density": "it = dsbbench.from_numpy(lambda x: -np.sum(np.asarray(x - {}) ** 2), 1)",
    "NumPy simulator": (
        "it = dsbbench.SimulatorTarget('s', dist.Normal(jnp.zeros(1), 1.0),"
        " lambda rng, x: rng.normal(x + {}), [[0.0]])"
    ),
    "method": "class it(dsbbench.Method):\n    def sample(self, problem, run, state): return {}",
}
CASES = [
    # These cost most, since they switch to float64. Two tests below cover the same ground.
    pytest.param("NumPy density", "a file with a computed name", marks=pytest.mark.slow),
    pytest.param("NumPy density", "the environment", marks=pytest.mark.slow),
    ("NumPy simulator", "a file with a computed name"),
    *(("method", x) for x in SOURCES if "computed" not in x),
]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(mean, model):
        sign = "-" if mean else "+"
        files = {
            "model/model.py": HEADER + model,
            "model/mean.txt": f"{mean}",
            "lib/helper.py": f"def mean(): return {mean}\ndef shift(x): return x {sign} 2",
            "lib/mylib/__init__.py": "from .inner import mean",
            "lib/mylib/inner.py": "from helper import mean",
            "site-packages/theirs.py": "from deeper import mean",
            "site-packages/deeper.py": f"def mean(): return {mean}",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setenv("MEAN", str(mean))
        return f"{tmp_path / 'model/model.py'}::it"

    yield write
    for name in ("helper", "mylib", "mylib.inner", "theirs", "deeper"):
        sys.modules.pop(name, None)


def ids(target="gmm9", method="prior"):
    grid = {"targets": [target], "methods": [method], "seeds": 1}
    return list(make_plan(choose_suite(None, grid, False), Hardware()).cells)


@pytest.mark.parametrize(("use", "source"), CASES)
def test_a_change_outside_the_file_renews_its_cells(project, use, source):
    def planned(mean):
        name = project(mean, USES[use].format(SOURCES[source]))
        return ids(method=name) if use == "method" else ids(name)

    assert planned(0) == planned(0) != planned(4)


def test_data_that_are_read_once_are_read_again_for_the_next_run(project):
    model = f"MEAN = {SOURCES['a file with a computed name']}\n" + USES["NumPy density"]
    assert ids(project(0, model.format("MEAN"))) != ids(project(4, model.format("MEAN")))


@pytest.mark.parametrize(
    "loading", ["from helper import shift", "exec(next(HERE.parent.glob('*/h*.py')).read_text())"]
)
def test_a_jax_density_follows_a_helper_in_another_folder(project, loading):
    model = f"{loading}\nit = dsbbench.DensityTarget('d', 1, lambda x: -shift(x[0]) ** 2)"
    assert ids(project(0, model)) == ids(project(0, model)) != ids(project(4, model))


def test_a_log_and_a_simulators_own_noise_do_not_renew_cells(project):
    model = USES["NumPy simulator"].format("noise()") + (
        "\n\ndef noise():\n"
        "    with open(HERE / 'calls.log', 'a') as log: log.write('.')\n"
        "    return np.random.default_rng().normal()\n"
    )
    definition, _, function = model.partition("\n\n")
    name = project(0, function + definition)
    assert ids(name) == ids(name)


def test_an_object_follows_what_it_reads_and_imports(project, tmp_path):
    project(0, "")
    sys.path.append(str(tmp_path / "lib"))
    names = {"__name__": "notebook", "__file__": str(tmp_path / "model/model.py"), "os": os}
    source = HEADER + USES["NumPy density"].format(SOURCES["the environment"])
    source += "\nclass Lazy(dsbbench.Method):\n    def sample(self, *_):\n        import helper"
    exec(source, names)
    before = ids(names["it"]), ids(method=names["Lazy"])
    assert before == (ids(names["it"]), ids(method=names["Lazy"]))
    project(4, "")
    assert ids(names["it"]) != before[0]
    assert ids(method=names["Lazy"]) != before[1]


def test_planning_leaves_the_callers_generator_and_class_as_they_were():
    rng = np.random.default_rng(0)
    prior = dist.Normal(np.zeros(1), 1.0)
    target = dsbbench.SimulatorTarget("s", prior, lambda _, x: rng.normal(x), [[0.0]])

    class Mine(dsbbench.Method):
        track = "simulator"

        def sample(self, problem, run, state):
            raise NotImplementedError

    sample = Mine.sample
    assert ids(target, Mine) == ids(target, Mine)
    assert Mine.sample is sample
