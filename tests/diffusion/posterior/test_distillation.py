"""Students against exact answers: a Gaussian posterior, and the flow to two modes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import model, moments, new_run
from scipy import stats

import dsbbench
from dsbbench.diffusion.posterior import ddps
from dsbbench.diffusion.posterior.distillation import Student, students
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.methods import DDPS
from dsbbench.diffusion.posterior.predictor import gaussian_start
from dsbbench.diffusion.posterior.rows import Coupling, Ends
from dsbbench.harness.measuring.calibration import calibration_of
from dsbbench.metrics.coverage import floor_of_coverage_error

DRAWS = 4000


def assert_is_the_posterior(draws, y):
    exact = model().posterior(y)
    # The draws' own error, and that of a fit to the simulations near this observation.
    error = exact.std() * np.sqrt(1 / len(draws) + 1 / 5000)
    np.testing.assert_allclose(moments(draws), [exact.mean(), exact.std()], atol=4 * error)


def test_a_student_draws_the_gaussian_posterior_at_no_further_cost_and_is_saved(tmp_path):
    fitted = dsbbench.fit(model().target, "ddps:updates=400,distil=4", 20_000)
    fitted.save(tmp_path / "student.npz")
    loaded = dsbbench.load(tmp_path / "student.npz")
    for y in (3.0, 1.0):
        draws = fitted.sample(y=[y], samples=DRAWS)
        assert_is_the_posterior(draws, y)
        np.testing.assert_array_equal(loaded.sample(y=[y], samples=DRAWS), draws)
    assert draws.info["simulations"] == 20_000
    assert [each.get("student_steps") for each in draws.diagnostics] == [None, None, 4]
    found = calibration_of(fitted.trial, fitted.training, 7200)
    floor, sd = floor_of_coverage_error(1024)
    assert found.metrics["coverage_error"] < floor + 3 * sd
    # The draws are the student's: they follow its weights.
    loaded.training.state["student"]["predictor"]["network"]["dense"]["output"]["bias"] += 1
    assert np.mean(loaded.sample(y=[1.0], samples=DRAWS)) > np.mean(draws) + 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "ddps:distil=1,precondition=none,horizon=12",
        "ddps:distil=3",
        "ddps-sequential:distil=4,stages=2",
        "dsb-ps:distil=4,precondition=none,horizon=1",
        "flow-matching:distil=2,precondition=none",
    ],
)
def test_every_sampler_with_a_flow_can_teach(method):
    draws = dsbbench.sample(model().target, f"{method},updates=900", 20_000)
    assert_is_the_posterior(draws, 3.0)


def test_an_untrained_step_is_the_exact_flow_of_a_correlated_gaussian():
    rng, turn = np.random.default_rng(0), np.array([[0.5, 0.3], [0.0, 0.1]])
    context = rng.standard_normal((20_000, 1))
    ends = Ends(rng.standard_normal((20_000, 2)) @ turn + 2 * context, None, context)
    coupling = Coupling(lambda _: ends, 20_000, ends, np.arange(20_000))
    predictor = gaussian_start(Noising(np.float32(30)), coupling, new_run(1), None)
    student = Student(predictor, np.array([0, 0.3, 30], np.float32))
    white = (student.ends(np.ones((DRAWS, 1)), jax.random.key(0)) - 2) @ np.linalg.inv(turn)
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=5 / DRAWS**0.5)
    np.testing.assert_allclose(np.cov(white.T), np.eye(2), atol=5 * (2 / DRAWS) ** 0.5)


@pytest.mark.slow
def test_a_student_keeps_two_modes_sharp_where_its_teachers_long_steps_blur_them():
    target = dsbbench.SimulatorTarget(
        "folded",
        dist.Normal(np.zeros(1), 1.0),
        lambda key, x: jnp.abs(x) + 0.2 * jax.random.normal(key, (1,)),
        [1.0],
    )
    method, run = DDPS(updates=1000), new_run(20_000)
    data = method.start(target.problem("simulator"), run)
    teacher, _ = ddps.train(Noising(np.float32(8)), data.joint, data.training, run)
    view = data.conditioner.view(np.ones(1), 1)
    *_, student = students(teacher, None, data.context, 2, 1500, run)

    def distance(sampler):
        ends = sampler.ends(np.tile(view.context, (1024, 1)), jax.random.key(0))
        # Given its side, x is normal, five sd from the fold.
        mode = stats.norm(1 / 1.04, (0.04 / 1.04) ** 0.5)
        return stats.ks_1samp(abs(view.from_working(ends)[:, 0]), mode.cdf).statistic

    assert distance(student) < 3 / 1024**0.5 < distance(student._replace(predictor=teacher))


@pytest.mark.parametrize("method", ["ddps:distil=0", "ddps:distil=65", "bridge-matching:distil=4"])
def test_a_student_that_cannot_be_had_is_refused(method):
    with pytest.raises(dsbbench.InputError, match="distil"):
        dsbbench.sample(model().target, method)
