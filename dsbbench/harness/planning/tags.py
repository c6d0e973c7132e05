"""What makes each built-in target hard. It is kept apart, so that a new tag makes no cell stale."""

import csv
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from dsbbench.models.target import Target
from dsbbench.registry import Entry

MEANINGS = {
    "modes": "its mass lies in separate regions",
    "curvature": "it bends, narrows or is skewed, so no linear map makes it normal",
    "tails": "it has tails heavier than a normal law's",
    "dimension": "it has 30 or more parameters, or as many numbers in an observation",
    "scale": "it is far narrower in some directions than in others, or than its initial law",
    "hard": "vi-is does not solve it with 1e6 evaluations",
}
# scripts/measure_hardness.py writes it.
HARDNESS = Path(__file__).parents[2] / "suites" / "hardness.csv"
_HIGH_DIMENSION = 30

_ALWAYS = {
    "gaussian": "",
    "funnel": "curvature tails scale",
    "gmm9": "modes",
    "gmm40": "modes scale",
    "bimodal": "",
    "anisotropic-bimodal": "modes scale",
    "student-mixture": "modes tails",
    "many-well": "modes",
    "product-mixture": "modes",
    "rosenbrock": "curvature tails",
    "phi4": "modes scale",
    "sensor-network": "modes curvature scale",
    "dw4": "modes curvature",
    "lj13": "curvature scale",
    "spin-glass": "modes",
    "robot-arm": "modes curvature scale",
    "eight-schools": "curvature tails",
    "horseshoe": "curvature scale",
    "sonar": "scale",
    "ionosphere": "scale",
    "breast-cancer": "scale",
    "logistic": "scale",
    "brownian": "curvature scale",
    "seeds": "curvature scale",
    "lgcp": "",
    "volatility": "curvature tails scale",
    "two-moons": "modes curvature scale",
    "gaussian-linear": "",
    "gaussian-linear-uniform": "",
    "gaussian-mixture": "tails scale",
    "slcp": "modes curvature",
    "slcp-distractors": "modes curvature",
    "bernoulli-glm": "scale",
    "bernoulli-glm-raw": "scale",
    "sir": "scale",
    "lotka-volterra": "scale",
    "g-and-k": "scale",
    "bod": "curvature",
    "tanh": "curvature",
}
_BY_OPTIONS: dict[str, Callable[[Mapping[str, Any]], dict[str, bool]]] = {
    "gaussian": lambda given: {"scale": given["condition"] >= 100 or given["scale"] <= 0.1},
    # Nearer than this, the lighter component is only a shoulder of the heavier.
    "bimodal": lambda given: {"modes": given["separation"] > 2.63},
}


def tags_of(entry: Entry[Target]) -> list[str]:
    """A built-in target's tags, with the options that it was given. Other targets have none."""
    if entry.spec is None or entry.spec.file is not None or entry.spec.name not in _ALWAYS:
        return []
    name, size = entry.spec.name, max(entry.value.dim, getattr(entry.value, "data_dim", 0))
    held = dict.fromkeys(_ALWAYS[name].split(), True)
    held |= _BY_OPTIONS[name](entry.options) if name in _BY_OPTIONS else {}
    held["dimension"] = size >= _HIGH_DIMENSION
    held["hard"] = measured().get(entry.identity, False)
    return [tag for tag in MEANINGS if held.get(tag)]


@cache
def measured() -> dict[str, bool]:
    """Whether each target that has been measured is hard, by its identity."""
    rows = csv.DictReader(HARDNESS.read_text("utf-8").splitlines())
    return {row["target"]: row["hard"] == "true" for row in rows}
