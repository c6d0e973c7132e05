"""``dsbbench compare``: judge a new run against an old one."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dsbbench.report.gate.benchmarks import compare_benchmarks
from dsbbench.report.gate.changes import ACCURACY, COUNT, TIME, change_between
from dsbbench.report.gate.outcome import NOT_COMPARABLE, Comparison, Judgement, named
from dsbbench.report.runs import Entry, Run, load_run
from dsbbench.report.text import budget_text

__all__ = ["Comparison", "compare", "compare_benchmarks", "compare_runs"]

_SCALES = {
    "accuracy": ACCURACY,
    "cost": {"evaluations": COUNT, "simulations": COUNT},
    "time": {"seconds": TIME, "sample_seconds": TIME},
}
# The chance of a false alarm that each aspect may spend, shared among its tests (Bonferroni).
_LEVELS = {"accuracy": 0.025, "cost": 0.005, "time": 0.01}


def compare(old: Path, new: Path, *, times: bool = True) -> Comparison:
    """Judge accuracy, cost and time for each target, method and budget of two results folders."""
    return compare_runs(load_run(old), load_run(new), times=times)


def compare_runs(old: Run, new: Run, *, times: bool = True) -> Comparison:
    before, after = ({_key(x): x for x in run.entries} for run in (old, new))
    pairs = [(before[key], after[key]) for key in before if key in after]
    if not any(first.ok for first, _ in pairs):
        return Comparison([], ["the runs have no cells in common that ended well in the old"], [])
    faults = [
        f"{named(_subject(after.get(key) or before[key]))}: {fault}"
        for key in sorted(before.keys() | after.keys())
        for fault in _faults(before.get(key), after.get(key))
    ]
    tests = []
    for first, second in filter(None, (was.on_shared_observations(now) for was, now in pairs)):
        for aspect, scales in _SCALES.items():
            # Under a time budget, the time is fixed and a larger count is no loss.
            if (aspect == "time" and not times) or (
                aspect != "accuracy" and first.unit == "seconds"
            ):
                continue
            timed = aspect == "time" or first.unit == "seconds"
            comparable = not timed or first.hardware == second.hardware
            for metric, scale in scales.items():
                if (was := first.sample(metric)) and (now := second.sample(metric)):
                    unjudged = Judgement(
                        _subject(first), aspect, metric, was.mean, now.mean, NOT_COMPARABLE, None
                    )
                    tests.append(
                        (unjudged, change_between(was, now, scale) if comparable else None)
                    )
    counts = Counter(judgement.aspect for judgement, change in tests if change)
    judgements = [
        replace(
            x, verdict=change.verdict(_LEVELS[x.aspect] / counts[x.aspect]), p_value=change.p_value
        )
        if change
        else x
        for x, change in tests
    ]
    notes = list(_notes(pairs, added=len(after.keys() - before.keys())))
    if any(judgement.verdict == NOT_COMPARABLE for judgement in judgements):
        machines = " against ".join("; ".join(run.hardware) for run in (old, new))
        notes.append(f"Times are not comparable, as the hardware differs: {machines}.")
    return Comparison(judgements, faults, notes)


def _key(entry: Entry) -> tuple[str, str, str, float, str]:
    return entry.target, entry.method, entry.unit, entry.budget, entry.track


def _subject(entry: Entry) -> dict[str, str]:
    budget = budget_text(entry.budget, entry.unit)
    budget += f" ({entry.track})" * (entry.unit == "seconds")
    return {"target": entry.target, "method": entry.method, "budget": budget}


def _faults(old: Entry | None, new: Entry | None) -> Iterator[str]:
    """Cells are counted, not matched by seed, so that the two runs may use different seeds."""
    had = Counter(cell["observation"] for cell in (old.ok + old.failed if old else ()))
    has = Counter(cell["observation"] for cell in (new.ok + new.failed if new else ()))
    if lost := (had - has).total():
        skips = [x.get("message") for x in (new.cells if new else ()) if x["status"] == "skipped"]
        yield f"{lost} of {had.total()} cells vanished" + (
            f" (skipped: {skips[0]})" if skips else ""
        )
    if new is None:
        return
    known = Counter(cell["observation"] for cell in (old.failed if old else ()))
    if fresh := Counter(cell["observation"] for cell in new.failed) - known:
        example = next(cell for cell in new.failed if cell["observation"] in fresh)
        yield f"new failure, {new.trouble}: {example.get('message') or 'no reason was recorded'}"
    values = [each for cell in new.ok for each in cell["metrics"].items()]
    if broken := sorted({name for name, value in values if not math.isfinite(value)}):
        yield f"NaN or infinite {', '.join(broken)}"
    if old is None or not old.ok or not new.ok:
        return
    for metric in (*ACCURACY, *_SCALES["cost"]):
        was, now = ([metric in cell["metrics"] for cell in x.ok] for x in (old, new))
        if (all(was) and not all(now)) or (any(was) and not any(now)):
            yield f"{metric} vanished from {now.count(False)} of {len(now)} cells"
    if old.distinct("samples") != new.distinct("samples"):
        yield "the number of draws differs, so the scores do not measure the same thing"


def _notes(pairs: list[tuple[Entry, Entry]], added: int) -> Iterator[str]:
    if added:
        yield f"Combinations that only the new run has, and that are not judged: {added}."
    for column, what in (("reference_version", "reference"), ("precision", "precision")):
        changed = {
            old.target
            for old, new in pairs
            if old.ok and new.ok and old.distinct(column) != new.distinct(column)
        }
        if changed:
            yield f"The {what} differs for {', '.join(sorted(changed))}."
