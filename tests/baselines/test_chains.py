"""Chains side by side: NUTS by single leapfrogs, the thinning, ChEES and Gibbs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dsbbench.baselines.mcmc.chain_runner import (
    Chains,
    Frames,
    Independent,
    Point,
    Setting,
    Step,
    Stretch,
)
from dsbbench.baselines.mcmc.chees import ChEES
from dsbbench.baselines.mcmc.nuts import Leaves
from numpyro.infer import hmc_util
from scipy import stats

import dsbbench
from dsbbench.core.budget import Ledger
from dsbbench.core.method import Run
from dsbbench.core.problem import DensityProblem, Law
from dsbbench.core.randomness import fast_key

TREES, ROOT = 10_000, np.array([0.5, -2, 0.3], np.float32)


def walled(x):
    """Three widths, so that blocks of many sizes turn, and a wall at which some trees diverge."""
    height = -jnp.sum((x / jnp.array([1, 3, 0.4])) ** 2) / 2 - x[0] ** 4 / 4
    return jnp.where(x[1] < 3, height, -jnp.inf)


@jax.jit
def numpyros_trees(key, step_size, depth):
    kinetic = hmc_util.euclidean_kinetic_energy
    _, leapfrog = hmc_util.velocity_verlet(lambda x: -walled(x), kinetic)

    def grow(momentum, key):
        start = hmc_util.IntegratorState(ROOT, momentum, -walled(ROOT), -jax.grad(walled)(ROOT))
        tree = hmc_util.build_tree(
            leapfrog, kinetic, start, jnp.ones(3), step_size, key, max_tree_depth=(depth, 10)
        )
        count, end = tree.num_proposals, tree.z_proposal
        return jnp.array([count, -tree.sum_accept_probs / count, tree.diverging, *end, *end**2])

    return jax.vmap(grow)(jax.random.normal(key, (TREES, 3)), jax.random.split(key, TREES))


@jax.jit
def our_trees(key, step_size, most):
    problem = DensityProblem(3, walled, Law.normal(3))
    frames = Frames(problem, jnp.tile(ROOT, (TREES, 1)), jnp.ones(3))
    sizes, setting = jnp.full(TREES, step_size), Setting(None, 0.0, most=most)

    def grow(now):
        state, count, found = now
        step, errors = Leaves().move(jax.random.fold_in(key, count), frames, state, sizes, setting)
        ends = frames.points(step.state.position)
        new = jnp.column_stack([jnp.full(TREES, count + 1), errors, step.diverged, ends, ends**2])
        return (
            step.state,
            count + 1,
            jnp.where((step.ended & (found[:, 0] == 0))[:, None], new, found),
        )

    first = Leaves().start(key, frames), 0, jnp.zeros((TREES, 9))
    return jax.lax.while_loop(lambda now: (now[2][:, 0] == 0).any(), grow, first)[2]


@pytest.mark.parametrize(
    ("step_size", "most", "depth"), [(0.15, 1023, 10), (0.7, 1023, 10), (0.15, 14, 3)]
)
def test_trees_of_single_leapfrogs_follow_the_law_of_numpyros(step_size, most, depth):
    theirs = np.array(numpyros_trees(fast_key(jax.random.key(0)), step_size, depth), float)
    ours = np.array(our_trees(fast_key(jax.random.key(1)), step_size, most), float)
    errors = np.sqrt((theirs.var(axis=0) + ours.var(axis=0)) / TREES)
    assert (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) <= 4 * errors).all()
    assert ours[:, 0].max() <= most


class Counting(Independent):
    """Its first coordinate counts its transitions, and its log density is the cost of one."""

    def move(self, key, frames, state, step_sizes, setting):
        spent = state.logdensity_grad + 1
        ended = spent[:, :1] >= state.logdensity[:, None]
        moved = Point(state.position + ended * jnp.eye(2)[0], state.logdensity, spent * ~ended)
        return Step(moved, 1, False, ended[:, 0]), 0 * step_sizes


def test_each_chain_is_thinned_evenly_by_its_own_transitions():
    problem = DensityProblem(2, lambda x: x[1], Law.normal(2))
    costs, run = np.array([1, 3, 40]), Run(Ledger(10**5, "evaluations"), jax.random.key(0), 1)
    starts = np.column_stack([0.0 * costs, costs])
    chains = Chains(Counting(), starts, np.zeros(3), Setting(np.ones(2), 0.0))
    stretches = chains.run(problem, run, 30_001, adapt=False)
    assert run.budget - run.remaining == 3 * 30_001
    for stretch, cost, stride in zip(stretches, costs, [8, 2, 1], strict=True):
        assert stretch.transitions == 30_000 // cost
        assert stretch.points[:, 0].tolist() == list(range(stride, 30_000 // cost + 1, stride))
        assert (stretch.heights == cost).all()


def test_chees_learns_a_trajectory_as_long_as_the_widest_direction():
    """A diagonal mass cannot undo this correlation, so one direction stays 30 times the wider."""

    def log_density(x):
        return -((x[0] + x[1]) ** 2 + (30 * (x[0] - x[1])) ** 2) / 2

    draws = dsbbench.sample(dsbbench.DensityTarget("ridge", 2, log_density), "chees:mass=diagonal")
    ess = min(draws.info["ess"], len(draws))
    assert ess > 1000
    assert abs(np.mean(draws.values.sum(axis=1) ** 2) - 1) < 4 * (2 / ess) ** 0.5


def test_a_stuck_chees_chain_starts_again_from_another():
    points = np.arange(4.0)[:, None]
    visited = [np.arange(20.0)[:, None] % count for count in (20, 1, 15, 12)]
    stretches = [Stretch(each, each, each, each, 20, 0) for each in visited]
    assert ChEES().kernel().regrouped(points, stretches).ravel().tolist() == [0, 0, 2, 3]


def test_chains_that_give_few_draws_each_still_report_r_hat():
    draws = dsbbench.sample("bimodal", "chees:chains=16", 20_000, samples=32)
    assert "have not mixed" in " ".join(draws.notes)


def test_gibbs_weighs_the_wells_of_each_coordinate_and_finds_log_z():
    draws = dsbbench.sample("product-mixture:dim=6", "gibbs:evidence=true", 50_000, seed=100)
    ess = min(draws.info["ess"], len(draws))
    assert ess > 1000
    assert np.abs(np.mean(draws.values > 0.5, axis=0) - 0.8).max() < 4 * (0.16 / ess) ** 0.5
    assert abs(draws.info["log_z"]) < 4 * draws.info["log_z_se"] < 0.1


def test_gibbs_moves_along_the_axes_of_a_fit():
    def log_density(x):
        return -((x[0] + x[1] - 5) ** 2 + (100 * (x[0] - x[1])) ** 2) / 2

    target = dsbbench.DensityTarget("ridge", 2, log_density)
    draws = dsbbench.sample(target, "gibbs:precondition=full", 20_000, seed=100)
    ess = min(draws.info["ess"], len(draws))
    assert ess > 1000
    assert abs(np.mean((draws.values.sum(axis=1) - 5) ** 2) - 1) < 4 * (2 / ess) ** 0.5


@pytest.mark.slow
def test_chees_reaches_the_floor_on_ionosphere():
    def scores(method):
        answers = (dsbbench.sample("ionosphere", method, 10**6, seed) for seed in range(100, 105))
        return [dsbbench.score(each, "ionosphere")["mmd"] for each in answers]

    ours, exact = scores("chees"), scores("exact")
    assert np.mean(ours) - np.mean(exact) < 3 * np.hypot(stats.sem(ours), stats.sem(exact))
