"""The manual's examples run, its commands parse, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from dsbbench.cli import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    found = [page for page in PAGES if page.exists() and blocks(page, language)]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readmes_figures_are_in_the_committed_tables():
    def figures(page):
        return set(re.findall(r"(?<![\w.])\d+\.\d+", page.read_text("utf-8")))

    tables = [ROOT / "results/standard/LEADERBOARD.md", *ROOT.glob("results/*/README.md")]
    python_version = {"3.11"}
    quoted = figures(ROOT / "README.md") - python_version
    assert quoted
    assert quoted <= set().union(*map(figures, tables))
