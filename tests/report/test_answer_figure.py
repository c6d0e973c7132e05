"""The one figure that answers the suite's question."""

import pytest
from synthetic_tables import NOISE, cells, write_run

from dsbbench.report.answer_figure import answer_figure
from dsbbench.report.answers.findings import findings_of
from dsbbench.report.runs import load_run


def figure_of(folder, rows):
    return answer_figure(findings_of([load_run(write_run(folder / "run", rows, 1))]))


def test_rows_show_the_largest_count_and_fill_only_a_decided_marker(tmp_path):
    won = {"target": "won", "target_tags": "hard"}
    rows = cells("ddgs", 0.03 * NOISE, **won) + cells("smc", 0.3 * NOISE, **won)
    rows += cells("ddgs", 0.1 * NOISE) + cells("smc", 0.1 * NOISE)
    for other in ({"budget": 1e4}, {"budget": 1e6, "budget_unit": "seconds"}):
        rows += cells("ddgs", 0.9 * NOISE, **other) + cells("smc", 0.2 * NOISE, **other)
    errors, _ = figure_of(tmp_path, rows).axes
    assert [x.get_text() for x in errors.get_yticklabels()] == ["won (hard), 1e5", "funnel, 1e5"]
    ours = [x for x in errors.lines if x.get_marker() == "D"]
    assert [x.get_xdata()[0] / NOISE.mean() for x in ours] == pytest.approx([0.03, 0.1])
    assert [x.get_markerfacecolor() == "white" for x in ours] == [False, True]


@pytest.mark.parametrize(("rivals_error", "names"), [(0.02, ["smc", "ddgs"]), (0.05, ["ddgs"])])
def test_bars_part_at_the_price_and_are_pale_without_a_rival(tmp_path, rivals_error, names):
    rows = cells("ddgs", 0.02 * NOISE, also={"fit_seconds": 91.0}) + cells("smc", 0.3 * NOISE)
    _, prices = figure_of(tmp_path, rows + cells("smc", rivals_error * NOISE, budget=1e6)).axes
    assert [x.get_text() for x in prices.texts] == names
    matched, last = "smc" in names, prices.patches[-1]
    assert last.get_x() == pytest.approx(90 / 9e5 if matched else prices.get_xlim()[0])
    assert (last.get_facecolor()[3] == 1) == matched


def test_one_side_alone_has_no_figure(tmp_path):
    assert figure_of(tmp_path, cells("smc", NOISE)) is None
