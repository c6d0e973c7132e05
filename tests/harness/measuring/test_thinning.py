import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsbbench import api
from dsbbench.cli import main
from dsbbench.core.draws import Draws
from dsbbench.harness.measuring.thinning import MOST_SCORED, thinned
from dsbbench.metrics import scoring


def test_every_walker_of_a_flattened_ensemble_is_kept_in_its_share():
    walkers = np.tile(np.arange(20), 2000)[:, None]
    counts = np.bincount(thinned(Draws(walkers, ("x",)), 2000).values[:, 0], minlength=20)
    assert np.all(abs(counts - 100) < 4 * 10)


def test_weighted_draws_keep_their_law_and_their_effective_size():
    x = np.sort(np.random.default_rng(0).uniform(-8, 12, 200_000))
    draws = thinned(Draws(x[:, None], ("x",), -((x - 2) ** 2) / 2), 2000)
    assert abs(draws.weights @ draws.values[:, 0] - 2) < 4 / np.sqrt(2000)
    assert abs(draws.weights @ (draws.values[:, 0] - 2) ** 2 - 1) < 4 * np.sqrt(2 / 2000)
    assert draws.info["ess"] == pytest.approx(200_000 * 2 * np.sqrt(np.pi) / 20, 0.02)


@given(st.integers(0, 99), st.sampled_from([0.0, 1.0, 5.0, 300.0]), st.integers(1, 59))
def test_a_heavy_row_keeps_its_weight(seed, spread, size):
    log_weights = spread * np.random.default_rng(seed).normal(size=60)
    whole = Draws(np.arange(60)[:, None], ("x",), log_weights)
    draws = thinned(whole, size)
    kept = np.bincount(draws.values[:, 0], draws.weights, 60)
    heavy = whole.weights > 1.001 / size
    assert len(draws) <= size
    np.testing.assert_allclose(kept[heavy], whole.weights[heavy])


def test_a_long_chain_and_its_floors_are_scored_at_one_size_and_say_so(
    tmp_path, capsys, monkeypatch
):
    sizes = []

    def scores(values, *_):
        sizes.append(len(values))
        return {"mmd": 0.1}

    monkeypatch.setattr(scoring, "_scores", scores)
    np.save(path := tmp_path / "long.npy", np.random.default_rng(0).normal(size=(200_000, 2)))
    assert main(["score", str(path), "-t", "gaussian:dim=2"]) == 0
    assert "scored 10,000 of the 200,000 draws" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="scored 10,000 of the 200,000 draws"):
        api.score(path, "gaussian:dim=2")
    assert len(sizes) > 2
    assert set(sizes) == {MOST_SCORED}
