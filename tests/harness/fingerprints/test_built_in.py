"""A built-in cell depends on all of dsbbench that it runs, and on little else."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dsbbench.harness.fingerprints.built_in import built_in_reach, measuring_reach
from dsbbench.harness.measuring.summaries import scores_of
from dsbbench.harness.single import checked_trial
from dsbbench.registry import entry_points, load_registered

ROOT = Path(__file__).parents[3]
VERSIONS = """\
import json
from dsbbench.harness.fingerprints.built_in import built_in_version, measuring_reach
targets = {x: built_in_version("target", x) for x in ("gmm9", "gmm40", "sonar")}
methods = {x: built_in_version("method", x) for x in ("ddgs", "smc")}
print(json.dumps(targets | methods | {"measuring": measuring_reach(False).digest}))
"""


@pytest.fixture
def changed_by(tmp_path):
    """Which versions an edit to a copy of the source changes."""
    skipped = shutil.ignore_patterns("stored", "__pycache__")
    copy = shutil.copytree(ROOT / "dsbbench", tmp_path / "dsbbench", ignore=skipped)
    for name in ("targets", "baselines"):
        shutil.copytree(ROOT / name, copy / name, ignore=skipped)

    def versions():
        return json.loads(subprocess.check_output([sys.executable, "-c", VERSIONS], cwd=tmp_path))

    def after(*edits):
        before = versions()
        for pattern, old, new in edits:
            texts = {path: path.read_text("utf-8") for path in copy.glob(pattern)}
            assert any(old in text for text in texts.values())
            for path, text in texts.items():
                path.write_text(text.replace(old, new), "utf-8")
        return {name for name, version in versions().items() if version != before[name]}

    return after


def test_unrelated_edits_change_nothing(changed_by, tmp_path):
    shutil.copy(ROOT / "dsbbench/diffusion/networks.py", tmp_path / "dsbbench/core/nets.py")
    edits = [
        ("core/arviz_export.py", "import arviz", "print(); import arviz"),
        ("core/draws.py", "return to_arviz(values, ", "return to_arviz(+values, "),
        ("core/weights.py", "def resample(", "def unused(): return 1\n\ndef resample("),
        ("models/scipy_laws.py", "    return ", "    return 0, "),
        ("models/target.py", "must be text", "has to be text"),
        ("**/*.py", "dsbbench.diffusion.networks import", "dsbbench.core.nets import"),
        (
            "**/*.py",
            "import flow, networks",
            "import flow\nfrom dsbbench.core import nets as networks",
        ),
    ]
    assert changed_by(*edits) == set()


def test_an_edit_changes_what_can_reach_it(changed_by):
    edits = [
        ("targets/mixtures.py", '"gmm40"', '"forty"'),
        ("targets/data/sonar.csv", "0.02", "0.03"),
        ("diffusion/networks.py", "    return ", "    return 0, "),
        ("metrics/mmd.py", "    return ", "    return 0, "),
    ]
    assert changed_by(*edits) == {"gmm40", "sonar", "ddgs", "measuring"}


def definitions_run_by(action):
    found = set()

    def note(frame, event, _):
        module = frame.f_globals.get("__name__", "") if event == "call" else ""
        if module.startswith("dsbbench."):
            found.add(f"{module}.{frame.f_code.co_qualname.partition('.')[0]}")

    sys.setprofile(note)
    try:
        action()
    finally:
        sys.setprofile(None)
    return {name for name in found if "<" not in name and "__create_fn__" not in name}


def test_building_a_target_runs_nothing_beyond_its_reach():
    for each in sorted(entry_points("target").keys() - {"logistic"}):
        ran = definitions_run_by(load_registered("target", each))
        assert ran
        # These only say that a prior is not of their kind.
        assert ran - set(built_in_reach("target", each).names) <= {
            "dsbbench.models.scipy_laws.is_scipy_law",
            "dsbbench.models.torch_laws.is_torch_law",
        }


@pytest.mark.parametrize(
    ("target", "method"),
    [("bod", "rejection-abc"), pytest.param("bimodal", "ddgs", marks=pytest.mark.slow)],
)
def test_a_cell_runs_nothing_beyond_its_reach(target, method):
    trial = checked_trial(target, method, 2e4, 0, 50, None)

    def cell():
        reference = trial.target.value.reference(trial.observation)
        scores_of(trial.draw(trial.train()).draws, reference, ("mmd",))

    reaches = built_in_reach("target", target), built_in_reach("method", method)
    within = {name for each in (*reaches, measuring_reach(False)) for name in each.names}
    ran = definitions_run_by(cell)
    assert len(ran) > 20
    assert ran - within == set()
