import tracemalloc

import numpy as np
import pytest
from gaussian_models import new_run

from dsbbench.core.weights import effective_size, normalised, pareto_k
from dsbbench.tempering.pool import Pool


def test_a_stream_keeps_its_weights_in_memory_that_does_not_follow_its_length():
    rng, dim, seen = np.random.default_rng(0), 200, []
    pool, batch = Pool(100, rng), np.zeros((100, dim))
    tracemalloc.start()
    for _ in range(1000):
        batch[:, 0] = rng.normal(size=100)
        seen.append(batch[:, 0] - 0.5)
        pool.add(batch, seen[-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    points, log_weights = pool.contents()
    assert peak < 1000 * batch.nbytes / 10
    assert pool.ess == pytest.approx(effective_size(np.concatenate(seen)))
    # The weights tilt N(0, 1) to N(1, 1).
    error = 4 / effective_size(log_weights) ** 0.5
    assert normalised(log_weights) @ points[:, 0] == pytest.approx(1, abs=error)
    assert np.exp(log_weights - pool.log_sum).sum() == pytest.approx(1, abs=error)


def pooled(x, log_weights, truncate=True):
    run = new_run(1, samples=500)
    pool = Pool(run.samples, np.random.default_rng(0), truncate)
    for rows in np.split(np.arange(len(x)), 100):
        pool.add(x[rows], log_weights[rows])
    return pool.answer(run, log_z=0.0, elbo=None), run


def test_weights_that_are_only_noise_do_not_spoil_the_answer():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000, 200))
    log_weights = 4 * noise[:, 0]

    def error(answer):
        """The mean's squared error, over that of as many exact draws. Its sd is a tenth."""
        return 500 * np.mean((normalised(answer.log_weights) @ answer.points) ** 2)

    (flattened, run), (plain, _) = pooled(x, log_weights), pooled(x, log_weights, False)
    assert error(flattened) < 1.2**2 + 4 * 0.1 < error(plain) / 10
    assert flattened.ess == pytest.approx(effective_size(log_weights))
    assert "flattens" in run.notes[0]


def test_a_lone_heavy_weight_among_bounded_ones_is_capped():
    rng = np.random.default_rng(0)
    x, log_weights = rng.normal(size=(20_000, 1)), rng.random(20_000)
    x[0], log_weights[0] = 5, np.log(8000)
    (capped, _), (plain, _) = pooled(x, log_weights), pooled(x, log_weights, False)
    means = [normalised(each.log_weights) @ each.points[:, 0] for each in (capped, plain)]
    assert capped.pareto_k < 0.5
    assert abs(means[0]) < 4 / 500**0.5 < means[1]


@pytest.mark.parametrize("count", [1000, 50_000])
def test_bounded_weights_are_left_alone_however_few_carry_them(count):
    x = np.random.default_rng(0).uniform(-12, 12, (count, 1))
    log_weights = -(x[:, 0] ** 2) / 2
    answer, run = pooled(x, log_weights)
    assert answer.pareto_k == pytest.approx(pareto_k(log_weights))
    assert normalised(answer.log_weights) @ answer.points[:, 0] ** 2 == pytest.approx(
        1, abs=4 * np.sqrt(2 / answer.ess)
    )
    assert not run.notes
