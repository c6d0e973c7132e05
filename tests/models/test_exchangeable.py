"""The declaration of exchangeable rows, and the summary that all methods share."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsbbench
from dsbbench.harness.fingerprints.live_objects import Structure
from dsbbench.harness.fingerprints.model_data import data_digest
from dsbbench.models.exchangeable import SetSummary


def pairs(key, x):
    return x + jax.random.normal(key, (6, 2))


def flat(key, x):
    return pairs(key, x).ravel()


def two_arrays(key, x):
    return dict(zip("uv", pairs(key, x).T, strict=True))


def declared(rows, simulate=pairs):
    return dsbbench.SimulatorTarget(
        "pairs", dist.Normal(), simulate, np.zeros(12), exchangeable_rows=rows
    )


def test_methods_see_the_declaration_and_it_is_part_of_the_targets_identity():
    targets = [declared(rows, flat) for rows in (None, 6, np.int64(12))]
    problems = [each.problem("simulator") for each in targets]
    assert [each.exchangeable_rows for each in problems] == [None, 6, 12]
    assert problems[1].numpy.exchangeable_rows == 6
    assert len({data_digest(each) for each in targets}) == 3
    assert len({Structure(each).digest for each in targets}) == 3


@pytest.mark.parametrize(
    ("rows", "simulate", "cause"),
    [
        *((rows, pairs, "a whole number from 2") for rows in (True, 1, 0, 6.0, "6")),
        (2, pairs, r"shape \(6, 2\), whose first axis"),
        (5, flat, "12 numbers"),
        (6, two_arrays, "2 arrays; stack them"),
    ],
)
def test_a_declaration_that_does_not_fit_the_data_is_refused(rows, simulate, cause):
    with pytest.raises(dsbbench.InputError, match=cause):
        declared(rows, simulate)


NOISES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "counts": lambda rng, shape: rng.poisson(0.3, shape),
    "constant": lambda rng, shape: np.zeros(shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "rare outliers": lambda rng, shape: rng.normal(0, np.where(rng.random(shape) < 3e-3, 100, 1)),
    # Each column is normal, and they are uncorrelated.
    "cross": lambda rng, shape: (
        rng.normal(rng.standard_normal((*shape[:2], 1)), 0.3, shape) * rng.choice([-1, 1], shape)
    ),
}


def simulations(noise, rows, columns, count, seed=0):
    """Each with its own locations, and scales over twelve orders of magnitude."""
    rng = np.random.default_rng(seed)
    location, scale = rng.normal(size=(count, 1, columns)), 10 ** rng.uniform(-6, 6, (count, 1, 1))
    return (scale * (location + NOISES[noise](rng, (count, rows, columns)))).reshape(count, -1)


@given(st.sampled_from(list(NOISES)), st.integers(2, 40), st.sampled_from([1, 2, 3, 9]))
def test_the_summary_is_finite_and_ignores_the_order_of_the_rows(noise, rows, columns):
    y = simulations(noise, rows, columns, 30)
    summary, order = SetSummary.of(y, rows), np.random.default_rng(1).permutation(rows)
    values, standardised = summary(y), summary.standardised(y)
    assert np.isfinite(values).all()
    assert np.isfinite(standardised).all()
    mixed = y.reshape(30, rows, columns)[:, order].reshape(y.shape)
    np.testing.assert_array_equal(summary.standardised(mixed), standardised[:, order])
    np.testing.assert_allclose(summary(mixed), values, rtol=1e-6, atol=1e-5)
    assert summary(y[:0]).shape == (0, values.shape[1])


def test_many_simulations_get_a_summary_that_tells_more_shapes_apart():
    y = np.sort(np.random.default_rng(0).standard_cauchy((200, 250)))
    moved = np.tile(y[0], (249, 1))
    moved[np.arange(249), np.arange(249)] += np.diff(y[0]) / 2

    def ranks_seen(simulations):
        summary = SetSummary.of(y, 250, simulations)
        gaps = slice(4, None)
        return np.sum(np.any(summary(moved)[:, gaps] != summary(y[:1])[:, gaps], axis=1))

    assert ranks_seen(0) == ranks_seen(10**5) < ranks_seen(10**6)


def test_a_column_of_ties_has_no_correlation_whatever_its_rounding():
    y = simulations("constant", 7, 2, 30)
    assert not SetSummary.of(y, 7)._replace(normal=True)(y)[:, -1].any()


@pytest.mark.parametrize("noise", list(NOISES))
@pytest.mark.parametrize("rows", [5, 30])
def test_only_normal_rows_are_reduced_to_their_moments(noise, rows):
    assert SetSummary.of(simulations(noise, rows, 2, 5000), rows).normal == (noise == "normal")


def test_correlated_normal_rows_give_their_sufficient_statistics():
    rng = np.random.default_rng(0)
    sets = rng.standard_normal((2000, 4, 2)) @ rng.standard_normal((2000, 2, 2)) + 3
    y, first = sets.reshape(2000, 8), sets[0]
    expected = [
        *first.mean(axis=0),
        *np.log(first.std(axis=0)),
        np.arctanh(np.corrcoef(first.T)[0, 1]),
    ]
    np.testing.assert_allclose(SetSummary.of(y, 4)(y)[0], expected, atol=1e-3)


def test_an_outlier_moves_the_summary_by_no_more_than_its_logarithm():
    y = np.random.default_rng(0).standard_cauchy((500, 40))
    summary, wild = SetSummary.of(y, 20), y[:1].copy()
    wild[0, 0] = 1e30
    assert np.abs(summary(wild) - summary(y[:1])).max() < np.log(1e30) + 3


def test_the_built_in_sets_are_declared_and_the_shuffled_one_is_not():
    names = "slcp", "g-and-k", "slcp-distractors"
    assert [dsbbench.get_target(name).exchangeable_rows for name in names] == [4, 250, None]
