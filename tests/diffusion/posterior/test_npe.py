"""The flow control against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import new_run
from scipy import stats

import dsbbench
from dsbbench.diffusion.posterior import spline_flow
from dsbbench.diffusion.posterior.rows import Coupling
from dsbbench.diffusion.posterior.validation import Effort


def test_it_learns_two_modes_and_their_density_and_is_saved(tmp_path):
    target = dsbbench.SimulatorTarget(
        "folded",
        dist.Normal(np.zeros(1), 1.0),
        lambda key, x: jnp.abs(x) + 0.2 * jax.random.normal(key, (1,)),
        [1.0],
    )
    fitted = dsbbench.fit(target, "npe:updates=1500,layers=2,precondition=none", 20_000)
    fitted.save(tmp_path / "npe.npz")
    draws = fitted.sample(samples=1024)
    np.testing.assert_array_equal(dsbbench.load(tmp_path / "npe.npz").sample(samples=1024), draws)
    assert draws.info["simulations"] == 20_000
    # Given its side, x is normal, five sd from the fold.
    mode, x = stats.norm(1 / 1.04, (0.04 / 1.04) ** 0.5), draws.values[:, 0]
    assert stats.ks_1samp(x, lambda x: (mode.cdf(x) + mode.sf(-x)) / 2).statistic < 2.5 / 1024**0.5
    x = np.outer([-1, 1], mode.ppf((np.arange(200) + 0.5) / 200)).ravel()
    divergence = np.mean(mode.logpdf(np.abs(x)) - np.log(2) - fitted.log_density(x[:, None]))
    assert 0 < divergence < 0.03


def test_one_wild_row_does_not_pass_for_divergence():
    x, context = np.random.default_rng(0).standard_normal((2, 2500, 1), np.float32)
    x[-1] = 1e9
    joint = Coupling.of(x, context, 500, located=False)
    _, loss = spline_flow.train(joint, 2, Effort(200, stop_early=False), new_run(1))
    assert loss == pytest.approx(stats.norm.entropy(), abs=4 * (0.5 / 500) ** 0.5)


@pytest.mark.slow
def test_the_density_is_that_of_the_map_from_noise_even_in_the_tails():
    rng = np.random.default_rng(0)
    context = rng.standard_normal((5000, 3))
    x = rng.standard_t(5, (5000, 3)).cumsum(axis=1) / 2 + np.abs(context)
    joint = Coupling.of(*np.float32([x, context]), 500, located=True)
    flow, _ = spline_flow.train(joint, 2, Effort(500, stop_early=False), new_run(1))
    assert np.any(flow.network["marginal"]["last"])
    noise, context = 2.5 * rng.standard_normal((200, 3)), context[:200]
    ends = flow.transform(noise, context)
    assert (np.abs(ends) > 5).any()
    slopes = [
        flow.transform(noise + h, context) - flow.transform(noise - h, context)
        for h in 2e-3 * np.eye(3)
    ]
    exact = stats.norm.logpdf(noise).sum(axis=1) - np.linalg.slogdet(np.stack(slopes, 1) / 4e-3)[1]
    errors = flow.log_density(ends, context, jax.random.key(0)) - exact
    assert np.quantile(np.abs(errors), 0.9) < 0.01
