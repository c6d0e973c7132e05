import numpy as np
import pandas as pd
import pytest

import dsbbench
from dsbbench.cli import main
from dsbbench.core.errors import InputError
from dsbbench.files.draw_files import as_draws

VALUES = np.array([[0.25, -1.5], [1.125, 2.75], [-0.375, 4.5]])
SHARES = np.array([0.2, 0.5, 0.3])
LOGS = np.log(SHARES)


def csv(names=("x1", "x2"), **columns):
    return pd.DataFrame(VALUES, columns=names).assign(**columns).to_csv(index=False)


@pytest.mark.parametrize("names", [("x1", "x2"), ("a", "b")])
@pytest.mark.parametrize(
    "columns",
    [
        {"logwt": LOGS - 40},
        {"logl": LOGS, "logvol": -SHARES, "logwt": LOGS - 40, "logz": SHARES},
        {"ln_weight": LOGS + 3},
        {"log_importance_weights": LOGS + 3},
        {"importance_weight": 7 * SHARES},
        {"w": SHARES},
        {"prob": SHARES},
        {"log_mass_wt": LOGS},
    ],
    ids="+".join,
)
def test_weights_are_found_under_other_names(read_pair, names, columns):
    draws = read_pair(csv(names, **columns))
    np.testing.assert_array_equal(draws.values, VALUES)
    np.testing.assert_allclose(draws.weights, SHARES)


@pytest.mark.parametrize("name", ["w", "wt", "abc_weight", "multiplicity", "p", "logvol"])
def test_a_column_that_may_be_a_weight_is_refused_until_that_is_settled(read_pair, name):
    content = csv(**{name: 7 * SHARES})
    with pytest.raises(InputError, match=f"'{name}'.*--weights"):
        read_pair(content)
    assert read_pair(content, weights="none").log_weights is None


@pytest.fixture(scope="module")
def dead_points():
    """Exact nested sampling of the likelihood N(0, 0.01 I) on the unit disc."""
    log_volumes = -np.arange(1, 2001) / 200
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 2000)
    points = np.exp(log_volumes / 2)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return points, log_volumes - np.log(200), -50 * np.exp(log_volumes)


@pytest.mark.parametrize(("name", "sign"), [("logl", 1), ("like", 1), ("minus_log_like", -1)])
def test_dead_points_without_their_weights_are_refused(dead_points, name, sign):
    points, _, logl = dead_points
    with pytest.raises(InputError, match=r"nested sampling.*--weights"):
        as_draws({"samples": points, name: sign * logl}, ("x1", "x2"))
    unsorted = np.random.default_rng(0).permutation(logl)
    assert as_draws({"samples": points, name: unsorted}, ("x1", "x2")).log_weights is None


@pytest.mark.parametrize(("name", "step"), [("logw", 1), ("logw", 7), ("log_weight", 1)])
def test_prior_volumes_are_no_weights_until_the_likelihood_is_added(dead_points, name, step):
    points, logw, logl = (each[step * np.arange(2000) % 2000] for each in dead_points)
    run = {"points": points, name: logw, "logl": logl}
    with pytest.raises(InputError, match=rf"log:{name}\+logl.*--weights"):
        as_draws(run, ("x1", "x2"))
    for draws in (
        as_draws(run, ("x1", "x2"), f"log:{name}+logl"),
        as_draws({"points": points, "log_w": logw + logl, "logl": logl}, ("x1", "x2")),
    ):
        assert draws.weights @ np.sum(draws.values**2, axis=1) == pytest.approx(0.02, rel=0.01)


def test_other_columns_raise_no_doubt(read_pair):
    columns = {"w[0]": SHARES, "y_rep": 3 * SHARES, "accept_stat__": SHARES, "flag": [0, 1, 0]}
    assert read_pair(csv(**columns, post=LOGS - 9, wt=2.0)).log_weights is None


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        (csv(u=7 * SHARES), "U"),
        (csv(("a", "b"), u=LOGS + 9), "log:u"),
        (csv(log_ratio=LOGS + 9), "log_ratio"),
        (csv(weight=SHARES, logw=SHARES), "weight"),
        ("2 0.25 -1.5\n5 1.125 2.75\n3 -0.375 4.5\n", "1"),
        ("# u a b\n2 0.25 -1.5\n5 1.125 2.75\n3 -0.375 4.5\n", "u"),
        (csv(), [2, 5, 3]),
    ],
    ids=range(7),
)
def test_the_user_can_say_which_column_it_is(read_pair, content, weights):
    draws = read_pair(content, weights=weights)
    np.testing.assert_array_equal(draws.values, VALUES)
    np.testing.assert_allclose(draws.weights, SHARES)


@pytest.mark.parametrize(
    ("content", "weights", "message"),
    [
        (csv(u=SHARES), None, "'u' is normalised like weights.*--weights"),
        (csv(u=LOGS), None, "'u' is normalised like weights"),
        (csv(("a", "b"), w=7 * SHARES), None, "'w' is one too many.*--weights"),
        (csv(u=LOGS), "u", "negative.*log:u"),
        (csv(mass=SHARES), "mas", "did you mean 'mass'"),
        (csv(), "x1", "'x1' is a parameter"),
        (csv(prior_weight=SHARES), None, "'prior_weight' may hold weights"),
        (csv(log10_weight=SHARES), "log10_weight", "natural logs"),
        (csv(), [1, 2], "each of the 3 rows"),
    ],
    ids=range(9),
)
def test_doubt_about_the_weights_is_named(read_pair, content, weights, message):
    with pytest.raises(InputError, match=message):
        read_pair(content, weights=weights)


def test_weights_in_a_frames_index_are_kept():
    index = pd.MultiIndex.from_arrays([range(3), SHARES], names=[None, "weights"])
    draws = as_draws(pd.DataFrame(VALUES, index, ["x1", "x2"]), ("x1", "x2"))
    np.testing.assert_allclose(draws.weights, SHARES)


def test_the_command_and_the_function_refuse_a_doubtful_column_and_take_a_named_one(
    tmp_path, capsys
):
    path, target = tmp_path / "draws.csv", "gaussian:dim=2"
    path.write_text(csv(w=7 * SHARES))
    with pytest.raises(InputError, match="'w' may hold weights"):
        dsbbench.score(path, target)
    assert main(["score", str(path), "-t", target]) == 2
    assert dsbbench.score(path, target, weights="w")["ess"] == pytest.approx(1 / 0.38)
    assert main(["score", str(path), "-t", target, "--weights", "w", "--json"]) == 0
    printed = capsys.readouterr()
    assert '"ess": 2.63' in printed.out
    assert "weights from column 'w'" in printed.err
