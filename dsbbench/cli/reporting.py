"""``dsbbench report`` and ``compare``."""

from argparse import Namespace
from pathlib import Path

from dsbbench.harness.fingerprints.built_in import is_outdated
from dsbbench.harness.progress import say
from dsbbench.harness.storage.store import Store
from dsbbench.report.own_files import write_own_files


def report(options: Namespace) -> int:
    from dsbbench.report.pages import write_report

    out = options.out or _folder_of(options.folders[0])
    if out in options.folders and (out / "store").is_dir():
        # They are behind after a kill, and absent from a clone.
        store = Store(out, say)
        store.create()
        store.write_tables()
    write_report(options.folders, out, is_outdated)
    print(f"The leaderboard is {out / 'index.html'} and {out / 'LEADERBOARD.md'}.")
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
