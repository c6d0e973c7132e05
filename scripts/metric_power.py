"""Spoil exact draws in known ways, and tabulate which metric notices.

    python scripts/metric_power.py [TARGET ...]

Each entry is how many of the floor's standard deviations a score is worse than the floor's mean.
"""

import argparse
from collections.abc import Iterator

import numpy as np

import dsbbench
from dsbbench.core.randomness import key_for
from dsbbench.core.reference import Reference
from dsbbench.harness.measuring.floors import floors_of
from dsbbench.metrics.catalogue import METRICS
from dsbbench.metrics.scoring import score_draws

TARGETS = ("funnel", "gmm40", "sonar", "many-well", "lgcp")
NAMES = (
    *("mmd", "mmd2_unbiased", "c2st", "sliced_w2", "covariance_error", "worst_marginal"),
    *("mode_tv", "modes_found"),
)
SAMPLES, DETECTED = 2000, 5


def faults(reference: Reference, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    exact = reference.fresh(key_for("power"), SAMPLES)
    yield "none", exact
    yield "shuffled columns", rng.permuted(exact, axis=0)
    yield "Gaussian, same moments", gaussian_like(exact, rng)
    for column, name in ((0, "first"), (-1, "last")):
        wide, centre = exact.copy(), np.median(exact[:, column])
        wide[:, column] = centre + 1.3 * (exact[:, column] - centre)
        yield f"{name} coordinate 30% too wide", wide
    if reference.modes is not None:
        # Where the modes are a product of wells, the fault is in the last well alone.
        modes = (reference.modes.factors or (reference.modes,))[-1]
        many = reference.fresh(key_for("power", "modes"), 2 * SAMPLES)
        parts = np.asarray(modes.assign(many))
        yield "a lost mode", many[parts != np.argmin(modes.weights)][:SAMPLES]
        kept = rng.random(len(many)) < np.where(parts % 2, 0.8 / 1.2, 1)
        yield "mode weights off by a fifth", many[kept][:SAMPLES]


def gaussian_like(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal rows with the very mean and covariance of these, so with no more noise than theirs."""
    mean, noise = rows.mean(axis=0), rng.normal(size=rows.shape)
    frame = np.linalg.qr(noise - noise.mean(axis=0))[0]
    return mean + frame @ np.linalg.qr(rows - mean, mode="r")


def deviations(name: str, score: float, floors: dict[str, float]) -> float:
    gap = (score - floors[f"floor_{name}"]) * (-1 if METRICS[name].better == "higher" else 1)
    sd = floors[f"floor_{name}_sd"]
    return gap / sd if sd else np.inf if gap > 0 else 0.0


def entry(value: float | None) -> str:
    if value is None:
        return ""
    text = "∞" if value == np.inf else f"{round(value):,}".replace("-", "−")
    return f"**{text}**" if value > DETECTED else text


def lines(targets: list[str]) -> Iterator[str]:
    yield "| Target | Fault | " + " | ".join(f"`{name}`" for name in NAMES) + " |"
    yield "|---|---|" + "--:|" * len(NAMES)
    for target in targets:
        reference = dsbbench.get_target(target).reference()
        floors = floors_of(reference, SAMPLES, NAMES)
        for fault, rows in faults(reference, np.random.default_rng(0)):
            scores = score_draws(rows, None, reference, NAMES)
            found = {name: deviations(name, score, floors) for name, score in scores.items()}
            yield f"| `{target}` | {fault} | {' | '.join(entry(found.get(x)) for x in NAMES)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    for line in lines(parser.parse_args().targets):
        print(line, flush=True)


if __name__ == "__main__":
    main()
