"""The No-U-Turn sampler one leapfrog at a time, so that chains side by side never wait.

Whole trees in lockstep would all pay for the longest, which on a funnel is twenty times the mean.
Here a chain that ends its tree starts the next at once, as Dance et al. (2025) propose. The trees
follow the law of NumPyro's: the same turning criterion, divergence and choice of a leaf.
"""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import unfused
from dsbbench.core.options import Option
from dsbbench.core.randomness import normal

from .chain_runner import Frames, Independent, Kernel, Point, Setting, Step, where
from .warm_up import GradientMethod

_DEEPEST = 10
_DIVERGENCE = 1000.0
_SIZES = 2 ** np.arange(1, _DEEPEST + 1)


class _End(NamedTuple):
    """An end of the trajectory, whose momentum points outwards."""

    point: Point
    momentum: Array


class _Part(NamedTuple):
    """Some leaves: their count, the one chosen, and their summed weight and momentum."""

    leaves: Array
    choice: Point
    log_weight: Array
    momentum: Array


class _Tree(NamedTuple):
    """A trunk, and the branch that grows from ``tip`` to double it. Time runs towards the tip.

    Attributes:
        most: the leaves that the trunk may reach, its root included.
    """

    tip: _End
    tail: _End
    trunk: _Part
    branch: _Part
    energy: Array
    acceptance: Array
    most: Array


class _State(NamedTuple):
    """The chain's last point, and the tree that grows from it unless that has ``ended``.

    Attributes:
        marks: for each leaf that begins an unfinished block of the branch, its momentum and the
            branch's summed momentum before it. Leaf n is in the row that counts n's binary ones.
    """

    position: Array
    logdensity: Array
    logdensity_grad: Array
    tree: _Tree
    marks: Array
    ended: Array


class Leaves(Independent):
    def start(self, key: Array, frames: Frames) -> _State:
        def planted(point: Point) -> _State:
            tree = _rooted(point, point.position, jnp.array(1))
            return _State(
                *point, tree, jnp.zeros((_DEEPEST, 2, frames.problem.dim)), jnp.array(True)
            )

        return jax.vmap(planted)(frames.at_anchors())

    def move(
        self, key: Array, frames: Frames, state: _State, step_sizes: Array, setting: Setting
    ) -> tuple[Step, Array]:
        momentum_key, chance_key = jax.random.split(key)
        momenta = normal(momentum_key, state.position.shape)
        chances = unfused(lambda key: jax.random.uniform(key, (3 * len(momenta),)), chance_key)
        rows = state, step_sizes, momenta, chances.reshape(-1, 3)
        state, acceptance, diverged = frames.each(partial(_one_leaf, setting.affordable), *rows)
        return Step(state, 1, diverged, state.ended), setting.aim - acceptance


class NUTS(GradientMethod):
    """The No-U-Turn sampler, with its step size and mass matrix tuned in a warm-up.

    Hoffman and Gelman (2014), with multinomial sampling from trees of depth at most 10.
    """

    acceptance: Annotated[
        float, Option("The mean acceptance that warm-up aims at.", above=0, at_most=0.999)
    ] = 0.8

    def kernel(self) -> Kernel:
        return Leaves()

    def aim(self, budget: int) -> float:
        return self.acceptance


def _one_leaf(
    most: Array, log_density: Any, state: _State, step_size: Array, momentum: Array, chances: Array
) -> tuple[_State, Array, Array]:
    """The state after one leapfrog, its tree's mean acceptance, and whether it diverged."""
    point = Point(*state[:3])
    tree = where(state.ended, _rooted(point, momentum, most), state.tree)
    tree = where((tree.branch.leaves == 0) & (chances[0] < 0.5), _reversed(tree), tree)
    before = tree.branch
    tree, diverged = _grown(tree, log_density, step_size, chances[1])
    marks, turned = _block_turns(state.marks, before, tree.tip.momentum)
    leapfrogs = tree.trunk.leaves + tree.branch.leaves - 1

    failed = turned | diverged
    doubles = ~failed & (tree.branch.leaves == tree.trunk.leaves)
    tree = where(doubles, _doubled(tree, chances[2]), tree)
    has_turned = _turns(-tree.tail.momentum, tree.tip.momentum, tree.trunk.momentum)
    ended = failed | (doubles & (has_turned | (tree.trunk.leaves >= tree.most)))
    point = Point(*where(ended, tree.trunk.choice, point))
    return _State(*point, tree, marks, ended), tree.acceptance / leapfrogs, diverged


def _rooted(point: Point, momentum: Array, evaluations: Array) -> _Tree:
    zero = jnp.zeros_like(point.logdensity)
    trunk = _Part(jnp.array(1), point, zero, momentum)
    ends = _End(point, momentum), _End(point, -momentum)
    # A tree of depth j costs at most 2^j − 1, so the last trees shrink to fit the budget.
    most = 2 ** jnp.sum(evaluations >= _SIZES - 1)
    energy = momentum @ momentum / 2 - point.logdensity
    return _Tree(*ends, trunk, _emptied(trunk), energy, zero, most)


def _emptied(part: _Part) -> _Part:
    no_weight = jnp.full_like(part.log_weight, -jnp.inf)
    return _Part(0 * part.leaves, part.choice, no_weight, jnp.zeros_like(part.momentum))


def _reversed(tree: _Tree) -> _Tree:
    trunk = tree.trunk._replace(momentum=-tree.trunk.momentum)
    return tree._replace(tip=tree.tail, tail=tree.tip, trunk=trunk)


def _grown(tree: _Tree, log_density: Any, step_size: Array, chance: Array) -> tuple[_Tree, Array]:
    """One more leaf on the branch, and whether it diverges."""
    (point, momentum), old = tree.tip, tree.branch
    momentum += step_size / 2 * point.logdensity_grad
    position = point.position + step_size * momentum
    point = Point(position, *jax.value_and_grad(log_density)(position))
    momentum += step_size / 2 * point.logdensity_grad
    gain = tree.energy - (momentum @ momentum / 2 - point.logdensity)
    gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)

    log_weight = jnp.logaddexp(old.log_weight, gain)
    choice = where(chance < jnp.exp(gain - log_weight), point, old.choice)
    branch = _Part(old.leaves + 1, choice, log_weight, old.momentum + momentum)
    acceptance = tree.acceptance + jnp.exp(jnp.minimum(gain, 0))
    tree = tree._replace(tip=_End(point, momentum), branch=branch, acceptance=acceptance)
    return tree, gain < -_DIVERGENCE


def _block_turns(marks: Array, before: _Part, momentum: Array) -> tuple[Array, Array]:
    """The marks with a new leaf's, and whether a block of 2, 4, 8... leaves that it ends turns."""
    row, rows = jax.lax.population_count(before.leaves), jnp.arange(_DEEPEST)
    marks = jax.lax.dynamic_update_index_in_dim(
        marks, jnp.stack([momentum, before.momentum]), row, 0
    )
    # Each trailing one of the leaf's number ends a block.
    ends = (rows >= jax.lax.population_count(before.leaves & (before.leaves + 1))) & (rows < row)
    turns = _turns(marks[:, 0], momentum, before.momentum + momentum - marks[:, 1])
    return marks, jnp.any(ends & turns)


def _doubled(tree: _Tree, chance: Array) -> _Tree:
    """The branch joins the trunk. Its choice is favoured, since it lies further from the root."""
    old, new = tree.trunk, tree.branch
    choice = where(chance < jnp.exp(new.log_weight - old.log_weight), new.choice, old.choice)
    log_weight = jnp.logaddexp(old.log_weight, new.log_weight)
    trunk = _Part(2 * old.leaves, choice, log_weight, old.momentum + new.momentum)
    return tree._replace(trunk=trunk, branch=_emptied(new))


def _turns(first: Array, last: Array, total: Array) -> Array:
    """Betancourt's (2017) criterion, from a stretch's end momenta and its summed momentum."""
    across = total - (first + last) / 2
    return (jnp.sum(first * across, axis=-1) <= 0) | (jnp.sum(last * across, axis=-1) <= 0)
