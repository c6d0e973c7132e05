import json

import numpy as np
import pandas as pd
import pytest

import dsbbench
from dsbbench.cli import main
from dsbbench.core.errors import InputError
from dsbbench.files.draw_files import as_draws

VALUES = np.array([[0.25, -1.5], [1.125, 2.75], [-0.375, 4.5]])
SHARES = [0.125, 0.625, 0.25]
GETDIST = "  1  3.5  0.25  -1.5\n  5  2.5  1.125  2.75\n  2  4.5  -0.375  4.5\n"
COSMOSIS = (
    "#cosmo--om\tcosmo--h0\tprior\tpost\tweight\n#sampler=multinest\n#n_varied=2\n"
    + "".join(f"{a}\t{b}\t-1.5\t{-a - 3}\t{w}\n" for (a, b), w in zip(VALUES, SHARES, strict=True))
)
NAMED = "b,weight,c,a\n-1.5,1,7.5,0.25\n2.75,5,-8,1.125\n4.5,2,9,-0.375\n"


@pytest.mark.parametrize(
    ("content", "columns", "weights"),
    [
        (GETDIST, "3,4", "1"),
        (GETDIST, "3-4", "1"),
        (GETDIST, "3-", "1"),
        (GETDIST, [3, 4], 1),
        (GETDIST, "weight,minuslogpost,x1,x2", None),
        (GETDIST, "weight,_,a,b", None),
        (GETDIST, "x2=4, x1=3, weight=1", None),
        (GETDIST, "3=x1,4=x2", "1"),
        (GETDIST, {"x1": 3, "x2": 4}, 1),
        (COSMOSIS, "1,2", None),
        (COSMOSIS, "om,h0", None),
        (COSMOSIS, "cosmo--om,cosmo--h0", None),
        (COSMOSIS, "x1,x2,_,_,weight", None),
        (NAMED, "a,b", None),
        (NAMED, "weight,A,B", None),
        (NAMED, "x2=b,x1=a", None),
        (NAMED, "x2,weight,c,x1", None),
        (NAMED.replace("b,", "x2,").replace(",a", ",x1"), "x2,x1", None),
        (NAMED.replace("b,", "x1,").replace(",a", ",x2"), "x1=x2,x2=x1", None),
    ],
    ids=range(19),
)
def test_columns_are_picked_and_named(read_pair, content, columns, weights):
    draws = read_pair(content, columns=columns, weights=weights)
    np.testing.assert_array_equal(draws.values, VALUES)
    np.testing.assert_allclose(draws.weights, SHARES)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        (GETDIST, None, "one too many.*--columns.*--weights"),
        (COSMOSIS, None, "'prior' is one too many.*--columns"),
        (GETDIST, "3,4", "column 1 may hold weights.*--weights"),
        (GETDIST, "_,_,x1,x2", "column 1 may hold weights"),
        (GETDIST, "x1=3,x2=4", "column 1 may hold weights"),
        (GETDIST, "x1,x2", "a name for each of the 4 columns"),
        (GETDIST, "0,1", "no column 0.*from 1 to 4"),
        (GETDIST, "3-9", "no range within"),
        (GETDIST, "3,3", "twice"),
        (GETDIST, "3", "no column for x2"),
        (NAMED, "aa,b", "did you mean 'a'"),
        ("a,b\n0.5,1.5\n", "b,aa", "did you mean 'a'"),
    ],
    ids=range(12),
)
def test_a_choice_that_is_missing_or_wrong_is_named(read_pair, content, columns, message):
    with pytest.raises(InputError, match=message):
        read_pair(content, columns=columns)


def test_an_arrays_name_picks_its_entries():
    arrays = {"z": np.ones((3, 4)), "phi": VALUES}
    np.testing.assert_array_equal(as_draws(arrays, ("a", "b"), columns="phi"), VALUES)


COUNTERS = {
    "coda": np.tile(np.arange(1001, 1501), 2),
    "thinned": np.arange(0, 10_000, 10),
    "chains": np.repeat([1, 2], 500),
    "multiplicities": np.random.default_rng(0).geometric(0.3, 1000),
}


@pytest.mark.parametrize("counter", COUNTERS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_counter_is_no_parameter_until_the_user_says_so(read_pair, counter, order):
    rows = np.column_stack([COUNTERS[counter], np.random.default_rng(0).normal(size=1000)][::order])
    content = pd.DataFrame(rows).to_csv(sep=" ", header=False, index=False, float_format="%.17g")
    with pytest.raises(InputError, match=r"whole numbers.*--columns"):
        read_pair(content)
    with pytest.raises(InputError, match="whole numbers"):
        as_draws(rows, ("x1", "x2"))
    np.testing.assert_array_equal(read_pair(content, columns="1,2").values, rows)


def test_the_command_and_the_function_score_the_chosen_columns(tmp_path, capsys):
    path, target = tmp_path / "chain.txt", "gaussian:dim=2"
    path.write_text(GETDIST)
    right = dsbbench.score(VALUES, target, weights=SHARES)
    assert dsbbench.score(path, target, columns=[3, 4], weights=1) == pytest.approx(right)
    assert main(["score", "--columns", "weight,_,x1,x2", str(path), "-t", target, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == pytest.approx(right)
