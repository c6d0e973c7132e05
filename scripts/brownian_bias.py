"""Show why every method's log Z is too low on `brownian`.

The posterior has a neck where the noise scale is small. A run's estimate of Z, times its share of
draws outside the neck, estimates the integral outside the neck. If the neck is the whole cause,
that estimate has no bias.
"""

import math

import jax
import numpy as np

import dsbbench

METHODS = ("vi-is", "smc", "ddgs:weighted=true")
BUDGET, SEEDS, SAMPLES, EXACT_DRAWS = 1e6, range(100, 105), 10_000, 200_000
NOISE, EDGES = 1, (0.05, 0.03)


def main() -> None:
    target = dsbbench.get_target("brownian")
    noise = target.reference().fresh(jax.random.key(0), EXACT_DRAWS)[:, NOISE]
    exact = np.array([np.mean(noise < edge) for edge in EDGES])
    columns = [*(f"Mass below {edge}" for edge in EDGES), "Error of log Z"]
    print("| Draws |", " | ".join(columns), f"| Error above {EDGES[0]} |\n" + "|---" * 5 + "|")
    print("| exact |", " | ".join(f"{mass:.3f}" for mass in exact), "| | |")
    for method in METHODS:
        runs = [dsbbench.sample(target, method, BUDGET, seed, SAMPLES) for seed in SEEDS]
        masses = np.array([[x.weights @ (x[:, NOISE] < edge) for edge in EDGES] for x in runs])
        errors = np.array([run.info["log_z"] - target.log_z for run in runs])
        outside = errors + np.log1p(-masses[:, 0]) - np.log1p(-exact[0])
        cells = [*(f"{x:.3f}" for x in masses.mean(axis=0)), summary(errors), summary(outside)]
        print(f"| `{method}` |", " | ".join(cells), "|", flush=True)


def summary(errors: np.ndarray) -> str:
    """The mean signed error, with its standard error."""
    return f"{errors.mean():+.3f} ± {errors.std(ddof=1) / math.sqrt(len(errors)):.3f}"


if __name__ == "__main__":
    main()
