"""coverage_error in the harness: who gets it, who pays for it, and what is stored and shown."""

import json
from functools import cache
from itertools import count

import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_models import model

import dsbbench
from dsbbench.core.errors import MethodFailure
from dsbbench.core.randomness import numpy_rng
from dsbbench.core.reference import Reference
from dsbbench.files.results import read_tables
from dsbbench.harness.measuring import calibration
from dsbbench.harness.measuring.calibration import Calibration, calibration_of
from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import Grid, Suite
from dsbbench.harness.single import checked_trial
from dsbbench.harness.workers.devices import Hardware
from dsbbench.report.pages import write_report


class Known(dsbbench.Method):
    """The posterior of x ~ N(2, 1) given y ~ N(x, 0.6²), as weighted draws of a wider law."""

    track = "simulator"
    amortised = True

    def fit(self, problem, run):
        run.charge(run.budget)
        return count()

    def sample(self, problem, run, state):
        noise = np.random.default_rng(run.next_seed()).normal(size=(run.samples, 1))
        run.record(earlier_answers=next(state))
        return dsbbench.Result(posterior(problem.observation, 2 * noise), -1.5 * noise[:, 0] ** 2)


class Batched(Known):
    factor: float = 1.0

    def sample_batch(self, problem, state, observations, count, key):
        noise = numpy_rng(key).normal(size=(len(observations), count, 1))
        return posterior(observations[:, None], self.factor * noise)


def posterior(y, noise):
    return (0.72 + np.asarray(y)) / 1.36 + 0.6 / 1.36**0.5 * noise


def failing_in_part(rng, x):
    y = x + 0.6 * rng.normal(size=1)
    return np.where(y > 3, np.nan, y)


@cache
def users_model():
    """A NumPy simulator with no likelihood and no reference, a fifth of whose runs fail."""
    prior = dist.Normal(np.array([2.0]), 1.0)
    return dsbbench.SimulatorTarget("mine", prior, failing_in_part, [2.5, 1.0])


def calibrated(method, target=None, budget=100):
    trial = checked_trial(target or model().target, method, budget, 0, 500, None)
    return calibration_of(trial, trial.train(), 7200)


def deviations(found):
    floor, sd = (found.columns[f"floor_coverage_error{part}"] for part in ("", "_sd"))
    return (found.metrics["coverage_error"] - floor) / sd


def test_only_the_posterior_is_at_the_floor():
    assert abs(deviations(calibrated(Batched()))) < 3
    for wrong in (Batched(factor=0.7), Batched(factor=1.3), "prior"):
        assert deviations(calibrated(wrong)) > 5


@pytest.mark.slow
def test_ddps_is_at_the_floor():
    assert abs(deviations(calibrated("ddps:updates=400,steps=32", budget=20_000))) < 3


def test_a_method_without_one_fit_for_all_data_has_none():
    assert calibrated("rejection-abc", budget=1000) == Calibration()
    assert calibrated("prior", "funnel") == Calibration()


@pytest.mark.parametrize(
    ("answer", "remark"),
    [(np.zeros((3, 1)), "returned shape (3, 1)"), (np.full((1024, 9, 1), np.nan), "not finite")],
)
def test_a_broken_batch_gives_a_remark_and_no_number(answer, remark):
    class Broken(Known):
        def sample_batch(self, problem, state, observations, count, key):
            return answer

    found = calibrated(Broken())
    assert not found.metrics and remark in found.remarks[0]


def test_hopeless_work_is_given_up_early(monkeypatch):
    monkeypatch.setattr(calibration, "now", count().__next__)
    assert list(calibration._within(300, range(200), "it")) == list(range(200))
    done = []
    with pytest.raises(MethodFailure, match="would take over 300 s"):
        done.extend(calibration._within(300, range(1000), "it"))
    assert len(done) < 20


def test_by_default_it_stands_in_for_a_reference_and_its_simulations_are_announced():
    def plan(**settings):
        grid = Grid((users_model(),), (Known(),), **settings)
        return make_plan(Suite("custom", (grid,)), Hardware("cpu", 1, "auto"))

    drawn = dsbbench.get_target("two-moons").reference()
    default, named, spared = plan(), plan(metrics=("coverage_error",)), plan(metrics=("mmd",))
    assert "coverage_error" in default.tasks[0].metrics_for(Reference())
    assert "coverage_error" not in default.tasks[0].metrics_for(drawn)
    assert "coverage_error" in named.tasks[0].metrics_for(drawn)
    assert any("2,048 times" in remark for remark in default.remarks)
    assert not any("2,048 times" in remark for remark in spared.remarks)


def test_a_users_simulator_is_scored_once_a_fit_at_no_charge_and_plotted(tmp_path):
    grid = {"budgets": [100], "observations": "all", "seeds": 1, "samples": 500, "jobs": 1}
    table = dsbbench.run(
        targets=[users_model()], methods=[Known(), "prior"], out=tmp_path, progress=False, **grid
    )
    values = table.groupby(["method", "metric"])["value"].agg(list)
    cells = read_tables(tmp_path).cells.query("method == 'Known'")
    floor, sd = cells[["floor_coverage_error", "floor_coverage_error_sd"]].iloc[0]
    first, second = values["Known", "coverage_error"]
    assert first == second < floor + 3 * sd < floor + 10 * sd < values["prior", "coverage_error"][0]
    assert values["Known", "simulations"] == [100, 100]
    # One answer for the first cell, and one for each tested simulation that did not fail.
    assert 750 < json.loads(cells["diagnostics"].iloc[1])[0]["earlier_answers"] < 900
    assert tmp_path / "coverage.png" in write_report([tmp_path], tmp_path)
    board = (tmp_path / "LEADERBOARD.md").read_text("utf-8")
    assert "coverage_error (floor 0.02" in board and "Overall ranking" not in board
    assert "data:image/png" in (tmp_path / "index.html").read_text("utf-8")
