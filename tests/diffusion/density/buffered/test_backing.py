"""Capped draws with particles behind them, against a normal target whose log Z is 7."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from dsbbench.core.budget import Ledger
from dsbbench.core.method import Run
from dsbbench.diffusion.density.buffered.backing import BackedPool, Backing

LOG_Z, SMC_LOG_Z = 7.0, 6.5


def backed(shift, sd, log_cap, seed=0):
    """The answer from 20,000 draws of N(shift, sd²) and 2,000 exact particles, and its run."""
    rng, run = (
        np.random.default_rng(seed),
        Run(Ledger(1, "evaluations"), jax.random.key(seed), 4000),
    )
    particles, draws = rng.standard_normal(2000), rng.normal(shift, sd, 20_000)
    old, new = (
        LOG_Z + stats.norm.logpdf(x) - stats.norm.logpdf(x, shift, sd) for x in (particles, draws)
    )
    backing = Backing.of(particles[:, None], old, 2000, log_cap, SMC_LOG_Z, run)
    pool = BackedPool(backing, run.samples, rng)
    pool.add(draws[:, None], new)
    return pool.answer(run, log_z=np.nan, elbo=None), run


def errors_from_the_normal(answer):
    weights, x = special.softmax(answer.log_weights), answer.points[:, 0]
    return max(abs(weights @ x), abs(weights @ x**2 - 1) / 2**0.5) * answer.ess**0.5


@pytest.mark.parametrize("log_cap", [LOG_Z - 1, LOG_Z + 2, LOG_Z + 4])
@pytest.mark.parametrize(("shift", "sd"), [(0.0, 1.2), (0.5, 0.3), (2.0, 0.7)])
def test_any_cap_gives_the_target_and_its_z_although_the_draws_miss_its_tails(shift, sd, log_cap):
    answer, _ = backed(shift, sd, log_cap)
    assert errors_from_the_normal(answer) < 4
    assert abs(answer.log_z - LOG_Z) < 4 * answer.log_z_se < 0.3


def test_the_standard_error_of_log_z_is_its_spread():
    answers = [backed(0.5, 0.3, LOG_Z + 2, seed)[0] for seed in range(40)]
    scores = [(each.log_z - LOG_Z) / each.log_z_se for each in answers]
    assert abs(np.mean(scores)) < 4 / 40**0.5
    assert abs(np.std(scores) - 1) < 4 / 80**0.5


def test_draws_that_never_meet_the_particles_leave_smcs_answer_and_say_so():
    answer, run = backed(30.0, 1.0, LOG_Z + 2)
    assert errors_from_the_normal(answer) < 4
    assert (answer.log_z, answer.log_z_se) == (SMC_LOG_Z, None)
    assert "100% of the answer is particles" in run.notes[0]
