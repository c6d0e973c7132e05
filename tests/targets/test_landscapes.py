"""The rugged densities and the variants: definitions, constants, draws and what is scored."""

import itertools

import jax
import numpy as np
import pytest
from dsbbench.targets.landscapes import dw4, rings, sensor_network
from dsbbench.targets.variants import rotation
from reference_draws import at_draws, standard_errors, stein_terms, target_named
from scipy import special, stats
from scipy.linalg import helmert
from scipy.spatial.distance import pdist

from dsbbench import InputError, get_target
from dsbbench.core.randomness import key_for
from dsbbench.metrics.scoring import score_draws

normal = stats.norm.logpdf


def product_mixture(x):
    return np.logaddexp(np.log(0.2) + normal(x, -1.5, 0.5), np.log(0.8) + normal(x, 2.5, 0.5)).sum()


def rosenbrock(x):
    return np.sum(normal(x[::2], 1) + normal(x[1::2], x[::2] ** 2, 0.1**0.5))


def phi4(x):
    bonds, sites = np.diff(np.pad(x, 1)) ** 2, (1 - x**2) ** 2 / 4 + 0.005 * x
    return -20 * (0.1 * len(x) / 2 * bonds.sum() + sites.sum() / (0.1 * len(x)))


def sensors(x):
    places = dict(zip("1234AB", [*x.reshape(4, 2), (0.5, 0.3), (0.3, 0.7)], strict=True))
    seen = {"1A": 0.6103, "3A": 0.2995, "1B": 0.3631, "3B": 0.5656}
    seen |= {"14": 0.9266, "23": 0.2970, "24": 0.8524}
    total = normal(x, 0, 10).sum()
    for a, b in list(itertools.combinations(places, 2))[:-1]:
        r = np.linalg.norm(np.subtract(places[a], places[b]))
        chance, measured = np.exp(-(r**2) / 0.18), seen.get(a + b)
        total += np.log(chance) + normal(measured, r, 0.02) if measured else np.log(1 - chance)
    return total


def particles(x):
    r = pdist(helmert(4).T @ x.reshape(3, 2))
    return -np.sum(0.9 * (r - 4) ** 4 - 4 * (r - 4) ** 2)


DEFINITIONS = {
    "product-mixture": product_mixture,
    "rosenbrock": rosenbrock,
    "phi4": phi4,
    "sensor-network": sensors,
    "dw4": particles,
}
VARIED = [
    "gaussian:dim=5,mean=2,condition=100",
    "gmm40:dim=3",
    "student-mixture:dim=3",
    "many-well:dim=8",
    "product-mixture:dim=6",
    "rosenbrock:dim=6",
    "phi4:dim=20",
]
VARIANTS = [f"{name},variant=3" for name in VARIED]
TWO_SHAPES = "anisotropic-bimodal:dim=3,separation=0.5"


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", DEFINITIONS)
def test_the_density_is_its_definition(name):
    x, values, _ = at_draws(name)
    np.testing.assert_allclose(values[:20], [DEFINITIONS[name](row) for row in x[:20]], rtol=1e-10)


@pytest.mark.parametrize("name", [*DEFINITIONS, *VARIANTS, TWO_SHAPES])
def test_reference_draws_meet_steins_identities(name):
    gradients, spread = stein_terms(name)
    assert standard_errors(gradients).max() < 4.5
    assert standard_errors(spread).max() < 4.5
    assert standard_errors(spread.mean(1)) < 4


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("product-mixture", 0, 0),
        ("rosenbrock", 0, 0),
        ("phi4", -196.63325, 5e-6),
        ("sensor-network", -37.93, 0.01),
    ],
)
def test_log_z_agrees_with_an_outside_computation_within_the_two_errors(name, value, error):
    reference = target_named(name).reference()
    assert abs(reference.log_z - value) <= np.hypot(error, reference.log_z_se)
    assert reference.log_z_se < 0.005


def test_dw4s_quadrature_has_converged_and_three_estimates_lie_within_two_errors_of_it():
    reference = target_named("dw4").reference()
    assert reference.log_z == pytest.approx(dw4._log_z(0.1), abs=1e-7)
    own = [
        (each["log_z"], each["se"]) for each in map(reference.diagnostics.get, ("rejection", "SMC"))
    ]
    # The outside figure, from importance sampling, is 1.7 of its standard errors too low.
    for value, error in [*own, (29.657, 0.006)]:
        assert abs(value - reference.log_z) < 2 * error


def test_the_lesser_phase_and_the_mean_energy_agree_with_outside_computations():
    assert target_named("phi4").reference().modes.weights[1] == pytest.approx(0.174, abs=5e-4)
    energies = -at_draws("dw4")[1]
    assert energies.mean() == pytest.approx(-22.53, abs=0.005 + 3 * stats.sem(energies))


@pytest.mark.parametrize(
    ("name", "reach"),
    [
        ("product-mixture:dim=2", 7),
        ("product-mixture:dim=2,variant=1", 7),
        ("rosenbrock:dim=2", 30),
        ("rosenbrock:dim=2,variant=1", 30),
        ("phi4:dim=2", 2),
        ("phi4:dim=2,variant=1", 2),
        ("many-well:dim=2,variant=1", 7),
        ("gaussian:mean=1,condition=9,variant=1", 8),
        ("gmm40:variant=1", 46),
        ("anisotropic-bimodal:dim=2,separation=0.5", 3),
    ],
)
def test_two_dimensional_cases_integrate_to_their_constants_and_modes_weights(name, reach):
    target = get_target(name)
    axis, spacing = np.linspace(-reach, reach, 800 if "rosen" in name else 300, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    values = np.asarray(jax.jit(target.log_density)(grid))
    assert special.logsumexp(values, b=spacing**2) == pytest.approx(target.log_z, abs=1e-3)
    if modes := target.reference().modes:
        masses = np.bincount(modes.assign(grid) + 1, special.softmax(values))[1:]
        np.testing.assert_allclose(masses, modes.weights, atol=2e-3)


@pytest.mark.parametrize(("name", "module"), [("dw4", dw4), ("sensor-network", sensor_network)])
def test_fresh_rejection_draws_agree_with_the_stored_reference(name, module):
    reference = target_named(name).reference()
    rows, log_z = rings.accepted(module._proposal(), np.random.default_rng(100), 1000)
    assert log_z == pytest.approx(reference.log_z, abs=4 / np.sqrt(len(rows)))
    energy = reference.features.scored["energy_ks"]
    assert stats.ks_2samp(energy(rows), energy(reference.draws)).pvalue > 1e-3


@pytest.mark.parametrize(
    "name", ["product-mixture", "phi4", "sensor-network", "dw4", *VARIANTS[1:5]]
)
def test_exact_draws_fill_the_modes_and_their_factors_by_their_weights(name):
    reference = target_named(name).reference()
    assert np.mean(reference.modes.assign(reference.draws) < 0) < 0.003
    for modes in (reference.modes, *reference.modes.factors):
        parts = modes.assign(reference.draws)
        counts = np.bincount(parts[parts >= 0], minlength=len(modes.weights))
        assert stats.chisquare(counts, modes.weights * counts.sum()).pvalue > 1e-4


@pytest.mark.parametrize("name", VARIED)
def test_a_variant_is_another_law_and_the_same_one_each_time(name):
    x, values, _ = at_draws(f"{name},variant=3")
    again, usual, other = (
        np.asarray(jax.jit(get_target(f"{name},variant={k}").log_density)(x[:200]))
        for k in (3, 0, 4)
    )
    np.testing.assert_allclose(again, values[:200], rtol=1e-12)
    assert min(np.std(again - usual), np.std(again - other)) > 0.01


def test_rotations_are_orthogonal_and_favour_no_direction():
    turns = np.array([rotation("any", variant, 3) for variant in range(400)])
    np.testing.assert_allclose(turns @ turns.mT, np.tile(np.eye(3), (400, 1, 1)), atol=1e-12)
    assert stats.kstest(turns[:, 0, 0], "uniform", (-1, 2)).pvalue > 1e-3


def scores(name, change=lambda rows: rows):
    reference = target_named(name).reference()
    rows = change(reference.fresh(key_for(100), 2000).copy())
    return score_draws(
        rows, None, reference, ["mode_tv", "modes_found", "energy_ks", "pair_distance_ks"]
    )


@pytest.mark.parametrize(
    ("name", "last", "light"), [("many-well", -2, 0.156), ("product-mixture", -1, 0.2)]
)
def test_a_lost_well_counts_in_whichever_coordinate_it_is(name, last, light):
    exact, stuck = scores(name), scores(name, lambda rows: rows[rows[:, last] > 0.5])
    assert (exact["modes_found"], stuck["modes_found"]) == (32, 31)
    assert stuck["mode_tv"] - exact["mode_tv"] == pytest.approx(light / 16, abs=0.003)
    assert scores(name, lambda rows: 0.5 * rows)["mode_tv"] > 0.99


def test_one_phase_alone_loses_the_others_mass():
    lower = scores("phi4", lambda rows: rows[rows.mean(axis=1) < 0])
    assert (lower["mode_tv"], lower["modes_found"]) == (pytest.approx(0.174, abs=0.003), 1)


def test_dw4s_scores_ignore_rotations_and_labels_but_not_size():
    def moved(rows):
        positions = (helmert(4).T @ rows.reshape(-1, 3, 2))[:, [2, 0, 3, 1]]
        return (helmert(4) @ positions @ rotation("any", 1, 2)).reshape(-1, 6)

    exact, swollen = scores("dw4"), scores("dw4", lambda rows: 1.05 * rows)
    assert scores("dw4", moved) == pytest.approx(exact, abs=1e-3)
    for name in ("energy_ks", "pair_distance_ks"):
        assert exact[name] < 0.04 < 0.15 < swollen[name]


@pytest.mark.parametrize("name", DEFINITIONS)
def test_wild_and_coincident_points_give_scores_and_no_warning(name, recwarn):
    for value in (0.0, 1e200):
        found = scores(name, lambda rows, value=value: np.full_like(rows, value))
        assert all(np.isfinite(score) for score in found.values())
        assert found.get("mode_tv", 1) > 0.99
    assert not recwarn.list


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rosenbrock:dim=5", "even"),
        ("phi4:variant=-1", "at least 0"),
        ("gaussian:dim=2000,variant=1", "at most 1000"),
    ],
)
def test_options_that_make_no_sense_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        get_target(name)
