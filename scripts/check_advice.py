"""Hold the verdicts of the suite ``advise`` against the references that it did not read.

    dsbbench run advise -t funnel -t sonar --out runs/checked
    python scripts/check_advice.py runs/checked

A trusted answer is a miss if any of its seeds is worth fewer than 100 draws.
"""

import sys
from pathlib import Path

import numpy as np

from dsbbench.metrics.worth import worth_of
from dsbbench.report.advice.answers import Answer
from dsbbench.report.advice.posteriors import posteriors_at
from dsbbench.report.text import Table

ENOUGH = 100


def least_worth(answer: Answer) -> float:
    floors = (
        {x: y for x, y in cell.items() if x.startswith("floor_") and y} for cell in answer.cells
    )
    return min(
        float(cell["metrics"].get("worth") or worth_of(own | cell["metrics"], cell["samples"]))
        for cell, own in zip(answer.cells, floors, strict=True)
    )


def main(folders: list[str]) -> None:
    rows, errors, trusted = [], [], 0
    misses: list[str] = []
    for posterior in (each for x in folders for each in posteriors_at(Path(x))):
        advice = posterior.advice
        own = {each.answer: least_worth(each.answer) for each in advice.trusted}
        trusted += len(own)
        misses += [
            f"{posterior.name}: {x.name} is worth {own[x]:.0f}" for x in own if not own[x] >= ENOUGH
        ]
        best = max(least_worth(each) for each in advice.witnesses)
        row = [posterior.name, f"{len(own)} of {len(advice.answers)}", f"{best:.0f}"]
        row += [f"{min(own.values()):.0f}", advice.recommended.name] if own else ["", ""]
        cell, log_z = advice.witnesses[0].cells[0], ""
        if advice.log_z and cell["reference_log_z"] is not None:
            gap = advice.log_z.value - cell["reference_log_z"]
            error = np.hypot(advice.log_z.error, cell["reference_log_z_se"])
            errors.append(abs(gap) / error)
            log_z = f"{gap:+.4f} ± {error:.4f}"
        rows.append([*row, log_z])
    header = ["target", "trusted", "best of all", "worst trusted", "recommended", "error of log Z"]
    print(Table("", header, rows).to_text(), *misses, sep="\n")
    print(f"{trusted - len(misses)} of {trusted} trusted answers are worth {ENOUGH} draws.")
    print(f"Some answer is trusted on {sum(bool(x[3]) for x in rows)} of {len(rows)} targets.")
    print(f"{sum(x < 2 for x in errors)} of {len(errors)} log Z are within two standard errors.")


if __name__ == "__main__":
    main(sys.argv[1:])
