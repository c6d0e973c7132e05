"""Suites and plans: what is refused, what is skipped, and what makes a cell stale."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from toys import PLUGIN, Importance

import dsbbench
from dsbbench import InputError
from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import built_in_suites, choose_suite, load_suite
from dsbbench.harness.workers.devices import Hardware
from dsbbench.registry import entry_points

SUITE = 'description = "Schrödinger"\n[[grid]]\ntargets = ["funnel"]\nmethods = ["exact"]\n'


def plan(hardware=None, **grid):
    return make_plan(choose_suite(None, {"seeds": 1} | grid, False), hardware or Hardware())


def ids_by_method(made):
    return {cell.row["method"]: cell.id for cell in made.cells.values()}


@pytest.mark.parametrize("name", built_in_suites())
def test_built_in_suites_plan(name):
    assert make_plan(load_suite(name), Hardware()).tasks


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_suite_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(SUITE, encoding="utf-8")
    (tmp_path / "saved.toml").write_text(
        SUITE.replace("targets", "Targets"), encoding, newline="\r\n"
    )
    clean, saved = load_suite(tmp_path / "clean.toml"), load_suite(tmp_path / "saved.toml")
    assert (saved.grids, saved.description) == (clean.grids, "Schrödinger")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "needs targets|empty"),
        ("targets = [funnel]", "not valid TOML.*line 1"),
        ("targets = [“funnel”]", "straight quotes"),
        ('targets =\u00a0["funnel"]', "no-break spaces"),
        (SUITE + "samples = 2.000", "write 2000 or 2"),
        (SUITE + "seed = 3", "grid 1: unknown key 'seed'; did you mean 'seeds'"),
        (SUITE + "seeds = 0", "seeds must be a whole number"),
        (SUITE + "budgets = []", "budgets is empty"),
        (SUITE + 'metrics = ["mdd"]', "did you mean 'mmd'"),
        (SUITE + 'ladder = "long"', "ladder must be a positive number of seconds"),
        ("grid = 3", r"\[\[grid\]\]"),
    ],
)
def test_a_broken_suite_says_why(tmp_path, text, complaint):
    (tmp_path / "suite.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=complaint):
        load_suite(tmp_path / "suite.toml")


def test_a_suite_finds_plugins_beside_it(tmp_path):
    shutil.copy(PLUGIN, tmp_path / "mine.py")
    (tmp_path / "suite.toml").write_text(
        'targets = "mine.py::normal"\nmethods = "exact"\nseeds = 1'
    )
    (cell,) = make_plan(load_suite(tmp_path / "suite.toml"), Hardware()).cells.values()
    assert cell.row["target"] == "mine.py::normal"


def test_flags_select_from_a_suite_or_join_it():
    selected = choose_suite("quick", {"methods": ["ddps"]}, False)
    assert [grid.targets for grid in selected.grids] == [("two-moons",)]
    joined = choose_suite("quick", {"methods": ["prior"]}, False)
    assert {grid.methods for grid in joined.grids} == {("prior",)}


def test_budgets_that_are_named_all_run_unless_a_ladder_is_named_too():
    def seconds(**flags):
        return choose_suite("quick", flags, False).grids[0].ladder

    assert seconds() == seconds(budgets=[1e4], ladder=True) == 120
    assert (seconds(budgets=[1e4]), seconds(ladder=False), seconds(ladder="5min")) == (
        None,
        None,
        300,
    )


def test_lists_of_values_make_a_method_or_a_target_of_each_setting():
    name = "smc:particles={},precondition=none,move={}"
    swept = name.format([100, 200], ["hmc", "random-walk"])
    methods = [swept, "smc", "smc:move=[hmc]"]
    rows = [x.row for x in plan(targets="gaussian:dim=[2,3]", methods=methods).cells.values()]
    assert [row["dim"] for row in rows] == [2] * 5 + [3] * 5
    assert {row["method"]: row["sweep"] for row in rows} == {"smc": "smc:move=*"} | {
        name.format(n, move): name.format("*", "*")
        for n in (100, 200)
        for move in ("hmc", "random-walk")
    }


def test_a_pair_that_cannot_run_is_skipped_with_its_reason():
    made = plan(targets=["funnel"], methods=[f"{PLUGIN}::Nearest", Importance], budgets=[10, 1e4])
    reasons = sorted(record.row["message"] for record in made.skipped)
    assert len(made.tasks) == 1
    assert reasons[0].startswith("needs a budget of at least 2,000 evaluations")
    assert reasons[1:] == ["needs a simulator, and the target has none"] * 2


@pytest.mark.parametrize(
    ("grid", "complaint"),
    [
        ({"budgets": [10]}, "at least 2,000 evaluations"),
        ({"budgets": ["1s"], "ladder": True}, "must be counts"),
        ({"methods": ["smc:particles=[100,]"]}, "empty value"),
        ({"methods": ["smc:particles=[100,x]"]}, "particles must be a whole number, not 'x'"),
        ({"observations": [2]}, "funnel has no observations"),
        ({"targets": ["two-moons"], "observations": [11]}, "observations 1 to 10"),
        ({"seeds": 10**6, "budgets": [1e4, 1e5]}, "at most 1,000,000"),
    ],
)
def test_wrong_input_is_refused_before_any_work(grid, complaint):
    with pytest.raises(InputError, match=complaint):
        plan(**{"targets": ["funnel"], "methods": [Importance]} | grid)


def test_an_edit_changes_only_its_own_cells(tmp_path):
    (tmp_path / "tuning.py").write_text("PAUSE = 0\n")
    (tmp_path / "mine.py").write_text("import tuning\nfrom toys import Importance\n")
    grid = {"targets": ["funnel"], "methods": [f"{tmp_path}/mine.py::Importance", "prior"]}
    before = ids_by_method(plan(**grid))
    assert ids_by_method(plan(**grid)) == before
    (tmp_path / "tuning.py").write_text("PAUSE = 1\n")
    after = ids_by_method(plan(**grid))
    assert after["prior"] == before["prior"]
    assert after["mine.py::Importance"] != before["mine.py::Importance"]
    assert not set(ids_by_method(plan(Hardware(precision="float64"), **grid)).values()) & {
        *after.values()
    }


def test_a_live_object_is_known_by_its_code_and_data():
    def target(data):
        return dsbbench.DensityTarget("mine", 2, lambda x: -jnp.sum((x - data) ** 2))

    def cell_of(model):
        return next(iter(plan(targets=[model], methods=["prior"]).cells))

    first = target(np.zeros(2))
    assert cell_of(first) == cell_of(first) == cell_of(target(np.zeros(2)))
    assert cell_of(first) != cell_of(target(np.ones(2)))
    with pytest.raises(InputError, match="both named 'mine'"):
        plan(targets=[first, target(np.ones(2))], methods=["prior"])


def test_a_bare_name_keeps_the_grids_in_which_a_suite_gives_it_options():
    (grid,) = choose_suite("quick", {"methods": "ddgs"}, heavy=False).grids
    assert grid.methods == ("ddgs",)
    assert "two-moons" not in grid.targets


@pytest.mark.parametrize("suite", ["quick", "standard", "full"])
def test_the_boards_rank_density_samplers_by_their_corrected_answer(suite):
    grids = choose_suite(suite, {}, heavy=True).grids
    raw_by_default = ("ddgs", "dsb-gs", "pis", "asbs", "cmcd")
    entered = [(x, g) for g in grids for x in g.methods if x.split(":")[0] in raw_by_default]
    assert entered
    as_printed = "precondition=none,learn_noise=false"
    assert all("weighted=true" in x or as_printed in x for x, _ in entered)
    assert all(grid.metrics is None or "mmd_raw" in grid.metrics for _, grid in entered)


def test_each_track_of_the_board_is_one_rectangle_over_every_built_in_target():
    designs, names = {}, set()
    for grid in (x for x in load_suite("standard").grids if x.ladder):
        design = grid.methods, grid.budgets, tuple(grid.seeds), grid.metrics, grid.ladder
        for name in grid.targets:
            names.add(name.partition(":")[0])
            assert designs.setdefault(dsbbench.get_target(name).tracks[0], design) == design
    assert designs.keys() == {"density", "simulator"}
    built_in = {x.name for x in entry_points("target").values() if x.module.startswith("dsbbench.")}
    # That one needs the user's table.
    assert built_in - names == {"logistic"}
