import numpy as np
import pytest
from scipy import special, stats

from dsbbench.core.errors import InputError
from dsbbench.files.labelled import read_labelled
from dsbbench.registry import resolve_target

FEATURES = np.array([[34, 1.72], [51, 1.65], [29, 1.8], [62, 1.59]])
LABELS = [1, 0, 1, 0]
CLEAN = "age,größe,ill\n34,1.72,Y\n51,1.65,N\n29,1.8,Y\n62,1.59,N\n"
FORMS = {
    "numbers": CLEAN.replace("Y", "1").replace("N", "0"),
    "signs": CLEAN.replace("Y", "1.0").replace("N", "-1"),
    "words": CLEAN.replace("Y", " Yes", 1).replace("Y\n", "YES\n").replace("N", "no"),
    "truth": CLEAN.replace("Y", "TRUE").replace("N", "FALSE"),
    "classes": CLEAN.replace("Y", "malignant").replace("N", "benign"),
    "excel": ("Study 4;;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("cp1252"),
    "row names": "".join(
        f"{name},{row}\n" for name, row in zip(["", *"abcd"], CLEAN.splitlines(), strict=True)
    ),
    "case": CLEAN.replace("ill", "ILL"),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(write, form):
    table = read_labelled(write(FORMS[form]), "ill")
    assert (table.names, table.labels.tolist()) == (("age", "größe"), LABELS)
    np.testing.assert_array_equal(table.features, FEATURES)


def test_a_table_without_a_header_takes_a_column_number(write):
    path = write(CLEAN.partition("\n")[2])
    np.testing.assert_array_equal(read_labelled(path, "3").features, FEATURES)
    with pytest.raises(InputError, match="no header"):
        read_labelled(path, "ill")
    assert read_labelled(write("34,1\n51,0\n"), "2").features.tolist() == [[34], [51]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "40,1.7,maybe\n", "row 6, column 'ill': 'maybe' is a third class"),
        (CLEAN + "40,1.7,NA\n", "row 6, column 'ill': the label is missing"),
        (CLEAN + "old,1.7,Y\n", "row 6, column 'age': 'old' is not a number"),
        (CLEAN.replace("N", "Y"), "two classes"),
        (CLEAN.replace("ill", "illl"), "did you mean 'illl'"),
        (CLEAN.replace("größe", "age"), "2 columns are named 'age'"),
        ("patient,age,ill\n1,34,Y\n2,51,N\n3,29,Y\n", "'patient' counts the rows; call it id"),
        ("ill\n1\n0\n", "no column of features"),
    ],
    ids=range(8),
)
def test_a_fault_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_labelled(write(content), "ill")


def test_the_target_is_logistic_regression_on_the_table(write):
    target = resolve_target(f"logistic:data={write(CLEAN)},label=ill").value
    x = np.array([0.3, -0.7, 1.1])
    chances = special.expit(x[0] + stats.zscore(FEATURES) @ x[1:])
    exact = stats.norm.logpdf(x).sum() + stats.bernoulli.logpmf(LABELS, chances).sum()
    assert target.parameters == ("intercept", "age", "größe")
    assert float(target.log_density(x)) == pytest.approx(exact, abs=1e-5)
