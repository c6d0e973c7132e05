"""Pareto k, against tails whose shape is known."""

import numpy as np
import pytest

from dsbbench.core.weights import pareto_k, tail_size


@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_pareto_k_finds_the_shape_from_all_weights_or_from_the_largest(shape):
    log_weights = 500 + shape * np.random.default_rng(0).exponential(size=100_000)
    size = tail_size(len(log_weights))
    assert abs(pareto_k(log_weights) - shape) < 4 * (1 + shape) / np.sqrt(size)
    assert pareto_k(np.sort(log_weights)[-size - 1 :], len(log_weights)) == pareto_k(log_weights)


def test_pareto_k_is_negative_for_bounded_weights_and_absent_without_a_tail():
    assert pareto_k(np.log(np.random.default_rng(0).random(10_000))) < -0.5
    for log_weights in (np.zeros(1000), np.arange(10.0), np.full(100, -np.inf), [0.0]):
        assert pareto_k(log_weights) is None
