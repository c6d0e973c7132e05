"""What ``auto`` means for CMCD and SCLD: one rule for each setting, with its reason.

The rules read a pilot: log Φ = log γ/q and its slope, at some draws of the start q. ``left`` is the
number of evaluations that remain after it.
"""

import math

import numpy as np

from dsbbench.diffusion.density.annealed.start import Walkers
from dsbbench.diffusion.density.settings import usual_steps
from dsbbench.tempering.starts import power_of_two

# Powers of two, so that few programs are compiled.
STEPS = [2**power for power in range(1, 9)]
PIECES = [2**power for power in range(8)]
FEWEST_BATCHES = 4
FEWEST_PARTICLES = 32
TRAINING_POPULATION = 32

_AMPLE_TRAINING = 2_000_000
_FEWEST_INSIDE = 8


def curvature(pilot: Walkers) -> np.ndarray:
    """How much more sharply than the start the target bends in each coordinate; at least 1.

    For a normal target that is the sd of its score over draws of the start.
    """
    z, slope = (np.asarray(each, float)[pilot.inside] for each in (pilot.z, pilot.slope))
    if len(z) < _FEWEST_INSIDE:
        return np.ones(z.shape[1])
    # Clipped, so that one draw in the neck of a funnel does not set every step.
    scores = np.clip(slope - z, *np.quantile(slope - z, [0.02, 0.98], axis=0))
    return np.clip(scores.std(axis=0) / z.std(axis=0), 1, 1e12)


def distance(pilot: Walkers) -> float:
    """The variance of log Φ: about twice the KL divergence, if that is small."""
    values = np.asarray(pilot.log_phi, float)[pilot.inside]
    return float(values.var()) if len(values) >= _FEWEST_INSIDE else math.inf


def freedom(distance: float, dim: int) -> float:
    """A drift need be no larger than the start's error in a coordinate. Beyond that it is noise."""
    return min(math.sqrt(distance / dim), 1) / 2


def z_share(left: int, close: bool) -> float:
    """The untrained sampler is already useful, so most paths are better spent on the answer."""
    return max(0.85 if close else 0.7, 1 - _AMPLE_TRAINING / left)


def wanted_steps(distance: float, left: int) -> float:
    """The log weights' variance falls as distance / steps, and this brings it to about 1.

    A larger budget buys a few steps in any case, to reach tails that the pilot did not see.
    """
    return max(4 * distance, usual_steps(left) / 2)


def dearest_path(evaluations: float) -> float:
    """From afar, long paths and many paths are both needed, so they share the budget evenly."""
    return 0.75 * math.sqrt(evaluations)


def first_step(steps: int) -> float:
    """Lagging behind β costs 1 / (steps h) and the steps' own error steps h³, so h ∝ 1/√steps."""
    return min(1.2 / math.sqrt(steps), 0.15)


def rows(steps: int) -> int:
    """Paths in an update: about a thousand steps, but enough paths to compare with each other."""
    return power_of_two(1024 / steps, 16, 64)


def learning_rate(evaluations: int) -> float:
    """A short training has no time to average its noise away, so it moves less."""
    return 5e-3 * min(math.sqrt(evaluations / 30_000), 1)


def population(particles: int, dim: int) -> int:
    """At least two populations, whose disagreement shows a bad estimate, in bounded memory."""
    return power_of_two(particles / 2, FEWEST_PARTICLES // 2, min(2**12, 2**19 // dim))


def leapfrog_size(dim: int) -> float:
    """HMC's usual scaling, from which training tunes each move."""
    return 0.8 * dim**-0.25


def leapfrogs(dim: int) -> int:
    """A quarter turn of a standard normal law, as in SMC's moves."""
    return math.ceil(1.6 / leapfrog_size(dim))
