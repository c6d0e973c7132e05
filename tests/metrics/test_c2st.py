import numpy as np
import pytest
from scipy.stats import norm

from dsbbench.core.weights import normalised
from dsbbench.metrics.c2st import C2ST


def c2st(reference, rows, log_weights=None):
    weights = normalised(np.zeros(len(rows)) if log_weights is None else log_weights)
    return C2ST(reference)(rows, weights)


def standard_error(*sizes):
    return np.sqrt(sum(1 / size for size in sizes)) / 4


def with_scikit_learn(reference, rows):
    networks = pytest.importorskip("sklearn.neural_network")
    from sklearn.model_selection import KFold, cross_val_score

    data = (np.vstack([reference, rows]) - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)
    width = 10 * data.shape[1]
    network = networks.MLPClassifier((width, width), max_iter=10_000, random_state=1)
    labels, folds = np.repeat([0, 1], len(rows)), KFold(5, shuffle=True, random_state=1)
    return cross_val_score(network, data.astype(np.float32), labels, cv=folds).mean()


def moons(rng, n, dim, blur):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(0.1, 0.01, n)
    across = rng.choice([-1, 1], n) * (radius * np.cos(angle) + 0.25)
    along = radius * np.sin(angle)
    rows = np.column_stack([along + across, along - across]) / np.sqrt(2)
    return rows + blur * rng.normal(size=(n, dim))


def shifted(rng, n, dim, shift):
    return rng.normal(size=(n, dim)) + shift / np.sqrt(dim)


def widened(rng, n, dim, extra):
    return rng.normal(size=(n, dim)) * (1 + extra)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("law", "dim", "n", "change"),
    [
        (shifted, 2, 500, 0.0),
        slow(moons, 2, 500, 0.05),
        slow(moons, 2, 1000, 0.2),
        slow(shifted, 3, 250, 4.0),
        slow(moons, 2, 2000, 0.01),
        slow(moons, 2, 2000, 0.03),
        slow(moons, 2, 2000, 0.3),
        slow(moons, 2, 10_000, 0.015),
        slow(widened, 5, 1000, 0.5),
        slow(shifted, 10, 2000, 1.5),
    ],
)
def test_it_agrees_with_sbibms_protocol_in_scikit_learn(law, dim, n, change):
    rng = np.random.default_rng(0)
    reference, rows = law(rng, n, dim, 0.0), law(rng, n, dim, change)
    ours, theirs = c2st(reference, rows), with_scikit_learn(reference, rows)
    print(f"{law.__name__} dim={dim} n={n}: {ours:.3f}, scikit-learn {theirs:.3f}")
    assert ours == pytest.approx(theirs, abs=0.02)


@pytest.mark.parametrize(("draws", "kept"), [(200, 2000), (2000, 200)])
def test_unequal_sizes_of_one_law_score_a_half(draws, kept):
    rng = np.random.default_rng(1)
    score = c2st(rng.normal(size=(kept, 2)), rng.normal(size=(draws, 2)))
    assert score == pytest.approx(0.5, abs=3 * standard_error(draws, kept))


def test_a_unit_shift_scores_the_bayes_accuracy():
    rng = np.random.default_rng(2)
    score = c2st(rng.normal(size=(5000, 1)), rng.normal(1, 1, size=(2000, 1)))
    assert score == pytest.approx(norm.cdf(0.5), abs=3 * standard_error(5000, 2000))


@pytest.mark.parametrize("place", [0.0, 3.0])
def test_a_stuck_chain_scores_one(place):
    reference = np.random.default_rng(3).normal(size=(2000, 2))
    assert c2st(reference, np.full((200, 2), place)) > 0.99


def test_weights_that_collapse_are_not_hidden_by_the_folds():
    reference, rows = np.random.default_rng(4).normal(size=(2, 1000, 2))
    assert c2st(reference, rows, np.where(np.arange(1000) < 3, 20.0, 0.0)) > 0.97


def test_copies_are_not_remembered_across_folds():
    rng = np.random.default_rng(5)
    reference, rows = rng.normal(size=(900, 10)), rng.normal(size=(300, 10)).repeat(3, axis=0)
    assert c2st(reference, rows) == pytest.approx(0.5, abs=3 * standard_error(900, 300))
    # The same rows made distinct do leak, which shows what the folds prevent.
    assert c2st(reference, rows + 1e-9 * rng.normal(size=rows.shape)) > 0.6


def test_outliers_do_not_flatten_the_bulk():
    reference, rows = np.random.default_rng(6).standard_cauchy(size=(2, 2000, 1))
    reference[0] = 1e9
    bayes = 0.5 + np.arctan(1) / np.pi
    assert c2st(reference, rows + 2) == pytest.approx(bayes, abs=3 * standard_error(2000, 2000))
