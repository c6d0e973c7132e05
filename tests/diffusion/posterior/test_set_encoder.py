"""The posterior samplers on sets of rows, against posteriors by quadrature."""

import jax
import numpy as np
import pytest
from set_models import cauchy_scale, cross

import dsbbench


@pytest.fixture(scope="module")
def fitted():
    return dsbbench.fit(cross().target, "ddps:updates=2000,steps=16", 8000)


def test_the_encoder_learns_a_dependence_that_the_summary_cannot_see(fitted):
    model, errors, widths = cross(), [], []
    for seed, truth in enumerate(np.linspace(-1.2, 1.2, 12)):
        y = np.asarray(model.simulate(jax.random.key(seed), np.array([truth])))
        draws, (mean, sd) = fitted.sample(y=y, samples=500).values, model.posterior(y)
        errors.append((draws.mean() - mean) / sd)
        widths.append(draws.std() / sd)
    assert np.sqrt(np.mean(np.square(errors))) < 1.2
    assert 0.8 < np.median(widths) < 1.7


def test_the_order_of_the_rows_changes_no_draw(fitted):
    y = cross().y
    first, second = (fitted.sample(y=each, samples=50) for each in (y, y[::-1]))
    np.testing.assert_allclose(first.values, second.values, atol=1e-3)
    assert not first.notes
    assert "far outside" in fitted.sample(y=y + 50, samples=50).notes[0]


def test_a_saved_sampler_keeps_the_encoder_and_the_declaration(fitted, tmp_path):
    fitted.save(tmp_path / "cross.npz")
    loaded = dsbbench.load(tmp_path / "cross.npz")
    np.testing.assert_array_equal(loaded.sample(samples=50), fitted.sample(samples=50))
    assert loaded.trial.problem().exchangeable_rows == 48


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "ddps:updates=1000",
        "ddps:updates=2000,precondition=none",
        "ddps-sequential:updates=1000,stages=2",
        "dsb-ps:updates=1000,rounds=2",
        "npe:updates=1000",
        "flow-matching:updates=1000",
        "bridge-matching:updates=1000",
    ],
)
def test_each_sampler_bears_heavy_tails_at_any_scale(method):
    model = cauchy_scale()
    draws, (mean, sd) = dsbbench.sample(model.target, method, 8000).values, model.posterior(model.y)
    # The prior is thirteen times as wide.
    assert abs(draws.mean() - mean) < 0.5 * sd
    assert 0.8 < draws.std() / sd < 1.3
