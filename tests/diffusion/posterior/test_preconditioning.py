"""The choice between the learned preconditioner and the linear one."""

import numpy as np
import pytest
from gaussian_models import new_run

import dsbbench
from dsbbench.diffusion.posterior import settings, validation
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.preconditioning import fit_preconditioner
from dsbbench.diffusion.posterior.methods import DDPS
from dsbbench.diffusion.posterior.validation import Effort


def funnel(count):
    """Normal given y, with a scale that varies over orders of magnitude."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((count, 2))
    return (np.sin(2 * y) + np.exp(y[:, :1]) * rng.standard_normal((count, 2)) / 20) * [3, 0.1], y


def test_the_jacobian_is_that_of_the_whitening():
    (x, y), run = funnel(2000), new_run(1)
    linear = ConditionalGaussian.linear(x, y, 200, True)
    learned, _ = linear.trained(x, y, 200, True, Effort(300, stop_early=False), run)
    assert linear.is_linear
    assert not learned.is_linear
    learned = learned.with_more_networks(x, y, 200, True, Effort(300, stop_early=False), run, 3)
    exact = [np.linalg.slogdet(learned.at(row)[1])[1] for row in y[:5]]
    np.testing.assert_allclose(learned.log_jacobians(y[:5]), exact, atol=1e-4)


def test_a_pilot_keeps_the_network_for_one_piece_and_then_it_is_trained_in_full(monkeypatch):
    monkeypatch.setattr(validation, "_PILOT_UPDATES", 600)
    whole, tried = Effort(1000, False), []

    def trial(joint, effort, run):
        tried.append(effort.updates)
        return DDPS().trial(joint, effort, run)

    name, chosen, training, own = fit_preconditioner(
        *funnel(2000), 200, True, whole, trial, new_run(1)
    )
    assert name == "network"
    assert len(chosen.gaussian.peers) == 3
    assert (tried, own.updates, training.updates) == ([100, 100], 400, 1000)


@pytest.mark.slow
def test_the_network_is_dropped_for_thin_separate_modes():
    x, y = dsbbench.get_target("two-moons").problem("simulator").numpy.simulate_joint(101, 10_000)
    effort = settings.effort(None, len(x))
    _, chosen, whole, _ = fit_preconditioner(x, y, 1000, True, effort, DDPS().trial, new_run(1))
    assert chosen.gaussian.is_linear
    assert chosen.scale.boxed.all()
    assert whole == settings.shaping(effort)
