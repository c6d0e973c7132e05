"""``dsbbench report`` and ``compare``."""

import sys
from argparse import Namespace
from pathlib import Path

from dsbbench.harness.fingerprints.built_in import is_outdated
from dsbbench.harness.progress import say
from dsbbench.harness.storage.store import Store
from dsbbench.report.own_files import write_own_files


def report(options: Namespace) -> int:
    from dsbbench.report.pages import write_report
    from dsbbench.report.selection import Selection, means_published, published_board

    selection = Selection(options.targets, options.methods, options.budgets, options.metrics)
    own = [x for x in options.folders if not means_published(x)]
    folders = [x if x in own else published_board() for x in options.folders]
    out = options.out or (_folder_of(own[0]) if own else Path("runs/published"))
    if sys.stderr.isatty():
        say("Reading the cells")
    read = {}
    if out in own and (out / "store").is_dir():
        # They are behind after a kill, and absent from a clone.
        store = Store(out, say)
        store.create()
        read[out.resolve()] = store.write_tables()
    write_report(folders, out, is_outdated, selection, say, read)
    print(f"The leaderboard is {out / 'index.html'} and {out / 'LEADERBOARD.md'}.")
    print(f"The tables for a paper are in {out / 'exports/tables.tex'}.")
    return 0


def compare(options: Namespace) -> int:
    from dsbbench.report.gate import judge as judging

    old, new = options.old, options.new
    if old.suffix == new.suffix == ".json":
        comparison = judging.compare_benchmarks(old, new)
    else:
        comparison = judging.compare(old, new, times=not options.ignore_time)
    print(comparison.to_json() if options.json else comparison.to_text())
    out = options.out or _folder_of(new)
    verdicts = {"comparison.md": comparison.to_markdown(), "comparison.json": comparison.to_json()}
    write_own_files(out, verdicts)
    say(f"Wrote {out / 'comparison.md'} and {out / 'comparison.json'}.")
    return int(comparison.regressed)


def _folder_of(path: Path) -> Path:
    return path if path.is_dir() else path.parent
