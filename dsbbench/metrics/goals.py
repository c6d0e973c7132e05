"""The accuracies whose cost is measured. It imports nothing heavy, so any command may read it."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Goal:
    """A level of one metric. ``better`` is the side of the threshold that meets it."""

    track: Literal["density", "simulator"]
    metric: str
    threshold: float
    better: Literal["lower", "higher"]

    @property
    def name(self) -> str:
        return f"{self.metric} {self.threshold:g}"

    def met_by(self, value: Any) -> Any:
        """For a number or an array. NaN meets no goal."""
        return value >= self.threshold if self.better == "higher" else value <= self.threshold

    def within_reach(self, samples: int, reference_log_z_se: float | None) -> bool:
        """Whether a perfect answer of that many draws could be seen to meet it."""
        if self.metric == "worth":
            return samples >= 1.5 * self.threshold
        return self.metric != "log_z_error" or not 2 * (reference_log_z_se or 0) > self.threshold


# Each metric's goals run from the coarsest to the finest.
GOALS: tuple[Goal, ...] = (
    Goal("density", "worth", 100, "higher"),
    Goal("density", "worth", 1000, "higher"),
    Goal("density", "log_z_error", 0.5, "lower"),
    Goal("density", "log_z_error", 0.05, "lower"),
    Goal("simulator", "c2st", 0.75, "lower"),
    Goal("simulator", "c2st", 0.6, "lower"),
)

# The rungs that a ladder leaves out are stored as skipped cells, whose message starts with one of
# these.
LADDER_MET = "has met its goals"
LADDER_GAVE_UP = "would take too long"
