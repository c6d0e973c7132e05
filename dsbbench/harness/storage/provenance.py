"""The software and hardware behind a result."""

import platform
import re
import subprocess
from functools import cache
from pathlib import Path

from dsbbench.harness.fingerprints.imported_code import NUMERICAL_LIBRARIES, version_of

_FOLDERS_IN_TEXT = re.compile(r"(?<![\w.])(?:[A-Za-z]:)?(?:[/\\][\w.@+-]+)+[/\\](?=[\w.])")


def without_folders(text: str) -> str:
    """Results and reports get shared, so they keep a file's name and not where it was."""
    return _FOLDERS_IN_TEXT.sub("", text)


@cache
def library_versions(*others: str) -> dict[str, str]:
    """The versions that can change a number."""
    return {name: version_of(name) for name in (*NUMERICAL_LIBRARIES, *others)}


@cache
def commit() -> str:
    """dsbbench's commit, with ``+`` if its code has been edited since. Empty outside a checkout."""
    root = Path(__file__).parents[3]
    if not (root / ".git").exists():
        return ""

    def git(*words: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(root), *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        edited = git("status", "--porcelain", "--", "dsbbench", "targets", "baselines")
        return git("rev-parse", "--short=12", "HEAD") + ("+" if edited else "")
    except (OSError, subprocess.CalledProcessError):
        return ""


@cache
def processor_name() -> str:
    """The model's name and, where Linux gives them, its family and model numbers."""
    info = processor_info()
    name = info.get("model name") or platform.processor() or platform.machine()
    # Virtual machines give one name to processors of different generations.
    return f"{name} ({info['cpu family']}/{info['model']})" if "cpu family" in info else name


@cache
def processor_info() -> dict[str, str]:
    try:
        first_processor = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return {}
    pairs = (line.partition(":") for line in first_processor.splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs}
