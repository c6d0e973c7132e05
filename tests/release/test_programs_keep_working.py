"""The first promise: what a release's manual showed still works. shown.py writes each manual.md."""

import pkgutil
import re
import shlex
from pathlib import Path

import pytest

from dsbbench.cli import build_parser
from dsbbench.registry import entry_points, resolve_method, resolve_target

PAGES = {
    f"{path.parent.name}/{title}": text
    for path in Path(__file__).parent.glob("*/manual.md")
    for title, text in re.findall(
        r"^# (\S+)\n(.*?)(?=^# \S+\n|\Z)", path.read_text("utf-8"), re.S | re.M
    )
}
SHOWN = "".join(PAGES.values())
NAMES = re.findall(r"^`([^`]+)`$", SHOWN, re.M)
COMMANDS = [
    shlex.split(line, comments=True)
    for line in re.findall(r"^dsbbench (.*)", SHOWN.replace("\\\n", " "), re.M)
]
OTHER_PROGRAMS_FLAGS = {"--nthreads", "--plan", "--xla"}


def test_the_commands_parse():
    assert len(COMMANDS) > 50
    assert all(build_parser().parse_args(words).handler for words in COMMANDS)


def test_the_flags_and_python_names_exist():
    (commands,) = (x.choices for x in build_parser()._actions if x.dest == "command")
    flags = {flag for command in commands.values() for flag in command._option_string_actions}
    assert {name for name in NAMES if name.startswith("--")} - flags == OTHER_PROGRAMS_FLAGS
    assert all(pkgutil.resolve_name(name) for name in NAMES if name.startswith("dsbbench."))


@pytest.mark.parametrize(
    ("kind", "flag", "resolve"),
    [("target", "-t", resolve_target), ("method", "-m", resolve_method)],
)
def test_targets_and_methods_keep_their_names_and_options(kind, flag, resolve):
    named = {words[i + 1] for words in COMMANDS for i, word in enumerate(words) if word == flag}
    named |= {name for name in NAMES if name.partition(":")[0] in entry_points(kind)}
    built_in = [name for name in named if not re.search(r"\.(py|csv)", name)]
    assert len(built_in) > 15
    assert all(resolve(name).value for name in built_in)


# The tutorial's one example draws a figure from the output of its commands.
@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if "import dsbbench" in PAGES[x]])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", PAGES[page], re.S | re.M):
        exec(compile(block, page, "exec", dont_inherit=True), names)
    assert "dsbbench" in names
