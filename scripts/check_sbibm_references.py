"""Hold our reference draws against sbibm's, for every task and observation.

    pip download --no-deps sbibm==1.1.0
    python scripts/check_sbibm_references.py sbibm-1.1.0-py2.py3-none-any.whl

It prints the C2ST of 10,000 draws a side as a Markdown table. The wheel is only read.
"""

import argparse
import bz2
import zipfile

import numpy as np

import dsbbench
from dsbbench.metrics.scoring import score_draws

TASKS = (
    *("two-moons", "gaussian-linear", "gaussian-linear-uniform", "gaussian-mixture"),
    *("slcp", "sir", "lotka-volterra"),
)


def their_draws(wheel: zipfile.ZipFile, task: str, observation: int) -> np.ndarray:
    folder = f"sbibm/tasks/{task.replace('-', '_')}/files/num_observation_{observation}"
    text = bz2.decompress(wheel.read(f"{folder}/reference_posterior_samples.csv.bz2")).decode()
    return np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)


def main() -> None:
    parser = argparse.ArgumentParser(description="Hold our reference draws against sbibm's.")
    parser.add_argument("wheel", type=zipfile.ZipFile)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    options = parser.parse_args()
    print("| Task |", " | ".join(map(str, range(1, 11))), "|\n" + "|---" * 11 + "|")
    for task in options.tasks:
        target = dsbbench.get_target(task)
        scores = [
            score_draws(their_draws(options.wheel, task, k), None, target.reference(k), "c2st")[
                "c2st"
            ]
            for k in range(1, 11)
        ]
        print(f"| `{task}` |", " | ".join(f"{score:.3f}" for score in scores), "|", flush=True)


if __name__ == "__main__":
    main()
