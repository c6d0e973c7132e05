"""Floors and their spreads, against many independent exact samples."""

from dataclasses import replace

import numpy as np
import pytest

from dsbbench.core.randomness import numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.harness.measuring.floors import floors_of
from dsbbench.metrics.c2st import chance_sd
from dsbbench.metrics.scoring import score_draws

NAMES, SAMPLES = ("mmd", "covariance_error", "worst_marginal"), 150


def normal(key, n):
    return numpy_rng(key).normal(size=(n, 6))


@pytest.mark.parametrize("spare", [None, 5 * SAMPLES, 2 * SAMPLES, SAMPLES])
def test_floors_describe_new_exact_samples_however_few_draws_are_spare(spare):
    rng = np.random.default_rng(0)
    scored, kept = rng.normal(size=(300, 6)), rng.normal(size=(spare or 0, 6))
    reference = Reference(stored=lambda: (scored, kept))
    if spare is None:
        reference = replace(reference, sample=normal)
    floors = floors_of(reference, SAMPLES, NAMES)
    new = [score_draws(rng.normal(size=(SAMPLES, 6)), None, reference, NAMES) for _ in range(100)]
    for name in NAMES:
        values = np.array([each[name] for each in new])
        independent = 32 if spare is None else spare // SAMPLES
        assert abs(floors[f"floor_{name}"] - values.mean()) < 3 * values.std() / independent**0.5
        # Three standard errors of the two sd together, on a log scale.
        assert abs(np.log(floors[f"floor_{name}_sd"] / values.std())) < 0.45


def test_only_what_was_asked_for_and_can_be_had():
    rows = np.random.default_rng(0).normal(size=(60, 2))
    reference = Reference(stored=lambda: (rows[:30], rows[30:]))
    raw = floors_of(reference, 5, ["mmd_raw", "eubo"])
    assert list(raw) == ["floor_mmd_raw", "floor_mmd_raw_sd"]
    assert list(raw.values()) == list(floors_of(reference, 5, ["mmd"]).values())
    assert set(floors_of(reference, 31, ["mmd", "c2st"])) == {"floor_c2st", "floor_c2st_sd"}
    assert floors_of(Reference(log_z=0.0), 5, ["mmd", "c2st"]) == {}


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "reference_rows"), [(200, 200), (200, 1000)])
def test_the_classifiers_spread_follows_its_formula(rows, reference_rows):
    rng, values = np.random.default_rng(0), []
    for _ in range(30):
        scored = rng.normal(size=(reference_rows, 2))
        reference = Reference(stored=lambda scored=scored: (scored, scored))
        values.append(score_draws(rng.normal(size=(rows, 2)), None, reference, "c2st")["c2st"])
    ratio = np.std(values, ddof=1) / chance_sd(rows, reference_rows)
    print(f"mean {np.mean(values):.4f}, sd over the formula's {ratio:.2f}")
    assert 0.5 < ratio < 1.3


def test_the_floor_of_c2st_allows_for_stored_rows_that_come_in_close_pairs():
    rng = np.random.default_rng(0)
    pairs = (3 * rng.normal(size=(150, 1, 500)) + rng.normal(size=(150, 2, 500))) / 10**0.5
    spare = rng.normal(size=(300, 500))
    reference = Reference(stored=lambda: (pairs.reshape(300, 500), spare))
    floors = floors_of(reference, 300, ["c2st"])
    exact = score_draws(rng.normal(size=(300, 500)), None, reference, ["c2st"])["c2st"]
    assert exact > 0.5 + 4 * floors["floor_c2st_sd"]
    assert abs(exact - floors["floor_c2st"]) < 3 * floors["floor_c2st_sd"]
