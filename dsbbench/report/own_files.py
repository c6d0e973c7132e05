"""Writing a report's files, over none but those that dsbbench can show it wrote.

Each file carries its own proof, so that the proof travels with it through copies and git.
"""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from dsbbench.core.atomic_write import write_atomically
from dsbbench.store.views import refuse_foreign

# A figure has it as its creator, and a page in a last line with the checksum of the others.
MARK = "Written by dsbbench"

_COMMENTS = {".md": "<!-- {} -->\n", ".html": "<!-- {} -->\n", ".tex": "% {}\n"}
# How release 0.1.0, which marked nothing, began the pages that vouch for the files beside them.
_UNMARKED_PAGES = {
    "LEADERBOARD.md": rb"# dsbbench leaderboard\n",
    "README.md": rb"# Reproduction: [\w-]+\n",
    "comparison.md": rb"## (No regression|Regression)( \(.*\))?\n",
}
# The headers that these tables had before they held costs.
_FORMER_HEADERS = {
    "overall.csv": "run,track,metric,method,family,rank,tied,points,low,high,boards_run,boards,"
    "points_not_played_for,note",
    "prices.csv": "run,track,target,metric,error_multiple,error_at_most,from_price,method,budget,"
    "budget_unit,mean,seconds,count,note",
}


def write_own_files(folder: Path, contents: Mapping[str, str | bytes | None]) -> None:
    """Write each file, or remove it if it has no content. If any is another's, touch none."""
    pages = [_read(folder / x) for x in contents if _is_unmarked_page(folder / x)]
    foreign = [
        name
        for name, content in contents.items()
        if (folder / name).exists()
        and not _is_ours(folder / name, content)
        and not any(_vouches(page, folder / name) for page in pages)
    ]
    refuse_foreign(folder, foreign)
    # A page that vouches goes last, so that it still does after an interruption.
    for name in sorted(contents, key=lambda each: each in _UNMARKED_PAGES):
        path, content = folder / name, contents[name]
        if content is None:
            path.unlink(missing_ok=True)
        else:
            write_atomically(path, sealed(name, content) if isinstance(content, str) else content)


def sealed(name: str, text: str) -> str:
    """The text, with a closing checksum if its kind of file has comments."""
    comment = _COMMENTS.get(Path(name).suffix)
    if comment is None:
        return text
    text = text.rstrip("\n") + "\n\n"
    return text + comment.format(f"{MARK}, {hashlib.sha256(text.encode()).hexdigest()[:16]}")


def _is_ours(path: Path, content: str | bytes | None) -> bool:
    if path.suffix in (".png", ".pdf"):
        return MARK.encode() in path.read_bytes()
    text = _read(path).decode(errors="replace")
    if path.suffix in _COMMENTS:
        return text == sealed(path.name, text.rstrip("\n").rpartition("\n")[0])
    forms = (content, _FORMER_HEADERS.get(path.name))
    return any(isinstance(x, str) and _fields(path, text) == _fields(path, x) for x in forms)


def _fields(path: Path, text: str) -> list[str]:
    """A table's header, or the outermost keys of indented JSON."""
    return re.findall(r'^  "\w+":' if path.suffix == ".json" else r"\A.*", text, re.M)


def _is_unmarked_page(path: Path) -> bool:
    if path.name not in _UNMARKED_PAGES or not path.is_file():
        return False
    return bool(re.match(_UNMARKED_PAGES[path.name], text := _read(path))) and not _marked(text)


def _vouches(page: bytes, path: Path) -> bool:
    content = _read(path)
    if path.suffix == ".png":
        return f"]({path.name})".encode() in page and b"Matplotlib" in content
    if path.suffix == ".html":
        return b"<title>dsbbench leaderboard</title>" in content and not _marked(content)
    return not _marked(content)


def _marked(content: bytes) -> bool:
    return MARK.encode() in content


def _read(path: Path) -> bytes:
    """Git may have changed the ends of its lines."""
    return path.read_bytes().replace(b"\r\n", b"\n")
