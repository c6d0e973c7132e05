"""The built wheel works by itself, from another folder and from a checkout."""

import email
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = ("dsbbench", "targets", "baselines", "pyproject.toml", "README.md", "LICENSE")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for name in (*SOURCES, "results/standard"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build, cwd=copy, check=True, capture_output=True)
    return next(copy.glob("dist/*.whl"))


def test_the_wheel_is_small_whole_and_has_one_top_level_name(wheel):
    packed = set(zipfile.ZipFile(wheel).namelist())
    assert wheel.stat().st_size < 40e6
    assert {name.split("/")[0] for name in packed if ".dist-info" not in name} == {"dsbbench"}
    for folder in SOURCES[:3]:
        files = (x for x in (ROOT / folder).rglob("*") if x.is_file() and x.suffix != ".pyc")
        names = {path.relative_to(ROOT).as_posix().removeprefix("dsbbench/") for path in files}
        assert {f"dsbbench/{name}" for name in names} <= packed
    stored = (x.relative_to(ROOT / "results") for x in ROOT.glob("results/standard/store/*/*"))
    board = {name.removeprefix("dsbbench/") for name in packed if "/standard/" in name}
    assert board == {"standard/format.json", *(path.as_posix() for path in stored)}


def test_the_wheel_declares_each_licence_of_its_data_and_holds_the_text(wheel):
    about = next(x for x in zipfile.Path(wheel).iterdir() if x.name.endswith(".dist-info"))
    declared = email.message_from_bytes((about / "METADATA").read_bytes())["License-Expression"]
    rows = re.findall(r"^\| `.*\| (.+) \|$", (ROOT / "targets/data/README.md").read_text(), re.M)
    links = [re.fullmatch(r"\[(.+)\]\((.+)\)", row) for row in rows if row != "none stated"]
    assert all(links)
    assert set(declared.split(" AND ")) == {link[1] for link in links}
    assert all((about / "licenses/targets/data" / link[2]).is_file() for link in links)


@pytest.mark.parametrize("where", ["elsewhere", "checkout"])
def test_the_installed_wheel_runs(wheel, tmp_path, where):
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = (
        "import dsbbench, dsbbench.targets as t; print(t.__file__);"
        "print(dsbbench.sample('sonar', 'exact', samples=7).shape);"
        "from dsbbench.report.selection import published_board; print(published_board())"
    )
    # -S leaves out the editable install, and keeps the libraries by their path.
    search = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    printed = subprocess.check_output(
        [sys.executable, "-S", "-c", script],
        cwd=tmp_path if where == "elsewhere" else ROOT,
        env=os.environ | {"PYTHONPATH": search},
        text=True,
    )
    package = tmp_path / "site/dsbbench"
    assert printed.splitlines() == [
        str(package / "targets/__init__.py"),
        "(7, 61)",
        str(package / "standard" if where == "elsewhere" else ROOT / "results/standard"),
    ]
