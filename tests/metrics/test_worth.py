"""N exact draws, repeated to fill an answer, are worth N."""

import jax
import numpy as np
import pandas as pd
import pytest

import dsbbench
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.harness.measuring.floors import floors_of
from dsbbench.metrics.catalogue import WORTH_METRICS
from dsbbench.metrics.scoring import score_draws
from dsbbench.metrics.worth import worth_of

ROWS = np.random.default_rng(0).normal(size=(1000, 8))
NORMAL = Reference(
    stored=lambda: (ROWS, ROWS), sample=lambda key, n: numpy_rng(key).normal(size=(n, 8))
)


def table_of(answers, reference, rows):
    floors = floors_of(reference, rows, WORTH_METRICS)
    return pd.DataFrame(score_draws(*x, reference, WORTH_METRICS) | floors for x in answers)


def repeated(reference, distinct, rows, count):
    """Weights stand for the copies, which scores the same and is quicker."""
    copies = np.log(np.bincount(np.arange(rows) % distinct))
    keys = jax.random.split(jax.random.key(distinct), count)
    return table_of(((reference.fresh(key, distinct), copies) for key in keys), reference, rows)


@pytest.mark.parametrize("distinct", [30, 200])
def test_repeated_draws_are_worth_their_number_even_if_the_references_size_is_unknown(distinct):
    table = repeated(NORMAL, distinct, 400, 16)
    for size in (len(ROWS), None):
        errors = np.log(worth_of(table, 400, size) / distinct)
        assert abs(errors.mean()) + 3 * errors.std() / 4 < np.log(1.5)


def test_a_bias_counts_however_many_rows_there_are_and_rows_are_the_most():
    """The mean of N exact draws is off by about 1/√N, the worst of eight by under twice that."""
    exact = np.random.default_rng(1).normal(size=(400, 8))
    answers = [(exact + 0.5 * np.eye(8)[0], None), (exact + 100, None), (ROWS, None)]
    biased, lost, perfect = worth_of(table_of(answers, NORMAL, 400), 400, len(ROWS))
    assert 0 < lost < 2 < 1 / 0.5**2 < biased < 12 / 0.5**2
    assert perfect == 400


def test_there_is_no_worth_without_each_common_distance_and_its_floor():
    table = repeated(NORMAL, 30, 400, 1)
    for column in ("mmd", "floor_worst_marginal", "floor_covariance_error_sd"):
        assert np.isnan(worth_of(table.drop(columns=column), 400)).all()


@pytest.mark.slow
@pytest.mark.parametrize("target", ["funnel", "gmm40", "many-well", "sonar", "dw4"])
def test_on_targets_that_had_no_part_in_the_calibration(target):
    reference = dsbbench.get_target(target).reference()
    for distinct in (30, 100, 300, 1000):
        table = repeated(reference, distinct, 2000, 40)
        ratios = worth_of(table, 2000, len(reference.draws)) / distinct
        low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95])
        within = np.mean(np.abs(np.log(ratios)) <= np.log(1.5))
        print(
            f"{target} {distinct}: {middle:.2f} ({low:.2f} to {high:.2f}), {within:.0%} within 1.5"
        )
        assert 1 / 1.5 < middle < 1.5
