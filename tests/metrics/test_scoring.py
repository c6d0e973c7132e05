import gc
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsbbench.core.errors import InputError
from dsbbench.core.reference import Modes, Reference
from dsbbench.metrics.catalogue import DRAW_METRICS, METRICS
from dsbbench.metrics.scoring import score_draws, score_samples

SIGNS = Modes(
    np.array([0.75, 0.25]), lambda rows: np.where(np.abs(rows[:, 0]) > 9, -1, rows[:, 0] > 0)
)


def stored(rows, modes=None):
    return Reference(stored=lambda: (rows, rows), modes=modes)


def normal(seed, n, dim=2):
    return np.random.default_rng(seed).normal(size=(n, dim))


def test_every_draw_metric_is_catalogued_and_repeats_exactly():
    scores = score_draws(normal(0, 100), None, stored(normal(1, 200), SIGNS))
    assert tuple(scores) == tuple(x for x in DRAW_METRICS if not x.endswith(("_ks", "sinkhorn")))
    assert all(METRICS[name].kind == "accuracy" for name in scores)
    assert scores == score_draws(normal(0, 100), None, stored(normal(1, 200), SIGNS))


def test_the_catalogue_imports_nothing_heavy():
    code = "import sys, dsbbench.metrics.catalogue; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_what_does_not_apply_is_absent():
    reference = stored(normal(1, 200))
    assert score_draws(normal(0, 50), None, Reference(log_z=0.0)) == {}
    one_row = {"mmd", "sliced_w2", "covariance_error", "worst_marginal"}
    assert set(score_draws(normal(0, 1), None, reference)) == one_row
    assert set(score_draws(normal(0, 50), None, reference, ["mmd", "mode_tv", "ess"])) == {"mmd"}


def test_a_point_mass_reference():
    reference = stored(np.full((200, 1), 0.1))
    on, off = (score_draws(0.1 + gap * normal(0, 100, 1), None, reference) for gap in (0, 0.1))
    assert on == pytest.approx(dict.fromkeys(off, 0) | {"c2st": 0.5}, abs=1e-3)
    assert off["mmd"] > 0.3
    assert off["c2st"] == pytest.approx(1)
    assert off["sliced_w2"] == pytest.approx(0.1, rel=0.25)


def test_weights_turn_the_prior_into_the_posterior():
    prior, reference = normal(0, 2000, 1), stored(1 + np.sqrt(0.5) * normal(1, 2000, 1))
    weighted = score_draws(prior, -((2 - prior[:, 0]) ** 2) / 2 + 1000, reference)
    unweighted = score_draws(prior, None, reference)
    assert weighted.pop("c2st") < 0.54 < 0.68 < unweighted["c2st"]
    assert all(abs(score) < unweighted[name] / 4 for name, score in weighted.items())


def test_scores_do_not_depend_on_units():
    reference, rows, units = normal(0, 500), 0.5 + normal(1, 300), np.array([1e-3, 1e3])
    names = ["mmd", "c2st", "sliced_w2"]
    rescaled = score_draws(rows * units + 5, None, stored(reference * units + 5), names)
    assert rescaled == pytest.approx(score_draws(rows, None, stored(reference), names), abs=5e-3)


def test_scores_do_not_depend_on_jax_precision():
    def scores(x64):
        reference = Reference(sample=lambda key, n: jax.random.normal(key, (n, 2)))
        with jax.enable_x64(x64):
            return score_draws(normal(0, 100), None, reference, "sliced_w2")

    assert scores(True) == scores(False)


def test_mode_scores_use_weights_and_count_stray_mass():
    rows, reference = np.array([[-1.0], [1.0], [50.0]]), Reference(modes=SIGNS)
    scores = score_draws(rows, np.log([0.5, 0.3, 0.2]), reference)
    assert scores == pytest.approx({"mode_tv": 0.25, "modes_found": 2})
    scores = score_draws(rows, [0, -10, -np.inf], reference)
    assert scores == pytest.approx({"mode_tv": 0.25, "modes_found": 1}, abs=1e-4)


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from([1, 2, 7, 25]),
    st.sampled_from([1, 2, 25]),
    st.sampled_from([0, 1e-200, 1, 1e300]),
    st.sampled_from([0, 1, 1000]),
)
def test_scores_are_always_finite(n, kept, scale, unevenness):
    reference = stored(normal(2, kept), SIGNS)
    scores = score_draws(scale * normal(0, n), unevenness * normal(1, n)[:, 0], reference)
    assert np.isfinite(list(scores.values())).all()
    assert 0 <= scores["mmd"] <= np.sqrt(2) + 1e-6


@pytest.mark.parametrize(
    ("values", "log_weights", "metrics", "message"),
    [
        ([[0, 1], [2, np.nan]], None, None, "row 2, column 2"),
        ([[0, 1, 2]], None, None, "3 columns"),
        (np.empty((0, 2)), None, None, "shaped"),
        ([[0, 1]], [0, 0], None, "as many log weights"),
        ([[0, 1]], [np.nan], None, "row 1"),
        ([[0, 1]], [-np.inf], None, "zero weight"),
        ([[0, 1]], None, ["c2ts"], "did you mean 'c2st'"),
    ],
)
def test_bad_input_names_its_cause(values, log_weights, metrics, message):
    with pytest.raises(InputError, match=message):
        score_draws(values, log_weights, stored(normal(0, 30)), metrics)


def test_the_cache_does_not_keep_a_reference_alive():
    reference = stored(normal(0, 30))
    score_draws(normal(1, 30), None, reference)
    watcher = weakref.ref(reference)
    del reference
    gc.collect()
    assert watcher() is None


@pytest.mark.slow
@pytest.mark.parametrize("dim", [10, 61])
def test_twenty_thousand_draws_a_side_fit_in_two_gigabytes(dim):
    script = f"""
import resource, numpy as np
from dsbbench.metrics.scoring import score_draws, score_samples
from dsbbench.reference import Reference
rows, draws = np.random.default_rng(0).normal(size=(2, 20_000, {dim}))
assert len(score_draws(draws, None, Reference(stored=lambda: (rows, rows)))) == 6
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    kilobytes = int(subprocess.check_output([sys.executable, "-c", script]))
    print(f"{dim} dimensions: {kilobytes / 1024:.0f} MB")
    assert kilobytes < 2 * 2**20


def test_samples_that_share_rows_score_as_they_do_alone():
    rng, names = np.random.default_rng(0), ("mmd", "mmd2_unbiased", "sliced_w2")
    scored, pool = rng.normal(size=(2, 400, 3))
    reference = Reference(stored=lambda: (scored, pool))
    samples = [(pool[rng.integers(400, size=300)], rng.normal(size=300)) for _ in range(3)]
    samples.append((samples[0][0], None))
    for sample, scores in zip(samples, score_samples(samples, reference, names), strict=True):
        assert scores == pytest.approx(score_draws(*sample, reference, names), abs=1e-6)
