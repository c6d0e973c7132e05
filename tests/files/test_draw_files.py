import io
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError
from dsbbench.files import table as limits
from dsbbench.files.draw_files import as_draws, check_output_path, read_draws, write_draws

NAMES = ("mu", "beta[0]", "beta[1]")
VALUES = np.array([[0.25, -1.5, 1234.5], [1.125, 2.75, 0.001], [-0.375, 4.0, 9.5]])
ROWS = "0.25,-1.5,1234.5\n1.125,2.75,1e-3\n-0.375,4,9.5\n"
HEADER = "mu,beta[0],beta[1]\n"
CLEAN = HEADER + ROWS


def prefixed(*fields, rows=ROWS):
    return "".join(f"{a},{b}\n" for a, b in zip(fields, rows.splitlines(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES):
        (tmp_path / "draws").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_draws(tmp_path / "draws", names)

    return read


def saved(save, *args, **kwargs):
    buffer = io.BytesIO()
    save(buffer, *args, **kwargs)
    return buffer.getvalue()


BY_NAME = {
    "clean": CLEAN,
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted commas": HEADER + '"0,25","-1,5","1234,5"\n"1,125","2,75",1e-3\n"-0,375",4,"9,5"\n',
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "titles": "Draws of mu,,\nRun 3, seed 7, final\n\n" + CLEAN,
    "trailing": CLEAN.replace("\n", ",\n"),
    "case": CLEAN.upper(),
    "order": "beta[1],mu,beta[0]\n1234.5,0.25,-1.5\n1e-3,1.125,2.75\n9.5,-0.375,4\n",
    "pandas": pd.DataFrame(VALUES, columns=NAMES).to_csv(),
    "write.csv": '"","mu","beta[1]","beta[2]"\n' + prefixed('"1"', '"2"', '"3"'),
    "write.table": ('"mu","beta.1.","beta.2."\n' + prefixed("a", "b", "c")).replace(",", " "),
    "write.table, trailing": (HEADER + prefixed(1, 2, 3)).replace("\n", ",\n"),
    "savetxt": saved(np.savetxt, VALUES, header="mu beta[0] beta[1]"),
    "joined": HEADER + ROWS.replace("\n", "\n" + HEADER, 1),
    "fortran": CLEAN.replace("1e-3", "1.0D-03").replace("-1.5", "−1.5"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "commented, with a comment below": "#p--mu\tp--beta.1\tp--beta.2\n#a b c\n"
    + ROWS.replace(",", "\t"),
    "metadata": "Exported,2024\nRows,3\n" + CLEAN,
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "two lines in a cell": "note," + HEADER + prefixed('"a\nb"', "c", "d"),
    "cmdstan": (
        '# stan_version_major = 2\n# file = "a, b\nlp__,accept_stat__,mu,beta.1,beta.2\n'
        "-9,0.1,7,7,7\n# Adaptation terminated\n# 0.9, 1.1, 1.0\n"
        + prefixed("-1,0.9", "nan,1", "-2,1")
        + "# \n#  Elapsed Time: 0.01 seconds\n"
    ),
    "npz": saved(np.savez, mu=VALUES[:, 0], beta=VALUES[:, 1:], seed=3),
    "npz chains": saved(np.savez, beta=VALUES[None, :, 1:], mu=VALUES[None, :, 0]),
    "npz names": saved(np.savez, samples=VALUES[:, ::-1], names=NAMES[::-1]),
    "parquet": pd.DataFrame(VALUES, columns=NAMES, index=list("abc")).to_parquet(),
}
BY_POSITION = {
    "no header": ROWS,
    "title only": "My draws\n" + ROWS,
    "titles and other names": "Run, chain, seed\nFinal draws, thinned\na,b,c\n" + ROWS,
    "other names": "a,b,c\n" + ROWS,
    "diagnostics": "chain,.draw,lp__,a,b,c\n" + prefixed("0,0,-1", "0,1,-2", "1,0,-3"),
    "pandas": pd.DataFrame(VALUES).to_csv(),
    "pandas, no index": pd.DataFrame(VALUES).to_csv(index=False),
    "counter": prefixed(1, 2, 3),
    "npy": saved(np.save, VALUES),
    "npy chains": saved(np.save, VALUES[None]),
    "npz": saved(np.savez, samples=VALUES),
}


@pytest.mark.parametrize(
    ("how", "form"), [("name", x) for x in BY_NAME] + [("position", x) for x in BY_POSITION]
)
def test_each_form_gives_the_clean_values_and_says_how(read, how, form):
    draws = read((BY_NAME if how == "name" else BY_POSITION)[form])
    np.testing.assert_array_equal(draws.values, VALUES)
    assert draws.log_weights is None
    assert f"matched by {how}" in draws.notes[0]


def test_stans_matrices_come_in_their_own_order(read):
    names = ("L[0,0]", "L[0,1]", "L[1,0]", "L[1,1]")
    assert read("L.1.1,L.2.1,L.1.2,L.2.2\n1,3,2,4\n", names).values.tolist() == [[1, 2, 3, 4]]
    assert read(",".join(names) + "\n1,2,3,4\n", names).values.tolist() == [[1, 2, 3, 4]]


def test_names_may_count_from_zero_or_differ_only_in_case(read):
    assert read("x1,x0\n5,4\n", ("x1", "x2")).values.tolist() == [[4, 5]]
    assert read("A,a\n5,4\n", ("a", "A")).values.tolist() == [[4, 5]]


@pytest.mark.parametrize(
    "content", ["x1\n0,5\n1,25\n", "0,5\n1,25\n", "0.5\n1.25\n", "My run\nx1\n0.5\n1.25\n"]
)
def test_one_column(read, content):
    assert read(content, ("x1",)).values.tolist() == [[0.5], [1.25]]


@pytest.mark.parametrize(
    "content",
    [
        "Weight," + HEADER + prefixed(2, 6, 0),
        ".log_weight,a,b,c\n" + prefixed(0, np.log(3), "-inf"),
        "weight,log_weight," + HEADER + prefixed("1,0", f"3,{np.log(3)}", "0,-Inf"),
        saved(np.savez, samples=VALUES, weights=[1, 3, 0]),
    ],
    ids=range(4),
)
def test_weights_are_kept(read, content):
    np.testing.assert_allclose(read(content).weights, [0.25, 0.75, 0])


@pytest.mark.parametrize("header", ["x\n", "x1\n", "value\n", ""])
def test_one_column_whose_commas_have_two_readings_is_refused(read, header):
    for names in (("x1",), ("x1", "x2")):
        with pytest.raises(InputError, match="decimal mark or a thousands separator"):
            read(header + "1,234\n2,345\n", names)


def test_a_row_may_be_longer_than_the_csv_modules_limit_on_a_field(read):
    assert read("mu" + ",z" * 40 + "\n0.5" + ("," + "z" * 4000) * 40, ("mu",)).values == 0.5


def test_points_between_thousands_are_shown_by_a_million(read):
    assert read("x1\n1.234\n1.234.567\n", ("x1",)).values.tolist() == [[1234], [1234567]]


def test_a_parameter_named_weight_is_no_weight(read):
    assert read("weight,height\n-1,2\n", ("height", "weight")).log_weights is None


FAULTS = [
    (CLEAN.replace("2.75", "nan"), r"row 3, column 'beta\[0\]': the value is NaN"),
    (CLEAN.replace("2.75", "1e999"), r"row 3, column 'beta\[0\]': the value is infinite"),
    (CLEAN.replace("2.75", ""), r"row 3, column 'beta\[0\]': the value is missing"),
    (CLEAN.replace("1.125", "#N/A"), "row 3, column 'mu': '#N/A' is not a number"),
    (ROWS.replace("0.25", "abc"), "row 1, column 1: 'abc' is not a number"),
    (HEADER + "a,b,c\n" + ROWS, "row 2, column 'mu': 'a' is not a number"),
    ("a,b,c\nNA,NA,NA\n" + ROWS, "row 2, column 'a'"),
    (CLEAN + "1,2\n", r"row 5: column 'beta\[1\]' is missing"),
    (CLEAN + "1,2,3,4\n", "row 5: column 4 is one too many"),
    (prefixed(0.1, 0.2, 0.3), "row 1: column 4 is one too many.* 3 parameters"),
    ("0,0.5,0.1\n1,0.7,0.2\n2,0.1,0.9\n", r"no column for beta\[1\]"),
    ("mu,beta[0]\n1,2\n", r"no column for beta\[1\]"),
    ("beta[2]," + HEADER + prefixed(1, 5, 2), r"'beta\[2\]' is one too many"),
    ("a,mu,b\n" + ROWS, "'mu' is not in the place"),
    ("mu," + HEADER + prefixed(1, 5, 2), "both named 'mu'"),
    ("mu\tbeta[0]\tbeta[1]\n1,234\t2\t3\n", "row 2, column 'mu'.*decimal mark or a thousands"),
    ("weight," + HEADER + prefixed(1, -1, 1), "row 3, column 'weight'.*negative"),
    ("weight," + HEADER + prefixed(0, 0, 0), "every weight is zero"),
    ("weight,log_weight," + HEADER + prefixed("1,0", "2,0", "3,0"), "differ"),
    (HEADER[:-1] + ',n\n1,2,3,"a\n4,5,6,b\n7,8,9,"c\n', "row 2: a quotation mark is unclosed"),
    ("", "is empty"),
    (HEADER, "empty after row 1"),
    (saved(np.save, np.where(VALUES == 2.75, np.nan, VALUES)), "row 2, column 2: the value is NaN"),
    (saved(np.save, np.full((3, 50), 0.5)), "one draw in each row"),
    (saved(np.save, VALUES + 1j), "row 1, column 1: .* is not a number"),
    (saved(np.save, VALUES)[:-8], "damaged"),
    (saved(np.savez, VALUES)[:-30], "damaged"),
    (BY_NAME["parquet"][:-30], "damaged"),
    (saved(np.savez, mu=np.ones(4), beta=np.ones((3, 2))), "'beta' has shape"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_nothing_is_unpickled(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    objects = np.array([Marker()])
    for content in (saved(np.save, objects), saved(np.savez, x=objects), pickle.dumps(objects)):
        with pytest.raises(InputError, match="pickle"):
            read(content)
    assert not (tmp_path / "loaded").exists()


def test_sizes_past_the_limits_are_refused_before_loading(read, tmp_path, monkeypatch):
    about = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 3)}
    header = saved(np.lib.format.write_array_header_1_0, about)
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("x.npy", header)
    for content in (header, archive.getvalue()):
        with pytest.raises(InputError, match="the limit is 50,000,000"):
            read(content)
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="limit of 512 MB"):
        read_draws(tmp_path / "sparse.csv", NAMES)
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    for content in (CLEAN, BY_NAME["parquet"]):
        with pytest.raises(InputError, match="3 rows, and the limit is 2"):
            read(content)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".npz"])
@given(
    rows=st.integers(1, 5).flatmap(
        lambda n: arrays(float, (n, 4), elements=st.floats(allow_nan=False, allow_infinity=False))
    ),
    names=st.permutations(["=1+1", "#a", "file", "L[0,1]", 'a "b"; c', "σ", "2019", "chain", "'q"]),
    dim=st.integers(1, 3),
    weighted=st.booleans(),
)
def test_written_draws_come_back_exactly(tmp_path_factory, suffix, rows, names, dim, weighted):
    path = tmp_path_factory.getbasetemp() / f"draws{suffix}"
    draws = Draws(rows[:, :dim], tuple(names[:dim]), rows[:, 3] if weighted else None)
    write_draws(draws, path)
    back = read_draws(path, draws.parameters)
    np.testing.assert_array_equal(back.values, draws.values)
    np.testing.assert_array_equal(back.log_weights, draws.log_weights)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    write_draws(Draws(VALUES, ("=A1", "-b", "c")), tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text().startswith("'=A1,'-b,c\n0.25,-1.5")


def test_npy_holds_only_unweighted_draws(tmp_path):
    write_draws(Draws(VALUES, NAMES), tmp_path / "x.npy")
    with pytest.raises(InputError, match="weights"):
        write_draws(Draws(2 * VALUES, NAMES, np.zeros(3)), tmp_path / "x.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), VALUES)


@pytest.mark.parametrize(
    ("name", "cause"), [("x.xlsx", "must end in"), ("no/x.csv", "no folder"), (".", "a folder")]
)
def test_a_bad_output_path_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_output_path(tmp_path / name)


@pytest.mark.parametrize(
    "draws",
    [
        VALUES,
        VALUES.tolist(),
        pd.DataFrame(VALUES),
        pd.DataFrame(VALUES, columns=NAMES).iloc[:, ::-1],
        {"beta": VALUES[:, 1:], "mu": VALUES[:, 0]},
        Draws(VALUES[:, ::-1], NAMES[::-1]),
    ],
    ids=range(6),
)
def test_objects_become_draws(draws):
    np.testing.assert_array_equal(as_draws(draws, NAMES).values, VALUES)


def test_draws_keep_their_weights_and_figures():
    draws = as_draws(Draws(VALUES, NAMES, np.log([1, 1, 2]), {"log_z": 1.5}), NAMES)
    np.testing.assert_allclose(draws.weights, [0.25, 0.25, 0.5])
    assert (draws.info, draws.notes) == ({"log_z": 1.5}, ())


@pytest.mark.parametrize("draws", [None, [[1, 2, 3], [4]], np.empty((0, 3)), {}, 1.5])
def test_other_objects_are_refused(draws):
    with pytest.raises(InputError, match="draws"):
        as_draws(draws, NAMES)


@given(st.text('0123456789.,;\t "\n#-eamu[]', max_size=60))
def test_any_text_gives_draws_or_one_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    try:
        assert np.isfinite(read_draws(path, ("mu", "a")).values).all()
    except InputError as error:
        assert "any.csv" in str(error)


def test_reading_needs_no_jax():
    code = "import sys, dsbbench.files.draw_files; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
