"""Advice from a folder: when the suite climbs, what the report exports, and the ArviZ data."""

import numpy as np
import pytest

import dsbbench
from dsbbench.core.draws import Draws
from dsbbench.harness.planning.until_trusted import UntilTrusted
from dsbbench.harness.storage.cell import Cell
from dsbbench.harness.storage.store import Store
from dsbbench.report.advice.predictive import predictive_figure
from dsbbench.report.advice.section import advice_of
from dsbbench.report.runs import load_runs
from dsbbench.store.kept_draws import Kept
from dsbbench.store.record import Record

METHODS = {
    "density": {"nuts": "mcmc", "smc": "smc"},
    "simulator": {"ddps": "diffusion", "npe": "neural"},
}


def stored(folder, target, shift=0.0, track="density", **scores):
    """A ladder, and the ended cells of its first rung. The second method's draws are shifted."""
    store, rng = Store(folder, print), np.random.default_rng(0)
    store.create()
    ladder, ended = UntilTrusted(seconds=60, folder=folder), {}
    unit = "evaluations" if track == "density" else "simulations"
    for place, (method, family) in enumerate(METHODS[track].items()):
        for seed, budget in np.ndindex(2, 2):
            name = f"{target}-{method}-{seed}-{budget}"
            row = {"cell": name, "target": target, "observation": None, "method": method}
            row |= {"budget": 10.0 ** (budget + 3), "budget_unit": unit, "seed": seed}
            row |= {"suite": "custom", "track": track, "method_family": family, "amortised": False}
            ladder.add(cell := Cell(name, None, row), 60)
            if not budget:
                draws = Draws(rng.normal(place * shift, size=(800, 2)), ("b[0]", "b[1]"))
                data = (rng.normal(size=(64, 3)), np.zeros(3)) * (track == "simulator")
                metrics = {"log_z": -3 + 0.01 * seed, "fit_seconds": 1, "sample_seconds": 1 + place}
                row = cell.ended("ok", "").row
                ended[name] = Record(row, metrics | scores, kept=Kept(draws, *data).to_bytes())
                store.save(ended[name])
    return ladder, ended


@pytest.mark.parametrize(("shift", "due", "left_out"), [(0, 0, 4), (1, 4, 0)])
def test_the_suite_climbs_only_while_no_answer_is_trusted(tmp_path, shift, due, left_out):
    ladder, ended = stored(tmp_path, "model", shift)
    assert tuple(map(len, ladder.next_step(ended))) == (due, left_out)


def test_only_targets_without_a_reference_get_advice_and_simulators_a_plot(tmp_path):
    stored(tmp_path, "known", mmd=0.1)
    assert advice_of(load_runs([tmp_path])) is None
    stored(tmp_path, "good")
    stored(tmp_path, "bad", shift=1, track="simulator")
    runs = load_runs([tmp_path])
    section, table = advice_of(runs)
    assert table.groupby("target")["trusted"].sum().to_dict() == {"bad": 0, "good": 2}
    assert table.loc[table["cheapest"], "method"].tolist() == ["nuts"]
    assert "--budget 1e4; return fewer and better summaries" in section.paragraphs[0]
    assert len(predictive_figure(runs).axes) == 2


def test_one_call_gives_the_recommended_answer_or_says_why_not(tmp_path):
    pytest.importorskip("arviz")
    stored(tmp_path, "m.py::good")
    stored(tmp_path, "m.py::bad", shift=1)
    posterior = dsbbench.recommended(tmp_path, "good").posterior
    assert posterior["b"].shape == (2, 800, 2)
    assert posterior.attrs["log_z"] == pytest.approx(-2.995)
    with pytest.raises(dsbbench.MethodFailure, match="What to try"):
        dsbbench.recommended(tmp_path, "bad")
    with pytest.raises(dsbbench.InputError, match=r"name one of .* m\.py::bad, m\.py::good"):
        dsbbench.recommended(tmp_path)
