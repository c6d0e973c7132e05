import numpy as np
import pandas as pd
import pytest

from dsbbench.core.errors import InputError

VALUES = np.array([[0.25, -1.5], [1.125, 2.75], [-0.375, 4.5]])
ADVI_ROWS = "lp__,log_p__,log_g__,x.1,x.2\n0,0,0,9,9\n" + "".join(
    f"0,-1.5,-0.5,{a},{b}\n" for a, b in VALUES
)
START = "# stan_version_major = 2\n# model = m_model\n"
ADVI = START + "# method = variational\n#   variational\n" + ADVI_ROWS
DRAWS = "".join(f"-1,0.8,{a},{b}\n" for a, b in VALUES)
WARM_UP = "-9,0.1,9,9\n"
ADAPTED = "# Adaptation terminated\n# Step size = 0.8\n"


def nuts(body, save="1", thin=1, samples=3):
    return (
        f"{START}# method = sample (Default)\n#   sample\n#     num_samples = {samples}\n"
        f"#     num_warmup = 4\n#     save_warmup = {save}\n#     thin = {thin} (Default)\n"
        f"lp__,stepsize__,x.1,x.2\n{body}"
    )


FRAME = pd.DataFrame(VALUES, columns=["x1", "x2"])
FORMS = {
    "advi": (ADVI, "1 row with the variational mean"),
    "advi without comments": (ADVI_ROWS, "variational mean"),
    "advi without its mean": (ADVI.replace("0,0,0,9,9\n", ""), ""),
    "older advi": (f"{START}# method = variational\nlp__,a__,x.1,x.2\n0,0,9,9\n{DRAWS}", "mean"),
    "warm-up": (nuts(4 * WARM_UP + ADAPTED + DRAWS), "4 warm-up rows"),
    "no adaptation": (nuts(2 * WARM_UP + DRAWS, "true", thin=3), "2 warm-up rows"),
    "warm-up not saved": (nuts(DRAWS.rstrip(), "false"), ""),
    "cut while sampling": (nuts(ADAPTED + DRAWS + "-1,0.", "0", samples=9), "3 of its 9 draws"),
    "flagged": (
        "tune,a,b\nTrue,9,9\n" + "".join(f"False,{a},{b}\n" for a, b in VALUES),
        "1 warm-up row",
    ),
    "cosmosis": (
        "#x1 x2\n9 9\n" + FRAME.to_csv(sep=" ", header=False, index=False) + "#nsample=3\n",
        "1 row from before",
    ),
    "no summaries": (FRAME.set_axis(["45%", "50%", "55%"]).to_csv(), ""),
    "summaries": (pd.concat([FRAME, FRAME.describe()]).to_csv(), "8 rows of summaries"),
}


@pytest.mark.parametrize("form", FORMS)
def test_only_the_draws_are_read_and_the_rest_is_named(read_pair, form):
    content, note = FORMS[form]
    draws = read_pair(content)
    np.testing.assert_array_equal(draws.values, VALUES)
    assert note in "; ".join(draws.notes)


def test_each_of_several_joined_fits_loses_its_mean(read_pair):
    np.testing.assert_array_equal(read_pair(2 * ADVI).values, np.tile(VALUES, (2, 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nuts(3 * WARM_UP), "cut off during warm-up, after 3 of 4"),
        (nuts(2 * WARM_UP + "-9,0.", "true"), "cut off during warm-up, after 2 of 4"),
        (FORMS["warm-up"][0] + nuts(WARM_UP), "starts at row 19 was cut off"),
        (f"{START}# warmup=4\n# save_warmup=1\nlp__,a__,x.1,x.2\n{WARM_UP}", "cut off"),
        (nuts(4 * WARM_UP + ADAPTED), "only warm-up"),
        (ADVI.replace("0,0,0,9", "-,-,-,m,m\n0,0,0,9"), "'m' is not a number"),
        (f"{START}# method = optimize\nlp__,x.1,x.2\n-1,2,3\n", "optimize, which has no draws"),
    ],
    ids=range(7),
)
def test_a_run_without_draws_is_refused_with_the_cause(read_pair, content, message):
    with pytest.raises(InputError, match=message):
        read_pair(content)


def test_warm_up_without_its_comments_is_refused_but_many_chains_are_not(read_pair):
    rows = "".join(f"{step},1,2\n" for step in np.geomspace(1, 0.1, 60))
    with pytest.raises(InputError, match="include warm-up"):
        read_pair("stepsize__,x1,x2\n" + rows)
    assert len(read_pair("stepsize__,x1,x2\n" + 2 * rows)) == 120
