"""The ci suite and the gate together, on real faults put into a copy of the code."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dsbbench.report.gate.judge import compare, compare_runs
from dsbbench.report.runs import load_run

ROOT = Path(__file__).parents[3]
pytestmark = pytest.mark.slow

TRAIN = "    return advance_traced(loss, progress, data, key, traced"
FAULTS = {
    "posterior drift": (
        *(
            "diffusion/posterior/interpolants.py",
            "return -x / 2 + sde.decay",
            "return x / 2 + sde.decay",
        ),
        *("ddps:updates=1500", "accuracy"),
    ),
    "general drift": (
        *(
            "diffusion/density/ddgs.py",
            "after = now.decay * z + sd * (",
            "after = now.decay * z - sd * (",
        ),
        *("dsb-gs:precondition=none,horizon=1,rounds=2,width=16", "accuracy"),
    ),
    "Jacobian": (
        *("models/target.py", " + self.support.log_jacobian(z)", ""),
        *("smc:precondition=none", "accuracy"),
    ),
    "slowdown": (
        *(
            "diffusion/training.py",
            TRAIN,
            TRAIN.replace("return ", "") + ", np.int32(updates))\n" + TRAIN,
        ),
        *("dsb-gs:precondition=none,horizon=1,rounds=2,width=16", "time"),
    ),
}


def run_ci(folder, out, *flags):
    command = [sys.executable, "-m", "dsbbench", "run", "ci", "--jobs", "1", "--out", str(out)]
    subprocess.run([*command, *flags], cwd=folder, capture_output=True)
    return out


@pytest.mark.parametrize("fault", FAULTS)
def test_the_gate_catches(fault, tmp_path):
    file, right, wrong, method, aspect = FAULTS[fault]
    path = shutil.copytree(ROOT / "dsbbench", tmp_path / "dsbbench") / file
    old = run_ci(tmp_path, tmp_path / "old", "-m", method)
    assert path.read_text().count(right) == 1
    path.write_text(path.read_text().replace(right, wrong))
    new = run_ci(tmp_path, tmp_path / "new", "-m", method, "--first-seed", "100")
    reasons = compare(old, new).reasons
    print(fault, reasons)
    assert any(f"{aspect} is worse" in reason for reason in reasons)


def false_alarms(run, comparisons):
    """Of so many comparisons between two sets of five seeds, drawn without overlap."""
    seeds = sorted({cell["seed"] for cell in run.entries[0].cells})

    def part(chosen):
        entries = [
            replace(entry, cells=[x for x in entry.cells if x["seed"] in chosen])
            for entry in run.entries
        ]
        return replace(run, entries=entries)

    rng = np.random.default_rng(0)
    splits = (rng.permutation(seeds) for _ in range(comparisons))
    return sum(compare_runs(part(x[:5]), part(x[5:10])).regressed for x in splits)


def test_unchanged_code_raises_at_most_one_alarm_in_twenty(tmp_path):
    run = load_run(run_ci(ROOT, tmp_path, "--first-seed", "100", "--seeds", "20"))
    assert false_alarms(run, 400) <= 20
