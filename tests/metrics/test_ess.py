import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from dsbbench.metrics.ess import chain_ess, chain_r_hat


def autoregression(correlation, chains=4, length=100_000):
    noise = np.random.default_rng(0).normal(size=(chains, length, 1))
    return lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_an_autoregression_has_its_exact_size(correlation):
    exact = 400_000 * (1 - correlation) / (1 + correlation)
    # The estimate's standard error is at most 3% here.
    assert chain_ess(autoregression(correlation)) == pytest.approx(exact, rel=0.09)


def test_the_worst_coordinate_decides_whatever_its_tails():
    slow = autoregression(0.9, length=2000)
    trace = np.concatenate([autoregression(0.0, length=2000), np.exp(5 * slow)], axis=2)
    assert chain_ess(trace) == pytest.approx(chain_ess(slow))


def test_chains_that_stick_or_disagree_count_for_little():
    places = np.arange(4.0)[:, None, None]
    assert chain_ess(np.ones((4, 100, 2))) == 1
    assert 1 <= chain_ess(places + np.zeros((4, 100, 2))) < 5
    assert chain_ess(100 * places + autoregression(0.0, length=500)) < 8


@pytest.mark.filterwarnings("error")
@given(st.integers(1, 3), st.integers(0, 12), st.booleans())
def test_short_chains_give_a_number_or_none(chains, length, ties):
    trace = np.random.default_rng(length).normal(size=(chains, length, 2))
    size = chain_ess(trace.round() if ties else trace)
    assert size is None if length < 4 else 1 <= size <= 2 * chains * length


def test_a_broken_trace_has_no_size():
    assert chain_ess(np.full((2, 10, 1), np.nan)) is None
    assert chain_r_hat(np.full((2, 10, 1), np.nan)) is None


def test_r_hat_sees_chains_that_differ_in_place_or_in_spread():
    mixed, odd = autoregression(0.5, length=1000), np.array([0, 0, 0, 1])[:, None, None]
    assert chain_r_hat(mixed) < 1.01
    assert chain_r_hat(mixed + 2 * odd) > 1.1
    assert chain_r_hat(mixed * (1 + 4 * odd)) > 1.1
    assert chain_r_hat(mixed[:1].cumsum(axis=1)) > 1.1
    assert chain_r_hat(np.ones((4, 100, 2))) == np.inf
