"""Tidying keeps a cell's id, and any change to what the code does or reads renews it."""

from array import array
from collections import defaultdict, deque
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import dsbbench
from dsbbench.core.reference import save_reference
from dsbbench.harness.fingerprints.live_objects import Structure
from dsbbench.harness.fingerprints.model_data import data_digest
from dsbbench.harness.fingerprints.source_code import plugin_code
from dsbbench.harness.storage.user_references import keep
from dsbbench.registry import resolve_target

MAIN = """\
import math
import parts
from scales import WIDE, narrow

def density(x, power=2):
    if x > 0:
        return parts.shift(x) ** power * WIDE
    return math.exp(narrow(x, by='half'))
"""
FILES = {
    "main.py": MAIN,
    "parts.py": "def shift(x):\n    return x + 1\n",
    "scales.py": "WIDE = 3.0\nNARROW = 1.0\ndef narrow(x, by):\n    return x / 2\n",
}


def code_of(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return plugin_code(folder / "main.py")


def edited(*pairs):
    files = FILES
    for old, new in pairs:
        assert any(old in text for text in files.values())
        files = {name: text.replace(old, new) for name, text in files.items()}
    return files


def moved(files, **places):
    return {places.get(name[:-3], name): text for name, text in files.items()}


TIDYINGS = {
    "comment": edited(("x + 1", "x + 1  # one"), ("import math", "# Hello.\n\nimport math")),
    "docstrings": edited(("2):\n", '2):\n    """Why."""\n'), ("WIDE = ", '"""Scales."""\nWIDE = ')),
    "layout": edited(
        ("(x, by='half')", '(\n        (x),\n        by="half",\n    )'), ("3.0", "3.")
    ),
    "line ends and a mark": {
        k: b"\xef\xbb\xbf" + v.replace("\n", "\r\n").encode() for k, v in FILES.items()
    },
    "order of imports": edited(
        ("import math\nimport parts\n", ""), ("WIDE, narrow", "narrow, WIDE\nimport parts, math")
    ),
    "a file renamed": moved(edited(("parts", "pieces")), parts="pieces.py"),
    "files put in a folder": moved(
        edited(("parts", "lib.parts"), ("from scales", "from lib.scales")),
        parts="lib/parts.py",
        scales="lib/scales.py",
    ),
    "files put in a package": moved(
        edited(("import parts", "from lib import parts")), parts="lib/parts.py"
    )
    | {"lib/__init__.py": '"""Parts."""'},
}
CHANGES = {
    "a constant": edited(("3.0", "3.5")),
    "a constant's type": edited(("3.0", "3")),
    "a default": edited(("power=2", "power=4")),
    "an operator": edited(("x + 1", "x - 1")),
    "a text": edited(("'half'", "'third'")),
    "indentation": edited(("    return math", "        return math")),
    "another name imported": edited(("import WIDE", "import NARROW as WIDE")),
    "another library": edited(("import math", "import numpy as math")),
    "a later import of one name": edited(("narrow\n", "narrow\nfrom math import tau as WIDE\n")),
    "an import for its effect": edited(("import math", "import math, setup"))
    | {"setup.py": "import jax\njax.config.update('jax_enable_x64', True)"},
    "a package that runs code": TIDYINGS["files put in a package"] | {"lib/__init__.py": "print()"},
}


@pytest.mark.parametrize("name", TIDYINGS)
def test_tidying_keeps_the_fingerprint(tmp_path, name):
    assert code_of(tmp_path / "after", TIDYINGS[name]) == code_of(tmp_path / "before", FILES)


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_renews_the_fingerprint(tmp_path, name):
    assert code_of(tmp_path / "after", CHANGES[name]) != code_of(tmp_path / "before", FILES)


@pytest.mark.parametrize(
    "main",
    [
        "import a, b\ny = {}.f() - {}.f()",
        "from {} import f\nfrom {} import f",
        "from {} import *\nfrom {} import *",
        "'''{} {}'''\nmodel = __doc__",
    ],
)
def test_swapping_two_names_is_a_change(tmp_path, main):
    files = {"a.py": "from c import f", "b.py": "from d import f", "c.py": "f = 1", "d.py": "f = 2"}
    first, second = (files | {"main.py": main.format(*order)} for order in ("ab", "ba"))
    assert code_of(tmp_path / "first", first) != code_of(tmp_path / "second", second)


LIVE = """\
class Model:
    def density(self, x):
        try:
            return sum(sorted(x, reverse=True)) if x else None
        except TypeError:
            return 2.5
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("x):\n", 'x):\n        """Why."""\n        # How.\n', True),
        ("Model:\n", 'Model:\n    """What."""\n\n', True),
        ("(x, reverse=True)", "(\n    x,\n    reverse=True,\n)", True),
        ("2.5", "3.5", False),
        ("reverse=", "key=", False),
        ("if x", "if not x", False),
        ("TypeError", "KeyError", False),
    ],
)
def test_a_live_object_follows_the_same_rule(old, new, same):
    def digest_of(source):
        names = {"__name__": "notebook"}
        exec(source, names)
        return Structure(names["Model"]()).digest

    assert old in LIVE
    assert (digest_of(LIVE.replace(old, new)) == digest_of(LIVE)) == same


@dataclass(slots=True)
class Slotted:
    value: float


@dataclass(frozen=True, slots=True)
class Frozen:
    value: float


HOLDERS = {
    "slots": Slotted,
    "frozen slots": Frozen,
    "deque": lambda x: deque([x]),
    "array": lambda x: array("d", [x]),
    "bytearray": lambda x: bytearray([int(x)]),
    "decimal": Decimal,
    "generator": lambda x: np.random.default_rng(int(x)),
    "default of a dict": lambda x: defaultdict(lambda: x),
    "columns of a table": lambda x: pd.DataFrame({str(x): [0.0]}),
    "mask": lambda x: np.ma.masked_equal([1.0, 2.0], x),
    "which of two is shared": lambda x: (both := [[0], [5]], both[int(x) - 1]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_objects_that_hold_different_values_have_different_versions(holder):
    def version(value):
        held = HOLDERS[holder](value)
        return Structure(lambda: held).digest

    assert version(1.0) == version(1.0) != version(2.0)


MODEL = """\
import numpy as np, numpyro, numpyro.distributions as dist, dsbbench
from pathlib import Path

def model(values):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal(0.0, 2.0)), 1.0), obs=values)

def build():
    return dsbbench.from_numpyro(model, np.loadtxt(Path(__file__).with_name("values.txt")))
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setenv("DSBBENCH_HOME", str(tmp_path / "home"))
    (tmp_path / "values.txt").write_text("0.5 1.5")
    (tmp_path / "model.py").write_text(MODEL)
    return tmp_path / "model.py"


def test_a_comment_does_no_new_work_and_a_constant_does(model, tmp_path):
    def run():
        out, grid = tmp_path / "out", {"methods": "prior", "seeds": 1, "samples": 20}
        dsbbench.run(targets=f"{model}::build", out=out, jobs=1, progress=False, **grid)
        return {path.name: path.read_bytes() for path in out.glob("store/*/*")}

    first = run()
    model.write_text(f'"""My model."""\n# A comment.\n{MODEL}')
    assert run() == first
    model.write_text(MODEL.replace("2.0", "3.0"))
    assert len(run()) == 2 * len(first) == 2


@pytest.mark.parametrize("values", ["0.5 1.6", "0.5"])
def test_other_data_renew_the_cells_and_find_no_reference(model, tmp_path, values):
    def state():
        target = dsbbench.get_target(f"{model}::build")
        return data_digest(target), target.log_z

    rows, built = np.random.default_rng(0).normal(size=(50, 1)), tmp_path / "built.npz"
    for log_z in (-1.0, -2.0):
        save_reference(
            built,
            draws=rows + log_z,
            spare=rows,
            method="",
            log_z=log_z,
            log_z_se=0,
            diagnostics={},
        )
        keep(resolve_target(f"{model}::build"), None, built)
    before = state()
    (tmp_path / "values.txt").write_text(values)
    after = state()
    assert (before[1], after[1]) == (-2.0, None)
    assert after[0] != before[0]
    (tmp_path / "values.txt").write_text("0.5 1.5")
    assert state() == before
