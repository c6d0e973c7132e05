"""The rule by which an answer is trusted. It reads draws and diagnostics, and never a reference."""

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsbbench.report.advice.answers import Answer
from dsbbench.report.text import listed

# A trusted answer should be worth 100 exact draws. The margin is for errors that methods share.
LEAST_AGREEMENT = 150
# Below this, two answers are of different laws, and not only noisy.
_CONTRADICTION = 50
_HIGHEST_R_HAT, _LEAST_ESS, _HIGHEST_PARETO_K = 1.1, 100, 0.7
# By Markov's inequality, unbiased estimates of Z are seldom much too high on most seeds.
_MORE_MASS = 0.5
_STANDARD_ERRORS = 3.0


class Fault(Enum):
    """What stands between an answer and trust. Each has its own remedy."""

    FAILED = auto()
    MODEL = auto()
    NO_DRAWS = auto()
    ONE_SEED = auto()
    UNCONVERGED = auto()
    CONTRADICTED = auto()
    UNCONFIRMED = auto()
    NO_WITNESS = auto()


# Words of the survey's remarks on a cell that rule its answer out.
GRAVE_REMARKS = {
    "the density is improper": Fault.MODEL,
    "precision cannot resolve": Fault.MODEL,
    "the simulator has no noise": Fault.MODEL,
    "miss most of the mass": Fault.UNCONVERGED,
    "this log Z is too low": Fault.UNCONVERGED,
}


class Verdict(NamedTuple):
    """An answer with no fault is trusted.

    Attributes:
        seeds: how far its seeds agree, in exact draws.
        others: how far it agrees with the nearest of the methods that could confirm it.
    """

    answer: Answer
    fault: Fault | None
    reason: str
    seeds: float | None = None
    others: float | None = None


class LogZ(NamedTuple):
    value: float
    error: float
    answers: list[Answer]


@dataclass(frozen=True, eq=False)
class Advice:
    """The verdicts on the answers to one posterior, which come in order of their budgets."""

    answers: list[Answer]
    on_simulations: bool
    _agreements: dict[tuple[Answer, Answer], float] = field(default_factory=dict)

    @cached_property
    def witnesses(self) -> list[Answer]:
        """Each method's answer at its largest budget."""
        return [*{x.method: x for x in self.answers if x.kept}.values()]

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [self._verdict(answer) for answer in self.answers]

    @property
    def trusted(self) -> list[Verdict]:
        return [each for each in self.verdicts if each.fault is None]

    @property
    def settled(self) -> bool:
        """Whether a larger budget is needless, or else useless."""
        if all(each.fault is Fault.MODEL for each in self.verdicts):
            return True
        return bool(self.trusted) and (self.on_simulations or self.log_z is not None)

    @property
    def cheapest(self) -> Answer:
        return min((each.answer for each in self.trusted), key=lambda x: x.seconds)

    @property
    def recommended(self) -> Answer:
        """The best supported of the trusted answers, and among equals the cheapest."""

        def rank(verdict: Verdict) -> tuple[float, float]:
            return -min(verdict.seeds or 0, verdict.others or 0), verdict.answer.seconds

        return min(self.trusted, key=rank).answer

    @cached_property
    def log_z(self) -> LogZ | None:
        """The trusted estimates, weighted by precision. Any disagreement widens the error.

        Seeds cannot show a method's bias, so the error is at least that of the second best method.
        """
        answers = [each.answer for each in self.trusted if each.answer.log_z]
        if not answers:
            return None
        values, errors = np.array([each.log_z for each in answers]).T
        weights = 1 / np.maximum(errors, 1e-4) ** 2
        mean = weights @ values / weights.sum()
        excess = weights @ (values - mean) ** 2 / max(len(values) - 1, 1)
        by_method = {x.algorithm: error for x, error in zip(answers, errors, strict=True)}
        confirmed = sorted(by_method.values())[:2][-1]
        return LogZ(
            float(mean),
            max(float(np.sqrt(max(excess, 1) / weights.sum())), float(confirmed)),
            answers,
        )

    def _agreement(self, answer: Answer, witness: Answer) -> float:
        if (answer, witness) not in self._agreements:
            self._agreements[answer, witness] = answer.agreement_with(witness)
        return self._agreements[answer, witness]

    def _verdict(self, answer: Answer) -> Verdict:
        seeds = self._agreement(answer, answer) if len(answer.kept) > 1 else None
        if flaw := self._flaw(answer):
            return Verdict(answer, *flaw, seeds)
        # On a density, one of two methods that agree must temper, or both may be in one mode.
        kind = "unlike" if self.on_simulations or answer.tempers else "tempering"
        able = (
            x for x in self.witnesses if x.is_unlike(answer) and (kind == "unlike" or x.tempers)
        )
        found = {x.method: self._agreement(answer, x) for x in able}
        if not found:
            return Verdict(
                answer, Fault.NO_WITNESS, f"no {kind} method has run to confirm it", seeds
            )
        nearest, others = max(found.items(), key=lambda pair: pair[1])
        objections = (self._objection(x, answer) for x in self.witnesses if x is not answer)
        if objection := next(filter(None, objections), None):
            reason = f"its seeds agree, but {objection}"
            return Verdict(answer, Fault.CONTRADICTED, reason, seeds, others)
        if others < LEAST_AGREEMENT:
            reason = (
                f"its seeds agree, but no {kind} method confirms it (against the nearest, "
                f"{nearest}, it is worth {_draws(others)})"
            )
            return Verdict(answer, Fault.UNCONFIRMED, reason, seeds, others)
        agreeing = [method for method in found if found[method] >= LEAST_AGREEMENT]
        reason = f"its {len(answer.kept)} seeds agree with each other and with {listed(agreeing)}"
        reason += ", and it is calibrated" * (answer.typical("coverage_error") is not None)
        return Verdict(answer, None, reason, seeds, others)

    def _objection(self, other: Answer, answer: Answer) -> str | None:
        """Any method may find more mass. Sound tempering overrules unless it found less."""
        (own, error), theirs = answer.log_z or (np.nan, np.nan), other.typical("log_z")
        excess = np.nan if theirs is None or other.log_z is None else theirs - own
        if excess > _MORE_MASS + _STANDARD_ERRORS * error:
            return f"{other.method} finds more mass, with a log Z that is {excess:.1f} higher"
        if not other.tempers or self._flaw(other):
            return None
        if other.log_z and -excess > _STANDARD_ERRORS * np.hypot(error, other.log_z[1]):
            return None
        if (worth := self._agreement(answer, other)) < _CONTRADICTION:
            return f"not with {other.method}, against which it is worth {_draws(worth)}"
        return None

    def _flaw(self, answer: Answer) -> tuple[Fault, str] | None:
        """What its own runs show to be wrong with it."""
        if failed := answer.failed:
            return Fault.FAILED, f"it failed on {len(failed)} of its seeds: {failed[0]['message']}"
        if not answer.kept:
            return Fault.NO_DRAWS, "its draws were not kept"
        for words, fault in GRAVE_REMARKS.items():
            remarks = (x for cell in answer.cells for x in (cell["message"] or "").split("; "))
            if remark := next((x for x in remarks if words in x), None):
                return fault, remark
        if len(answer.kept) < 2:
            return Fault.ONE_SEED, "one seed cannot show how much it varies"
        signs = []
        if (r_hat := answer.typical("r_hat") or 1) > _HIGHEST_R_HAT:
            signs.append(f"R-hat is {r_hat:.3g}")
        if (ess := answer.typical("ess")) is not None and ess < _LEAST_ESS:
            signs.append(f"its ESS is {int(ess)}")
        if (k := answer.typical("pareto_k") or 0) > _HIGHEST_PARETO_K:
            signs.append(f"its weights have a Pareto k of {k:.2f}")
        if (gap := answer.typical("coverage_error")) and gap > _calibrated_up_to(answer):
            signs.append(f"its credible levels are off by up to {gap:.0%}")
        if (seeds := self._agreement(answer, answer)) < LEAST_AGREEMENT:
            signs.append(f"its seeds disagree (the worst is worth {_draws(seeds)})")
        return (Fault.UNCONVERGED, listed(signs)) if signs else None


def _calibrated_up_to(answer: Answer) -> float:
    return max(
        cell["floor_coverage_error"] + _STANDARD_ERRORS * cell["floor_coverage_error_sd"]
        for cell in answer.cells
        if "coverage_error" in cell["metrics"]
    )


def _draws(worth: float) -> str:
    return f"{int(worth)} draws" if worth >= 2 else "one draw or less"
