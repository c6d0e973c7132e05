"""The rule of trust and its words, on answers whose faults are known."""

import ast
from pathlib import Path

import numpy as np
import pytest

from dsbbench.core.draws import Draws
from dsbbench.report.advice.answers import Answer
from dsbbench.report.advice.posteriors import Posterior
from dsbbench.report.advice.section import in_words
from dsbbench.report.advice.verdicts import GRAVE_REMARKS, Advice, Fault
from dsbbench.store.kept_draws import Kept

FAMILIES = {"smc": "smc", "nested": "smc", "vi-is": "importance", "ddps": "diffusion"}
FAMILIES |= {"smc-abc": "abc", "npe": "neural"}
FLOORS = {"floor_coverage_error": 0.025, "floor_coverage_error_sd": 0.008}


def answer(method, right=0.5, distinct=600, seeds=3, message="", observed=None, **metrics):
    """Draws of two modes, of which the target's right one holds half of the mass."""
    rng, cells, kept = np.random.default_rng([*method.encode(), distinct]), [], []
    for seed in range(seeds):
        rows = rng.normal(size=(distinct, 2))
        rows[:, 0] += 8 * (rng.random(distinct) < right)
        data = () if observed is None else (rng.normal(size=(64, 2)), np.array(observed))
        kept.append(Kept(Draws(np.resize(rows, (600, 2)), ("a", "b")), *data))
        own = {x: y + 0.01 * (seed - 1) * (x == "log_z") for x, y in metrics.items()}
        cells.append({"message": message, "metrics": {"sample_seconds": 1.0} | own, **FLOORS})
    return Answer(method, FAMILIES.get(method, "mcmc"), 1e5, "evaluations", cells, kept, [])


def faults(*answers, on_simulations=False):
    return [each.fault for each in Advice(list(answers), on_simulations).verdicts]


def words(*models, on_simulations=False):
    posteriors = [Posterior(f"m{i}", 0, Advice(x, on_simulations)) for i, x in enumerate(models)]
    return " ".join(in_words(posteriors))


@pytest.mark.parametrize("distinct", [30, 100])
def test_agreement_counts_the_exact_draws_that_an_answer_is_worth(distinct):
    repeated = answer("nuts", distinct=distinct)
    for witness in (answer("smc"), repeated):
        assert distinct / 5 < repeated.agreement_with(witness) < 1.3 * distinct


def test_chains_that_agree_with_each_other_but_not_with_tempering_are_not_trusted():
    chains = answer("nuts", right=0, r_hat=1.0), answer("mala", right=0, r_hat=1.0)
    assert faults(*chains) == [Fault.NO_WITNESS] * 2
    assert faults(*chains, answer("smc")) == [*[Fault.CONTRADICTED] * 2, Fault.UNCONFIRMED]
    assert faults(chains[0], answer("smc"), answer("vi-is")) == [Fault.CONTRADICTED, None, None]


def test_of_two_camps_the_one_that_found_more_mass_is_trusted():
    one_mode = [answer(x, right=0, log_z=np.log(0.5)) for x in ("nuts", "parallel-tempering")]
    both = [answer(x, log_z=0.0) for x in ("smc", "vi-is")]
    assert faults(*one_mode, *both) == [Fault.CONTRADICTED] * 2 + [None] * 2
    assert faults(*one_mode, both[1]) == [Fault.CONTRADICTED] * 2 + [Fault.UNCONFIRMED]


@pytest.mark.parametrize(
    ("sign", "said"),
    [
        ({"r_hat": 1.3}, "R-hat is 1.3"),
        ({"ess": 40}, "ESS is 40"),
        ({"pareto_k": 0.9}, "Pareto k of 0.90"),
        ({"distinct": 40}, "seeds disagree"),
        ({"seeds": 1}, "--seeds 3"),
        ({"message": "a; the density is improper, or b; c"}, "mend what"),
    ],
)
def test_any_bad_sign_rules_an_answer_out_and_is_named(sign, said):
    text = words([answer("nuts", **sign), answer("smc", **sign)])
    assert "no answer can be trusted" in text
    assert said in text


def test_the_surveys_remarks_still_have_the_words_that_are_looked_for():
    source = Path(__file__).parents[3] / "dsbbench/harness/measuring/doubts.py"
    texts = [
        x.value for x in ast.walk(ast.parse(source.read_bytes())) if isinstance(x, ast.Constant)
    ]
    assert [x for x in GRAVE_REMARKS if not any(x in str(text) for text in texts)] == []


def test_the_cheapest_log_z_and_the_bayes_factor_are_of_trusted_answers_alone():
    def model(log_z):
        wrong = answer("nuts", right=0, log_z=log_z - 0.7, sample_seconds=0.1)
        return [wrong, answer("smc", log_z=log_z), answer("vi-is", log_z=log_z, sample_seconds=0.5)]

    text = words(model(-5.0), model(-5.0 + np.log(20)))
    assert "On m0, smc and vi-is can be trusted" in text
    assert "the cheapest to be trusted, at 0.5 s" in text
    assert "nuts at 1e5 evaluations is not trusted" in text
    # Each has a spread of 0.01 over three seeds, which Student's t widens by 1.32.
    assert "Log Z is -5.0000 ± 0.0076" in text
    assert "The Bayes factor of m1 over m0 is 20. Its log is 2.996 ± 0.011." in text
    funnel, sonar = model(0.0), model(-108.0)
    for each in (funnel, sonar):
        each[0].cells[0]["target_version"] = "3fa9"
    assert "Bayes factor" not in words(funnel, sonar)
    apart = Advice([answer("smc", log_z=0.0), answer("vi-is", log_z=0.4)], False).log_z
    assert (apart.value, apart.error) == pytest.approx((0.2, 0.2))


def test_a_simulator_needs_agreement_and_calibration_and_shows_a_misfit():
    npe = answer("npe", coverage_error=0.2)
    ddps = answer("ddps", coverage_error=0.03, observed=[0.0, 9.0], sample_seconds=0.1)
    found = faults(ddps, npe, answer("smc-abc", right=0.2), on_simulations=True)
    assert found == [None, Fault.UNCONVERGED, Fault.UNCONFIRMED]
    text = words([ddps, npe], on_simulations=True)
    assert "it is calibrated" in text
    assert "Of the 2 observed values, 1 lies outside" in text
