"""The diffusion Schrödinger bridge for posterior sampling: Algorithm 2 of Heng et al.

    for each round:                                             iterates
        sample X by the forward drift, from (X_0, Y) ~ p(x, y)  from_data
        fit the backward drift to its reversal                  match_increments or match_means
        sample Z by the backward drift, from N(0, I) p(y)       from_noise
        fit the forward drift to its reversal                   match_increments or match_means
    sample Z by the backward drift, and return Z_T              as in Algorithm 1

The first forward drift is the noising process's, so the first backward fit is Algorithm 1. The
last forward fit would change no draw, and is left out. Every round reuses the same simulations.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Run
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.posterior import ddps
from dsbbench.diffusion.posterior.interpolants import Bridge, Noising
from dsbbench.diffusion.posterior.predictor import Predictor, gaussian_start
from dsbbench.diffusion.posterior.rows import Coupling, Ends, checked, shuffled
from dsbbench.diffusion.posterior.validation import (
    BLOCK,
    HELD_OUT,
    Effort,
    Fitting,
    HeldOut,
    Objective,
)

# (a process, its paths, the effort, the run, weights to start from) ↦ its reversal, and the loss.
Matching = Callable[[Predictor, Coupling, Effort, Run, Params | None], tuple[Predictor, float]]

_HELD_PATHS = 2048
# Only the law of a path's far end matters, and only coarsely, so it takes few Heun steps.
_COUPLING_STEPS = 24
_WIDEST_NOISE = 5.0
_WALKS, _WALK_STEPS, _BATCH = 256, 64, 128


def iterates(
    first: Noising,
    joint: Coupling,
    rounds: int,
    match: Matching,
    efforts: tuple[Effort, Effort],
    run: Run,
) -> Iterator[tuple[Predictor, Predictor | None]]:
    """After each round, the backward process and the learned forward one that it reverses.

    ``efforts`` are those of the first fit, and of each later one.
    """
    forward, (backward, loss) = None, ddps.train(first, joint, efforts[0], run)
    run.record(round=1, backward_loss=loss)
    yield backward, forward
    for number in range(2, rounds + 1):
        paths = from_noise(backward, joint, run)
        network = None if forward is None else forward.network
        forward, forward_loss = match(backward, paths, efforts[1], run, network)
        paths = from_data(forward, joint, run)
        backward, loss = match(forward, paths, efforts[1], run, backward.network)
        run.record(round=number, backward_loss=loss, forward_loss=forward_loss, gap=_gap(paths))
        yield backward, forward


def from_data(forward: Predictor, joint: Coupling, run: Run) -> Coupling:
    """(X_0, X_T, Y), where (X_0, Y) ~ p(x, y) and X follows the forward drift."""
    rng = np.random.default_rng(run.next_seed())
    x, context = _simulations(joint, max(joint.distinct, BLOCK), rng)
    return _paths(forward, x, context, joint, joint.distinct, rng)


def from_noise(backward: Predictor, joint: Coupling, run: Run) -> Coupling:
    """(Z_0, Z_T, Y), where Z_0 ~ N(0, I), Y ~ p(y) and Z follows the backward drift."""
    rng = np.random.default_rng(run.next_seed())
    x, context = _simulations(joint, BLOCK, rng)
    return _paths(backward, as_float(rng.standard_normal(x.shape)), context, joint, BLOCK, rng)


class Increments(NamedTuple):
    """Steps of a process. ``x`` and ``target`` hold both signs of the noise."""

    x: Any
    target: Any
    elapsed: Any
    span: Any
    context: Any


def match_increments(
    frozen: Predictor, paths: Coupling, effort: Effort, run: Run, network: Params | None
) -> tuple[Predictor, float]:
    """The paper's mean matching (Shi et al. 2022, section 3.1), on fresh Euler–Maruyama steps.

    Let the frozen process step by X_{k+1} = X_k + δ f(X_k) + √δ ε. Its reversal's drift is the
    regression of −f(X_{k+1}) − ε / √δ on X_{k+1}. Each ε is used with both signs, which cancels
    the part of the gradient that grows as δ shrinks.
    """
    untrained = gaussian_start(Bridge(frozen.path.horizon), paths, run, network)
    rng = np.random.default_rng(run.next_seed())
    # Short steps at both ends: one drift is steep at each.
    times = as_float(frozen.path.horizon * np.sin(np.linspace(0, np.pi / 2, _WALK_STEPS + 1)) ** 2)

    def increments(ends: Ends, count: int) -> tuple[Increments, np.ndarray]:
        chosen = shuffled(rng, len(ends.near), _WALKS)
        starts, context = ends.near[chosen], ends.context[chosen]
        noise = as_float(rng.standard_normal((_WALK_STEPS, *starts.shape)))
        x, target = map(np.asarray, _walk(frozen, starts, context, times, noise))
        step, walk = np.divmod(shuffled(rng, _WALK_STEPS * _WALKS, count), _WALKS)
        when = times[step + 1], np.diff(times)[step]
        rows = checked(x[step, :, walk]), target[step, :, walk], *when, context[walk]
        return Increments(*rows), chosen[walk]

    rows, origins = increments(paths.held_out, HELD_OUT)
    held_out = HeldOut(rows, None, paths.origins[origins])
    objective = Objective(_mean_matching_errors, _BATCH, untrained._replace(network={}))
    fitting = Fitting(objective, untrained.network, held_out, effort, run.next_key())
    while not fitting.converged:
        fitting.update(increments(paths.rows(fitting.share), BLOCK)[0])
    network, loss, _ = fitting.result()
    return untrained._replace(network=network), loss


def match_means(
    frozen: Predictor, paths: Coupling, effort: Effort, run: Run, network: Params | None
) -> tuple[Predictor, float]:
    """Mean matching, with each increment replaced by its exact mean given the path's two ends.

    Between its ends every IPF iterate moves as the noising process does. So this is Algorithm 1's
    regression on that process's bridge. The minimiser is the same, and the target far less noisy.
    """
    return ddps.train(Bridge(frozen.path.horizon), paths, effort, run, network)


@compiled
def _walk(
    frozen: Predictor, starts: Array, context: Array, times: Array, noise: Array
) -> tuple[Array, Array]:
    drift = frozen.drift(context)

    def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        elapsed, span, noise = inputs
        to_go, signed = times[-1] - elapsed, jnp.stack([noise, -noise])
        following = x + span * drift(to_go, x) + jnp.sqrt(span) * signed
        return following[0], (following, -drift(to_go, following) - signed / jnp.sqrt(span))

    return jax.lax.scan(step, starts, (times[:-1], jnp.diff(times), noise))[1]


def _mean_matching_errors(
    network: Params, untrained: Predictor, rows: Increments, _: None
) -> Array:
    reversal = untrained._replace(network=network)
    drift = jax.vmap(lambda context, s, x: reversal.drift(context)(s, x))
    found = drift(rows.context, rows.elapsed, rows.x)
    return rows.span * jnp.mean((found - rows.target) ** 2, axis=(1, 2))


def _simulations(
    joint: Coupling, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """x and the context: ``_HELD_PATHS`` held-out rows, and then ``count`` to train on."""
    held_out = joint.held_out.take(np.arange(_HELD_PATHS) % len(joint.origins))
    training = joint.rows(1.0).take(shuffled(rng, joint.distinct, count))
    return np.vstack([held_out.near, training.near]), np.vstack(
        [held_out.context, training.context]
    )


def _paths(
    process: Predictor,
    starts: np.ndarray,
    context: np.ndarray,
    joint: Coupling,
    distinct: int,
    rng: np.random.Generator,
) -> Coupling:
    """The process's paths, as its reversal sees them: their starts are its near end."""
    far = ddps.simulate(process, starts, context, _COUPLING_STEPS, "heun", rng)
    # A short horizon starts some paths outside all that training saw, and those can run away.
    x = np.vstack([joint.held_out.near, joint.rows(1.0).near])
    limit = 2 * np.abs(x).max(axis=0).clip(min=_WIDEST_NOISE)
    ends = Ends(starts, far.clip(-limit, limit), context)
    training, held_out = ends.take(slice(_HELD_PATHS, None)), ends.take(slice(_HELD_PATHS))
    origins = np.resize(joint.origins, _HELD_PATHS)
    return Coupling(lambda _: training, distinct, held_out, origins, joint.located)


def _gap(paths: Coupling) -> float:
    """The mean of KL(N(m, v) | N(0, 1)) over the far end's coordinates: 0 at the bridge."""
    far = paths.rows(0.0).far
    assert far is not None
    mean, variance = far.mean(axis=0), far.var(axis=0)
    return float(np.mean(mean**2 + variance - 1 - np.log(variance)) / 2)
