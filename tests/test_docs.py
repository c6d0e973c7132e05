"""The manual's examples run, its commands parse, and what it links to or names exists."""

import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dsbbench
from dsbbench.cli import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
]
TUTORIAL = ROOT / "docs/tutorial.md"
SOURCE_FOLDERS = ("dsbbench", "targets", "baselines", "tests", "scripts", "examples", ".ci")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def without_blocks(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def pages_with(language):
    found = [page for page in PAGES if page != TUTORIAL and blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec", dont_inherit=True), names)
    assert len(names) > 2


@pages_with("sh|bash|console")
def test_commands_parse(page):
    for block in blocks(page, "sh|bash|console"):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.match(r"(?:\$ )?(?:\.venv/bin/)?dsbbench (.*)", line):
                assert build_parser().parse_args(shlex.split(found[1], comments=True)).handler


def test_the_tutorial_goes_from_its_data_to_a_trusted_posterior(tmp_path, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    said, names = "", {}
    for language, block in re.findall(
        r"^```(\w*)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.S | re.M
    ):
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block, "utf-8")
        elif language == "python":
            exec(block, names)
        else:
            done = subprocess.run(["bash", "-euc", block], capture_output=True, encoding="utf-8")
            assert done.returncode == 0, f"{block}\n{done.stderr}"
            said += " ".join(done.stdout.split())
    assert "Bayes factor of schools.py::common over schools.py::varying is 1.6." in said
    assert "can be trusted" in Path("runs/advise/index.html").read_text("utf-8")
    assert set(pd.read_csv("runs/advise/exports/advice.csv")["budget"]) == {1e5}

    # Against quadrature. The seeds' draws together are worth 300 exact ones or more.
    posterior, exact = names["posterior"], dsbbench.get_target("eight-schools").reference()
    assert abs(posterior.attrs["log_z"] - exact.log_z) < 4 * posterior.attrs["log_z_se"] < 0.05
    assert abs(posterior["mu"].mean() - exact.draws[:, 0].mean()) < 3 * 3.3 / 300**0.5


def anchors(page):
    """The ids that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", without_blocks(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`]*`", "", without_blocks(page))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)", prose):
        name, _, anchor = link.partition("#")
        file = page.parent / name if name else page
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors(file)):
            yield link


def missing_sources(page):
    """A path starts from the repository's root, or from a source folder that the page names."""
    folders = "|".join(map(re.escape, SOURCE_FOLDERS))
    rooted = re.findall(rf"(?<![\w./-])(?:{folders})/[\w./-]*(?<!\.)", page.read_text("utf-8"))
    yield from (path for path in rooted if not (ROOT / path).exists())
    starts = [ROOT, *(ROOT / path for path in rooted if path.endswith("/"))]
    for path in re.findall(r"`([\w/]+\.py)`", without_blocks(page)):
        if path not in rooted and not any((start / path).exists() for start in starts):
            yield path
    for name in re.findall(r"`(dsbbench(?:\.\w+)+)", without_blocks(page)):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            yield name


@every_page
def test_links_lead_to_files_and_headings(page):
    assert list(broken_links(page)) == []


@every_page
def test_named_sources_exist(page):
    assert list(missing_sources(page)) == []


def test_a_wrong_link_or_name_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## A `b`, c.d\n"
        "[1](#a-b-cd) [2](page.md#a-b-cd) [3](#gone) [4](page.md#gone) [5](gone.md)\n"
        "`dsbbench/diffusion/` has `sde.py` and `gone.py`. See `targets/gone.py`, targets/data.\n"
        "`dsbbench.run(x)` and `dsbbench.gone.run`\n"
    )
    assert list(broken_links(page)) == ["#gone", "page.md#gone", "gone.md"]
    assert list(missing_sources(page)) == ["targets/gone.py", "gone.py", "dsbbench.gone.run"]


def test_no_figure_in_the_readme_is_typed():
    readme = (ROOT / "README.md").read_text("utf-8")
    written_by_hand = re.sub(r"<!-- scripts.*<!-- to here -->", "", readme, flags=re.S)
    assert re.findall(r"(?<![\w.])\d+\.\d+", written_by_hand) == ["3.11"]
