"""A denoising diffusion that is learned from particles, and corrected by its paths' weights."""

from dataclasses import astuple
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dsbbench.core.compilation import compiled, unfused
from dsbbench.core.options import Option
from dsbbench.core.problem import Particles
from dsbbench.core.randomness import fast_key, normal
from dsbbench.diffusion.density.buffered import defaults
from dsbbench.diffusion.density.buffered.buffered_sampler import BufferedSampler, Law
from dsbbench.diffusion.density.buffered.frames import Framed
from dsbbench.diffusion.density.buffered.framing import split
from dsbbench.diffusion.density.buffered.marginals import Marginals, is_shaped
from dsbbench.diffusion.density.buffered.pair_network import init_pair_network, pair_network
from dsbbench.diffusion.density.buffered.score_network import init_score_network, score_network
from dsbbench.diffusion.networks import Params, as_float
from dsbbench.diffusion.sde import log_normal
from dsbbench.diffusion.training import Schedule, train

# A batch has this many steps, and this many rows at each.
_STEPS, _ROWS = 8, 16
_MOST_LOG_CHANGE = 3.0


class DDGSBuffer(BufferedSampler):
    """A diffusion learned from SMC's particles and their gradients; estimates log Z.

    The noising chain F and the denoising chain B are those of DDGS (Heng et al., Algorithm 3). But
    B is fitted by KL(γF ‖ B) on stored particles, as He et al. (2025) suggest, so training calls no
    target and cannot drop a mode that the buffer holds. A path costs one evaluation, and its weight
    is γ(z₀) ∏ F(z_k | z_{k−1}) / (N(z_K) ∏ B(z_{k−1} | z_k)).
    """

    family = "hybrid"
    is_equivariant = True

    steps: Annotated[
        int | None,
        Option("Steps of a path; auto takes more for thin targets.", at_least=2, at_most=10_000),
    ] = None

    def untrained(self, rows: Framed, components: int, system: Particles | None, key: Array) -> Law:
        local = rows.local_variances()
        if system is None:
            network = init_score_network(key, len(local), components, self.width)
        else:
            network = init_pair_network(key, -(-self.width // 2))
            local = np.full_like(local, local.mean())
        span = defaults.noise_span(local)
        return {
            "network": network,
            "dense": np.bool_("own" not in network),
            "system": system and astuple(system),
            "local": as_float(local),
            "smooth": rows.is_smooth(),
            "span": as_float(span),
            "steps": np.asarray(self.steps or defaults.steps(span), np.int32),
        }

    def trained(self, law: Law, rows: Framed, key: Array, schedule: Schedule) -> Law:
        """A network can learn a few chains by heart, and the dense one soonest.

        So held-out chains choose among no training, training without it, and training with it.
        """
        shaped = not law["system"] and is_shaped(rows)
        laws = [law := law | {"marginals": tuple(Marginals.of(rows.z, shaped))}]
        seen, held = split(rows)
        for dense in [True] if law["dense"] else [False, True]:
            new = law | {"dense": np.bool_(dense)}
            laws.append(
                new | {"network": train(_loss, law["network"], (new, seen), key, schedule)[0]}
            )
        return max(
            laws, key=lambda law: np.nan_to_num(self.likelihood(law, held, key).mean(), nan=-np.inf)
        )

    def propose(self, law: Law, component: np.ndarray, key: Array) -> tuple[Array, Array]:
        return _denoise(law, component, key)

    def recall(self, law: Law, component: np.ndarray, z: np.ndarray, key: Array) -> Array:
        return _noise(law, component, z, key)


class Step(NamedTuple):
    """F(z_k | z_{k−1}) is N(decay z_{k−1}, variance), and z_k is α z₀ + σ ε.

    Attributes:
        local: α² s² + σ², where s² is a coordinate's local variance.
        marginals: the coordinates' own laws, at this level of noise.
    """

    clock: Array
    decay: Array
    variance: Array
    alpha: Array
    sigma: Array
    local: Array
    marginals: Marginals


def _step(law: Law, k: Array) -> Step:
    """The steps numbered ``k``, from 1, on a leading axis. They are even in log σ²/α²."""
    low, high = law["span"]
    clock = (k - 1) / (law["steps"] - 1)
    ratio = jnp.exp(low + (high - low) * clock)[:, None, None]
    before = ratio * jnp.exp((low - high) / (law["steps"] - 1)) * (k > 1)[:, None, None]
    kept = 1 / (1 + ratio)
    alpha, sigma = jnp.sqrt(kept), jnp.sqrt(ratio * kept)
    decay, variance = jnp.sqrt((1 + before) * kept), (ratio - before) * kept
    marginals = Marginals(*law["marginals"]).noised(alpha, sigma)
    return Step(clock, decay, variance, alpha, sigma, (law["local"] + ratio) * kept, marginals)


def _kernel(law: Law, step: Step, z: Array, component: Array) -> tuple[Array, Array]:
    """The score at z_k, and the log of B's variance over F's.

    By Tweedie's formulae, z_{k−1} has mean (z_k + variance × score) / decay, and each coordinate
    has the variance of F times (1 + variance × the score's derivative) / decay².
    """
    _, own_score, own_derivative = step.marginals.derivatives(z)
    if system := law["system"]:
        shift, curve = pair_network(law["network"], Particles(*system), z, step.clock)
    else:
        shift, curve = score_network(law["network"], z, component, step.clock, law["dense"])
    change = curve * step.variance / step.local
    change /= jnp.sqrt(1 + (change / _MOST_LOG_CHANGE) ** 2)
    spread = jnp.maximum(1 + step.variance * own_derivative, 1e-3) / step.decay**2
    return own_score + shift / jnp.sqrt(step.local), jnp.log(spread) + change


def _noised_rows(law: Law, rows: Framed, key: Array) -> tuple[Any, ...]:
    """A few steps, spread over the path, with rows and their noise ε for each."""
    pick_key, noise_key = jax.random.split(key)
    chance = jax.random.uniform(pick_key, (_STEPS * (1 + _ROWS),)).reshape(_STEPS, -1)
    share = (jnp.arange(_STEPS) + chance[:, 0]) / _STEPS
    step = _step(law, jnp.minimum(1 + jnp.floor(share * law["steps"]), law["steps"]))
    rows = rows.take((chance[:, 1:] * len(rows.z)).astype(int))
    return step, rows, normal(noise_key, rows.z.shape)


def _loss(network: Params, data: tuple[Law, Framed], key: Array) -> Array:
    """Its gradient is that of KL(γF ‖ B), each term rescaled by a positive factor.

    Two labels have the score as their mean given z_k. The denoising one, −ε/σ, is noisy where σ is
    small, and the target's own, g/α, where it is large (De Bortoli et al. 2024). Their mixture here
    has no noise for a normal law.
    """
    step, rows, noise = unfused(lambda key: _noised_rows(*data, key), key)
    z = step.alpha * rows.z + step.sigma * noise
    denoising = -noise / step.sigma
    blur = jnp.where(data[0]["smooth"], step.sigma**2 / step.local, 1)
    label = blur * denoising + (1 - blur) * rows.slope / step.alpha
    score, log_spread = _kernel(data[0] | {"network": network}, step, z, rows.component)
    fixed = jax.lax.stop_gradient(score)
    # Its mean given z_k is the score's derivative, plus the square of the score's error.
    derivative = (label - fixed) * (denoising - fixed) - blur / step.sigma**2
    spread = (1 + step.variance * derivative) / step.decay**2
    misfit = step.variance / step.decay**2 * (score - label) ** 2
    return jnp.sum(misfit + jnp.exp(log_spread) - spread * log_spread - 1) / _ROWS


def _backward(law: Law, step: Step, z: Array, component: Array) -> tuple[Array, Array]:
    """B's mean, and the log of its sd over F's."""
    score, log_spread = _kernel(law, step, z, component[None])
    return (z + step.variance * score) / step.decay, log_spread / 2


@compiled
def _denoise(law: Law, component: Array, key: Array) -> tuple[Array, Array]:
    """z₀ of a path of B, and log N(z_K) ∏ B / ∏ F."""
    key, shape = fast_key(key), (1, len(component), len(law["local"]))

    def back(done: Array, now: Any) -> Any:
        z, total = now
        step, noise = _step_and_noise(law, law["steps"] - done, key, shape)
        mean, log_sd = _backward(law, step, z, component)
        sd = jnp.sqrt(step.variance)
        earlier = mean + sd * jnp.exp(log_sd) * noise
        return earlier, total + (((z - step.decay * earlier) / sd) ** 2 - noise**2) / 2 - log_sd

    last = normal(jax.random.fold_in(key, 0), shape)
    z, total = jax.lax.fori_loop(0, law["steps"], back, (last, jnp.zeros(shape)))
    return z[0], log_normal(last[0]) + total[0].sum(axis=1)


@compiled
def _noise(law: Law, component: Array, z: Array, key: Array) -> Array:
    """The same ratio, along a path of F from each row."""

    def forth(k: Array, now: Any) -> Any:
        z, total = now
        step, noise = _step_and_noise(law, k, fast_key(key), z.shape)
        sd = jnp.sqrt(step.variance)
        later = step.decay * z + sd * noise
        mean, log_sd = _backward(law, step, later, component)
        return later, total + (noise**2 - ((z - mean) / sd * jnp.exp(-log_sd)) ** 2) / 2 - log_sd

    z, total = jax.lax.fori_loop(1, law["steps"] + 1, forth, (z[None], jnp.zeros_like(z[None])))
    return log_normal(z[0]) + total[0].sum(axis=1)


def _step_and_noise(law: Law, k: Array, key: Array, shape: Any) -> tuple[Step, Array]:
    return unfused(
        lambda key: (_step(law, k[None]), normal(key, shape)), jax.random.fold_in(key, k)
    )
