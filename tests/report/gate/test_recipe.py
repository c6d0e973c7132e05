"""The recipe for other repositories, run as the manual gives it, on a library that then breaks."""

import os
import re
import subprocess
import sys
from pathlib import Path

MANUAL = (Path(__file__).parents[3] / "docs/regression-gate.md").read_text("utf-8")
RECIPE = MANUAL.partition("## In your own repository")[2].partition("\n## ")[0]
LIBRARY = """\
import numpy as np

def sample(log_density, x, steps, seed):
    rng, value = np.random.default_rng(seed), log_density(x)
    for _ in range(steps):
        proposal = x + rng.normal(size=x.shape)
        proposed = log_density(proposal)
        accept = np.log(rng.random(len(x))) < proposed - value
        x, value = np.where(accept[:, None], proposal, x), np.where(accept, proposed, value)
    return x
"""


def test_the_recipe_passes_a_sound_library_and_fails_a_broken_one(tmp_path):
    files = dict(re.findall(r"^`([\w./]+)` .*?^```\w+\n(.*?)^```", RECIPE, re.S | re.M))
    # One target shows as much as two, and each run spends its time compiling.
    files["./bench/gate.toml"] = re.sub(
        r'(targets = \["[^"]+").*', r"\1]", files["./bench/gate.toml"]
    )
    for name, text in (files | {"src/mylib/__init__.py": LIBRARY}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    install, *job = re.findall(r"- run: (.*)", files[".github/workflows/gate.yml"])
    assert install.startswith("pip install")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    # An editable install does no more than put the source on the search path.
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(tmp_path / "src")}

    def shell(*lines):
        words = ["bash", "-euc", "\n".join(lines)]
        return subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)

    baseline = shell("git init", *re.findall(r"^```sh\n(.*?)^```", RECIPE, re.S | re.M))
    assert baseline.returncode == 0, baseline.stderr
    staged = shell("git ls-files bench/baseline").stdout.split()
    assert {Path(name).suffix for name in staged} == {"", ".json", ".parquet"}
    sound = shell(*job)
    assert sound.returncode == 0, sound.stdout + sound.stderr
    broken = LIBRARY.replace("proposed - value", "value - proposed")
    (tmp_path / "src/mylib/__init__.py").write_text(broken)
    caught = shell(*job)
    assert (caught.returncode, "accuracy is worse" in caught.stdout) == (1, True), caught.stderr
