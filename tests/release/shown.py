"""Print what a release's manual shows: ``python tests/release/shown.py COMMIT``."""

import re
import subprocess
import sys

# Public names, flags, and targets or methods with options.
SHOWN = re.compile(r"dsbbench(\.\w+)+|--[a-z][a-z-]+|[a-z][a-z0-9-]+(:\w+=[\w.-]+)(,\w+=[\w.-]+)*")


def git(*words):
    return subprocess.run(["git", *words], check=True, capture_output=True, text=True).stdout


def main(commit):
    names = set()
    for page in ["README.md", *git("ls-tree", "--name-only", commit, "docs/").split()]:
        text = git("show", f"{commit}:{page}") if page.endswith(".md") else ""
        if blocks := re.findall(r"^```(?:python|sh)\n.*?^```", text, re.S | re.M):
            print(f"# {page}", *blocks, sep="\n\n", end="\n\n")
        spans = re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", text, flags=re.S))
        names.update(found[0] for span in spans if (found := SHOWN.match(span)))
    print("# Names", "", *(f"`{name}`" for name in sorted(names)), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
