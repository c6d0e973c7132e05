"""The name and meaning of every metric. It imports nothing heavy, so any command may read it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Metric:
    """How to read one metric.

    Attributes:
        better: which direction is better; None where neither is.
        kind: ``accuracy`` is judged against the reference, an ``estimate`` is the method's own
            word, a ``cost`` is a count that is the same on any machine, and ``time`` depends on
            the machine.
    """

    description: str
    better: Literal["lower", "higher"] | None
    kind: Literal["accuracy", "estimate", "cost", "time"]


METRICS: dict[str, Metric] = {
    "worth": Metric(
        "Number of exact draws that the answer is as good as; at most its own number of draws.",
        "higher",
        "accuracy",
    ),
    "mmd": Metric(
        "Maximum mean discrepancy from the reference, under Gaussian kernels at five scales.",
        "lower",
        "accuracy",
    ),
    "mmd_raw": Metric(
        "The mmd of a sampler's raw draws, before importance weights correct them.",
        "lower",
        "accuracy",
    ),
    "mmd2_unbiased": Metric(
        "Unbiased squared MMD as in sbibm: one kernel, as wide as the reference's median distance.",
        "lower",
        "accuracy",
    ),
    "c2st": Metric(
        "Accuracy of a classifier that tells the draws from the reference; 0.5 is ideal.",
        "lower",
        "accuracy",
    ),
    "sliced_w2": Metric(
        "Sliced 2-Wasserstein distance in the reference's scale, with 1% of each tail trimmed.",
        "lower",
        "accuracy",
    ),
    "sinkhorn": Metric(
        "Sinkhorn divergence as in Blessing et al. (2024), in squared units; only if it is named.",
        "lower",
        "accuracy",
    ),
    "covariance_error": Metric(
        "Relative error of the covariance from 0 to 2; far tails are clipped.",
        "lower",
        "accuracy",
    ),
    "worst_marginal": Metric(
        "Largest 2-Wasserstein distance of one parameter, on the reference's normal scores.",
        "lower",
        "accuracy",
    ),
    "mode_tv": Metric(
        "Total variation between the draws' and the target's mass in each mode.",
        "lower",
        "accuracy",
    ),
    "modes_found": Metric(
        "Number of modes that hold at least a tenth of their true mass.", "higher", "accuracy"
    ),
    "energy_ks": Metric(
        "Largest gap between the draws' and the reference's distribution functions of the energy.",
        "lower",
        "accuracy",
    ),
    "pair_distance_ks": Metric(
        "Largest gap between their distribution functions of the distance between two particles.",
        "lower",
        "accuracy",
    ),
    "coverage_error": Metric(
        "Largest gap between a credible level and how often it holds a simulation's parameters.",
        "lower",
        "accuracy",
    ),
    "log_z": Metric("The method's estimate of the log normalising constant.", None, "estimate"),
    "log_z_se": Metric("The method's own standard error of log_z.", None, "estimate"),
    "log_z_error": Metric("Absolute error of log_z against the reference.", "lower", "accuracy"),
    "elbo": Metric("Mean log importance weight, a lower bound on log Z.", "higher", "estimate"),
    "eubo": Metric(
        "Mean log importance weight at exact draws, an upper bound on log Z.", "lower", "estimate"
    ),
    "ess": Metric(
        "Effective sample size: of the weights, or from the autocorrelation of chains.",
        "higher",
        "estimate",
    ),
    "r_hat": Metric(
        "Rank-normalised split R-hat of the chains' worst parameter; 1 is ideal.", None, "estimate"
    ),
    "pareto_k": Metric(
        "Shape of the importance weights' tail; above 0.7 they are unreliable.", None, "estimate"
    ),
    "evaluations": Metric(
        "Points at which the log density, its gradient or both were computed.", "lower", "cost"
    ),
    "simulations": Metric("Calls of the simulator, failed ones included.", "lower", "cost"),
    "compile_seconds": Metric("Time spent compiling.", "lower", "time"),
    "fit_seconds": Metric("Time spent training, tuning or warming up.", "lower", "time"),
    "sample_seconds": Metric(
        "Time spent on the answer once fitted, with any paths for log Z or a pool.", "lower", "time"
    ),
    "draw_seconds": Metric(
        "Time for the draws alone, once fitted: a diffusion sampler's raw ones, which mmd_raw "
        "scores. Where draws need the whole run, as for SMC or a chain, it is sample_seconds.",
        "lower",
        "time",
    ),
    "wall_seconds": Metric("Compile, fit and sample time together.", "lower", "time"),
    "peak_memory_mb": Metric("Peak resident memory of the worker, in MB.", "lower", "time"),
}

DRAW_METRICS: tuple[str, ...] = (
    "mmd",
    "mmd2_unbiased",
    "c2st",
    "sliced_w2",
    "sinkhorn",
    "covariance_error",
    "worst_marginal",
    "mode_tv",
    "modes_found",
    "energy_ks",
    "pair_distance_ks",
)
# These take seconds for each answer, so they are scored only when they are named.
SLOW_METRICS: tuple[str, ...] = ("sinkhorn",)
# Each has the columns floor_<name> and floor_<name>_sd in cells.csv.
FLOORED_METRICS: tuple[str, ...] = (*DRAW_METRICS, "mmd_raw", "coverage_error")
# A suite picks among these, since they take time to score. A cell records the others anyway.
OPTIONAL_METRICS: tuple[str, ...] = (*FLOORED_METRICS, "eubo")
# The distances behind worth. Every target with reference draws has the first three. sliced_w2 is
# left out: between modes and in heavy tails it does not fall as 1/√N.
WORTH_METRICS: tuple[str, ...] = (
    *("mmd", "worst_marginal", "covariance_error"),
    *("mode_tv", "energy_ks", "pair_distance_ks"),
)


def optional_metrics(names: Iterable[str]) -> tuple[str, ...]:
    """Those of ``OPTIONAL_METRICS`` that a cell must score to have these metrics."""
    needed = {each for name in names for each in (WORTH_METRICS if name == "worth" else [name])}
    return tuple(name for name in OPTIONAL_METRICS if name in needed)
