"""One method's score in one metric: its interval, its floor, and what counts as equally good."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dsbbench.report.intervals import Sample
from dsbbench.report.runs import SHOWN_METRICS, SIGNED_LOG_Z, Entry
from dsbbench.report.text import joined

# A gap is of practical size if it exceeds this share of the better score...
PRACTICAL_SHARE = 0.1
# ...or, for a metric whose zero means nothing, this distance.
_PRACTICAL_DISTANCES = {"c2st": 0.02, "modes_found": 0.5, "elbo": 0.01, "eubo": 0.01}
SOLVED_NATS = 0.01
_AT_MOST_ONE = ("c2st", "mode_tv", "energy_ks", "pair_distance_ks", "coverage_error")
# A floor, or a reference's log Z, is taken to extend this many standard deviations.
DEVIATIONS = 2
_SIGNED = ("log_z", "elbo", "eubo", "mmd2_unbiased", SIGNED_LOG_Z)


@dataclass(eq=False)
class Standing:
    """One entry's score. Only a ``complete`` one is ranked, drawn or used in a verdict.

    ``note`` is the report's remark on it. ``warning`` adds the method's own.
    """

    entry: Entry
    metric: str
    sample: Sample | None
    complete: bool
    note: str
    rank: str = ""

    @cached_property
    def mean(self) -> float:
        return self.sample.mean if self.sample else float("nan")

    @cached_property
    def replicated(self) -> bool:
        return self.sample is not None and self.sample.replicated

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of the method's mean; None if it was run or trained only once."""
        return self.interval_given_training if self.replicated else None

    @property
    def interval_given_training(self) -> tuple[float, float] | None:
        """As ``interval``, but a lone training gets one too, which holds for it alone."""
        if self.sample is None or (margin := self.sample.estimate.margin) is None:
            return None
        low, high = self.mean - margin, self.mean + margin
        if self.metric in SHOWN_METRICS and self.metric not in _SIGNED:
            low = max(low, 0.0)
        return low, min(high, 1.0) if self.metric in _AT_MOST_ONE else high

    @property
    def contends(self) -> bool:
        return self.complete and self.entry.family != "control"

    @property
    def warning(self) -> str:
        """What must be shown wherever this score is."""
        return joined(self.note, self.entry.warning)

    @property
    def short_warnings(self) -> list[str]:
        return [*filter(None, self.note.split("; ")), *self.entry.short_warnings]

    @cached_property
    def setting(self) -> tuple[Any, ...]:
        """The number of draws, the reference and the observations behind the score."""
        entry = self.entry
        scoring = (entry.distinct("samples"), entry.distinct("reference_version"))
        return (*scoring, tuple(sorted(entry.observations)))

    @cached_property
    def basis(self) -> tuple[Any, ...]:
        """What two scores must share to be compared. Hardware comes last, and only for times."""
        entry = self.entry
        timed = entry.unit == "seconds" or SHOWN_METRICS[self.metric].kind == "time"
        return (*self.setting, entry.hardware if timed else ())

    @cached_property
    def sign(self) -> int:
        """A score times this is the lower, the better it is."""
        return -1 if SHOWN_METRICS[self.metric].better == "higher" else 1

    @property
    def proportional(self) -> bool:
        """Whether scores are compared by their ratio, rather than by their difference."""
        return self.metric not in _PRACTICAL_DISTANCES

    @cached_property
    def floor(self) -> float | None:
        return self.entry.floor(self.metric)

    @cached_property
    def floor_sd(self) -> float | None:
        return self.entry.average(f"floor_{self.metric}_sd")

    @cached_property
    def ideal(self) -> float | None:
        """The score that nothing counts as better than."""
        return log_z_tolerance(self.entry) if self.metric == "log_z_error" else self.floor

    @cached_property
    def solved_at(self) -> float | None:
        """The worst score that counts as solved. A practical gap stands in for an unknown sd."""
        if self.floor is None:
            return self.ideal
        if self.floor_sd is None:
            return self.floor + self.sign * self._practical_gap(self.floor)
        return self.floor + self.sign * DEVIATIONS * self.floor_sd

    @cached_property
    def solved(self) -> bool:
        return self.solved_at is not None and self.sign * (self.mean - self.solved_at) <= 0

    @cached_property
    def reach(self) -> float:
        """The worst score that is, for practical purposes, as good as this one."""
        sign = self.sign
        level = self.mean if self.ideal is None else sign * max(sign * self.mean, sign * self.ideal)
        ends = [level + sign * self._practical_gap(level), self.solved_at]
        if self.metric == "log_z_error":
            ends.append(self.mean + log_z_tolerance(self.entry))
        return sign * max(sign * end for end in ends if end is not None)

    def as_good_as(self, other: "Standing") -> bool:
        """Whether this mean is better than the other's, or worse by too little to matter."""
        return self.solved or self.sign * (self.mean - other.reach) <= 0

    def _practical_gap(self, level: float) -> float:
        return _PRACTICAL_DISTANCES.get(self.metric, PRACTICAL_SHARE * abs(level))


def log_z_tolerance(entry: Entry) -> float:
    """The error in log Z that is too small to matter, or for the reference to detect."""
    return max(SOLVED_NATS, DEVIATIONS * (entry.average("reference_log_z_se") or 0.0))
