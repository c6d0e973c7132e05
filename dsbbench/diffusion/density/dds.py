"""DDS and PIS as Vargas, Grathwohl and Doucet (2023) ran them, for ``dsbbench reproduce dds``.

The steps are those of ``ddgs``. The time grid, the network and the optimiser are the authors', as
their repository franciscovargas/denoising_diffusion_samplers gives them.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.stats import truncnorm

from dsbbench.core.compilation import compiled
from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, normal, numpy_rng, step_key
from dsbbench.diffusion import sde
from dsbbench.diffusion.density import correction, ddgs
from dsbbench.diffusion.density.model import Kernel, Step
from dsbbench.diffusion.networks import Params, as_float

_TIME_PER_STEP = 0.05
_COSINE_SHIFT = 0.008
_WIDTH = 64
_FREQUENCIES = np.linspace(0.1, 100, _WIDTH)
_LARGEST_SCORE = 100.0
_DECAY_PERIOD = 50


class Reference(NamedTuple):
    """The process without control. ``chain.clock`` is the time since its start.

    Attributes:
        scale: the sd of its end, by which the chain's z becomes the target's x.
    """

    chain: sde.Chain
    scale: Any
    sigma: Any


class DDS(Method):
    """The denoising diffusion sampler with its authors' network, schedule and optimiser.

    Vargas et al. (2023). It is here to reproduce that paper, and it tunes nothing: for other work,
    use ``ddgs`` or ``pis``. All of the budget that the draws leave goes on updates.
    """

    family = "diffusion"
    needs = ("gradient",)

    reference: Annotated[
        Literal["ou", "brownian"], Option("The process without control; brownian makes it PIS.")
    ] = "ou"
    steps: Annotated[
        int, Option("The paper's K, and a path's cost. T is K / 20.", at_least=2, at_most=10_000)
    ] = 64
    sigma: Annotated[float, Option("The scale of the noise.", above=0, at_most=1e6)] = 1.0
    alpha: Annotated[
        float, Option("For ou: a step of length δ renews α²δ of the variance.", above=0, at_most=10)
    ] = 1.0
    learning_rate: Annotated[float, Option("Adam's first step.", above=0)] = 1e-4
    decay: Annotated[
        float, Option("What is left of the rate after every 50 updates.", above=0, at_most=1)
    ] = 1.0
    batch: Annotated[int, Option("Paths per update.", at_least=1, at_most=65_536)] = 300
    estimates: Annotated[
        int, Option("Report the mean of this many values of log Z.", at_least=1, at_most=10_000)
    ] = 1

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return self.steps * (self.estimates * samples + 1)

    def fit(self, problem: DensityProblem, run: Run) -> Params:
        paths = run.remaining // self.steps - self.estimates * run.samples
        batch = min(self.batch, paths)
        updates = paths // batch
        run.record(settings={"batch": batch, "updates": updates})
        run.charge(updates * batch * self.steps)
        network = untrained(numpy_rng(run.next_key()), problem.dim)
        schedule = np.int32(updates), as_float(self.learning_rate), as_float(self.decay)
        return train(network, problem, self.process(), run.next_key(), batch, *schedule)

    def sample(self, problem: DensityProblem, run: Run, state: Params) -> Result:
        def estimate() -> Result:
            run.charge(run.samples * self.steps)
            paths = draw(state, problem, self.process(), run.next_key(), run.samples)
            return correction.summarise([jax.device_get(paths)], run.samples, run, None)

        with run.drawing():
            first = estimate()
        if self.estimates == 1:
            return first
        values = np.array([first.log_z, *(estimate().log_z for _ in range(self.estimates - 1))])
        run.record(log_z_sd=values.std())
        return replace(first, log_z=float(values.mean()), log_z_se=None)

    def process(self) -> Reference:
        """K − 1 steps. The authors' K are the times of PIS, and the last step of DDS is empty."""
        horizon, places = _TIME_PER_STEP * self.steps, np.linspace(0, 1, self.steps)[:-1]
        if self.reference == "brownian":
            chain = sde.Chain.brownian(len(places))._replace(clock=as_float(horizon * places))
            return Reference(chain, as_float(self.sigma * horizon**0.5), as_float(self.sigma))
        lengths = np.cos(np.pi / 2 * (places + _COSINE_SHIFT) / (1 + _COSINE_SHIFT)) ** 4
        lengths *= horizon / lengths.sum()
        renewed = np.minimum(self.alpha**2 * lengths, 1)
        parts = np.cumsum(lengths) - lengths, np.sqrt(1 - renewed), renewed, 1, 1
        return Reference(sde.Chain(*map(as_float, parts)), *map(as_float, [self.sigma] * 2))


def untrained(rng: np.random.Generator, dim: int) -> Params:
    """The drift f(x, e(t)) + g(t) ∇log γ(x), which starts at zero. Each part is an MLP."""

    def layers(*sizes: int, last: float) -> tuple[Params, ...]:
        made = []
        for index, shape in enumerate(pairwise(sizes), 2):
            gain = (last if index == len(sizes) else 1) / np.sqrt(shape[0])
            weight = gain * truncnorm.rvs(-2, 2, size=shape, random_state=rng)
            made.append({"weight": as_float(weight.T), "bias": as_float(np.zeros(shape[1]))})
        return tuple(made)

    return {
        "phase": as_float(np.zeros(_WIDTH)),
        "e": layers(2 * _WIDTH, _WIDTH, _WIDTH, last=1),
        "f": layers(dim + _WIDTH, _WIDTH, _WIDTH, dim, last=0),
        "g": layers(2 * _WIDTH, _WIDTH, _WIDTH, _WIDTH, dim, last=0),
    }


def simulate(
    network: Params, problem: DensityProblem, process: Reference, key: Array, n: int, exact: bool
) -> tuple[Array, Array]:
    """The ends of n paths, and their log weights. ``exact`` is as in ``ddgs.step``."""
    chain, scale, sigma = process
    angles = chain.clock[:, None] * _FREQUENCIES + network["phase"]
    waves = jnp.hstack([jnp.sin(angles), jnp.cos(angles)])
    # The paths share the time's part of f's first layer, so it becomes that layer's bias.
    first, *later = network["f"]
    of_x, of_time = jnp.split(first["weight"], [problem.dim], axis=1)
    biases = _mlp(network["e"], waves) @ of_time.T + first["bias"]

    @partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.dots_saveable)
    def move(z: Array, score: Array, now: Step, bias: Array, gain: Array) -> tuple[Array, Array]:
        def drift(z: Array) -> Array:
            f = _mlp([{"weight": of_x, "bias": bias}, *later], scale * z)
            return scale / sigma**2 * (f + gain * score)

        return ddgs.step(z, now, Kernel(drift, jnp.zeros(())), exact=exact)

    def once(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
        z, total = carry
        score = jax.vmap(jax.grad(problem.log_density))(jax.lax.stop_gradient(scale * z))
        score = jnp.where(jnp.isnan(score), 0, jnp.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE))
        z, cost = move(z, score, *inputs)
        return (z, total + cost), None

    (start_key, noise_key), shape = jax.random.split(key), (n, problem.dim)
    start = jnp.sqrt(chain.first) * normal(start_key, shape), jnp.zeros(shape)
    steps = Step(chain.decay, chain.variance, normal(noise_key, (len(chain.clock), *shape)))
    (z, cost), _ = jax.lax.scan(once, start, (steps, biases, _mlp(network["g"], waves)))
    x = scale * z
    log_gamma = jax.vmap(problem.log_density)(x)
    return x, log_gamma - sde.log_normal(x, var=scale**2) - cost.sum(axis=1)


@compiled
def train(
    network: Params,
    problem: DensityProblem,
    process: Reference,
    key: Array,
    batch: int,
    updates: Array,
    rate: Array,
    decay: Array,
) -> Params:
    """Plain Adam on the reverse KL, with each entry of the gradient cut to ±1.

    An entry that is NaN, as it may be where γ is zero, counts as 0.
    """
    adam = optax.adam(lambda done: rate * decay ** (done / _DECAY_PERIOD))
    optimiser, key = optax.chain(optax.zero_nans(), optax.clip(1.0), adam), fast_key(key)

    def loss(network: Params, key: Array) -> Array:
        return -simulate(network, problem, process, key, batch, exact=False)[1].mean()

    def update(done: Array, now: tuple[Any, Any]) -> tuple[Any, Any]:
        change, moments = optimiser.update(jax.grad(loss)(now[0], step_key(key, done)), now[1])
        return optax.apply_updates(now[0], change), moments

    return jax.lax.fori_loop(0, updates, update, (network, optimiser.init(network)))[0]


@compiled
def draw(
    network: Params, problem: DensityProblem, process: Reference, key: Array, n: int
) -> tuple[Array, Array]:
    """n draws and their log weights. The mean of those weights is Z, whatever the network."""
    return simulate(network, problem, process, fast_key(key), n, exact=True)


def _mlp(layers: Any, x: Array) -> Array:
    for index, layer in enumerate(layers):
        x = x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2 if index else x  # GELU
        x = x @ layer["weight"].T + layer["bias"]
    return x
