"""The spin glass, the arm, the cluster and two hierarchical models, against their definitions."""

import itertools

import jax
import numpy as np
import pytest
from dsbbench.targets.computed import read_data
from dsbbench.targets.landscapes import rings, robot_arm, spin_glass
from reference_draws import at_draws, standard_errors, stein_terms, target_named
from scipy import integrate, special, stats
from scipy.linalg import helmert
from scipy.spatial.distance import pdist

normal = stats.norm.logpdf


def spins(x):
    loadings, biases = spin_glass.machine(6.0, 0)
    return -x @ x / 2 + np.log(np.cosh(loadings @ x + biases)).sum()


def arm(x, goals=((7, 0),)):
    tip = np.array([np.cos(np.cumsum(x)).sum(), np.sin(np.cumsum(x)).sum()])
    touch = max(normal(tip, goal, 0.01).sum() for goal in goals)
    return normal(x[0]) + normal(x[1:], 0, 0.2).sum() + touch


def cluster(x):
    positions = helmert(13).T @ x.reshape(12, 3)
    r = pdist(positions)
    return -2 * np.sum(r**-12 - 2 * r**-6) - np.sum(positions**2) / 2


def schools(x):
    seen, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    prior = normal(x[0], 0, 5) + stats.halfcauchy.logpdf(x[1], 0, 5) + normal(x[2:], *x[:2]).sum()
    return prior + normal(seen, x[2:], errors).sum()


def horseshoe(x):
    rows = read_data("breast-cancer.csv")[1]
    z, local, (shared, slab) = x[1:31], np.exp(x[31:61]), np.exp(x[61:])
    slopes = z * shared * np.sqrt(slab * local**2 / (slab + shared**2 * local**2))
    chances = special.expit(x[0] + stats.zscore(rows[:, :-1]) @ slopes)
    return (
        stats.bernoulli.logpmf(rows[:, -1], chances).sum()
        + normal(x[0], 0, 5)
        + normal(z).sum()
        + stats.halfcauchy.logpdf(local).sum()
        + stats.halfcauchy.logpdf(shared, 0, 5 / 25 * 2 / np.sqrt(569))
        + stats.invgamma.logpdf(slab, 2, scale=8)
        + x[31:].sum()
    )


DEFINITIONS = {
    "spin-glass": spins,
    "robot-arm": arm,
    "robot-arm:goals=4": lambda x: arm(x, ((7, 0), (-7, 0), (0, 7), (0, -7))),
    "lj13": cluster,
    "eight-schools": schools,
    "horseshoe": horseshoe,
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", DEFINITIONS)
def test_the_density_is_its_definition(name):
    x, values = target_named(name).reference().draws[:10], at_draws(name)[1][:10]
    jacobian = np.log(x[:, 1]) if name == "eight-schools" else 0
    np.testing.assert_allclose(values - jacobian, [DEFINITIONS[name](row) for row in x], rtol=1e-8)


@pytest.mark.parametrize("name", [*DEFINITIONS, "spin-glass:strength=3,variant=2"])
def test_reference_draws_meet_steins_identities(name):
    gradients, spread = stein_terms(name)
    # In the centred funnel only the identities of log τ have a finite variance.
    kept = slice(1, 2) if name == "eight-schools" else slice(None)
    assert standard_errors(gradients[:, kept]).max() < 4.5
    assert standard_errors(spread[:, kept]).max() < 4.5


def test_lj13_has_the_published_energies_and_obeys_equipartition():
    z, values, gradients = at_draws("lj13")
    # Klein et al. (2023) give their draws' figures to a tenth.
    assert -values.mean() == pytest.approx(-43.1, abs=0.05 + 4 * stats.sem(values))
    assert values.std() == pytest.approx(7.0, abs=0.05 + 4 * stats.sem(values))
    assert standard_errors(np.sum(z * gradients, axis=1) + 36) < 4


def test_the_spin_glass_has_the_constant_of_its_machine():
    loadings, biases = spin_glass.machine(6.0, 0)
    gram = loadings @ loadings.T
    np.testing.assert_allclose(np.diag(gram), gram[0, 0])
    states = 1.0 - 2 * (np.arange(2**20)[:, None] >> np.arange(20) & 1)
    total = special.logsumexp(np.sum((states @ loadings) ** 2, axis=1) / 2 + states @ biases)
    expected = total + 19 / 2 * np.log(2 * np.pi) - 20 * np.log(2)
    assert target_named("spin-glass").log_z == pytest.approx(expected, abs=1e-9)


def test_eight_schools_has_the_evidence_of_a_normal_law_averaged_over_tau():
    seen, errors = read_data("eight-schools.csv")[1].T

    def given(tau):
        law = stats.multivariate_normal(cov=25 + np.diag(errors**2 + tau**2))
        return np.exp(law.logpdf(seen) + 30) * stats.halfcauchy.pdf(tau, 0, 5)

    masses = [integrate.quad(given, *ends)[0] for ends in itertools.pairwise((0, 1, 500))]
    reference = target_named("eight-schools").reference()
    assert reference.log_z == pytest.approx(np.log(sum(masses)) - 30, abs=1e-6)
    in_neck = reference.draws[:, 1] < 1
    assert standard_errors(in_neck - masses[0] / sum(masses)) < 4


@pytest.mark.parametrize(("goals", "outside"), [(1, -11.68), (4, -10.61)])
def test_the_arms_stored_reference_agrees_with_fresh_draws_and_an_outside_estimate(goals, outside):
    reference = target_named(f"robot-arm:goals={goals}").reference()
    assert reference.log_z == pytest.approx(outside, abs=0.02)
    rows, log_z = rings.accepted(robot_arm._proposal(goals), np.random.default_rng(100), 300)
    assert log_z == pytest.approx(reference.log_z, abs=4 / np.sqrt(len(rows)))
    assert len(reference.modes.weights) == 2 * goals


@pytest.mark.parametrize("name", ["eight-schools", "horseshoe"])
def test_the_priors_draws_follow_its_density(name):
    prior = target_named(name).problem("density").initial
    z = prior.sample(jax.random.key(100), 4000)
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(prior.log_prob)))(z))
    kept = slice(1, 2) if name == "eight-schools" else slice(None)
    assert standard_errors((np.asarray(z) * gradients + 1)[:, kept]).max() < 4.5
