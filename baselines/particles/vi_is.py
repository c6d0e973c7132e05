"""Importance sampling from the variational fit that the other methods may start from."""

from typing import Annotated, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from dsbbench.core.batching import BatchedMethod, spans
from dsbbench.core.compilation import compiled
from dsbbench.core.errors import nowhere_finite
from dsbbench.core.method import Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.core.randomness import fast_key, numpy_rng
from dsbbench.tempering.pool import Pool, Truncate, standard_error_of_log_z
from dsbbench.tempering.starts import fit_start
from dsbbench.variational.gaussians import LOG_ROOT_TAU, Mixture
from dsbbench.variational.precondition import Kind, fit_mixture, least_evaluations

_STUDENT_SHARES = {"gaussian": 0.0, "student": 1.0, None: 0.2}
_DEGREES = 3
_LEAST_ESS = 20


class VIIS(BatchedMethod):
    """Importance sampling from a variational fit: what the preconditioner achieves alone.

    The fit takes at most half of the budget and independent draws take the rest, so Z is unbiased.
    A reverse-KL fit is too narrow, so by default a fifth of the draws have Student-t tails.
    """

    family = "importance"
    needs = ("gradient",)

    precondition: Annotated[
        Kind | None, Option("Fit one Gaussian of this kind; auto fits a mixture.")
    ] = None
    tails: Annotated[
        Literal["gaussian", "student"] | None,
        Option("The proposal's tails; student has 3 degrees of freedom, and auto mixes the two."),
    ] = None
    # These weights hold no noise of a path, so flattening them costs more in bias than it saves.
    truncate: Truncate = False

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        return max(200, 2 * least_evaluations(problem.dim, "diagonal"))

    def fit(self, problem: DensityProblem, run: Run) -> Mixture | None:
        if self.precondition is None:
            return fit_mixture(problem, run, run.budget // 2).mixture
        return fit_start(problem, run, self.precondition, run.budget // 2)

    def sample(self, problem: DensityProblem, run: Run, state: Mixture) -> Result:
        rng, share = numpy_rng(run.next_key()), np.asarray(_STUDENT_SHARES[self.tails])
        most = max(8, min(run.remaining // 16, 2**20 // problem.dim))
        block = max(size for size in (8, 128, 4096) if size <= most or size == 8)
        total = run.remaining - run.remaining % block
        pool = Pool(run.samples, rng, self.truncate, least_room=block)
        sum_of_gaps, normal_draws = 0.0, 0
        for span in spans(total // block, self.widest(block, state.size * problem.dim)):
            proposed = _propose(problem, state, share, run.next_key(), span * block)
            points, values, gaps, normal = map(np.asarray, proposed)
            run.charge(len(points))
            pool.add(points, values.astype(float))
            sum_of_gaps += gaps[normal].sum(dtype=float)
            normal_draws += int(normal.sum())
        if not np.isfinite(pool.log_sum):
            raise nowhere_finite(total)
        ess = pool.ess
        run.record(draws=total, ess_of_all_draws=ess, components=state.size)
        if ess < _LEAST_ESS:
            run.note(f"{total:,} draws are worth only {ess:.1f}, so log Z is probably too low")
        log_z = float(pool.log_sum - np.log(total))
        # The fit's own ELBO: under Student's tails the mean log weight is often −∞.
        elbo = sum_of_gaps / normal_draws if normal_draws else None
        return pool.answer(
            run, log_z=log_z, elbo=elbo, log_z_se=standard_error_of_log_z(ess, total)
        )

    def reverse_log_weights(
        self, problem: DensityProblem, state: Mixture, points: np.ndarray, key: Array
    ) -> Array:
        """Against the fit itself, as the ELBO's are, so that the two bounds are of one law."""
        return _against_fit(problem, state, jnp.asarray(points))


@compiled
def _against_fit(problem: DensityProblem, fit: Mixture, points: Array) -> Array:
    return jax.lax.map(lambda x: problem.log_density(x) - fit.log_prob(x), points, batch_size=100)


@compiled
def _propose(
    problem: DensityProblem, fit: Mixture, student_share: Array, key: Array, size: int
) -> tuple[Array, Array, Array, Array]:
    """Draws, their log weights against the proposal and against the fit, and which are normal."""
    part_key, noise_key, tail_key, choice_key = jax.random.split(fast_key(key), 4)
    dim, half = problem.dim, (problem.dim + _DEGREES) / 2
    mean_square = jnp.mean(jax.random.normal(tail_key, (size, _DEGREES)) ** 2, 1, keepdims=True)
    heavy = jax.random.uniform(choice_key, (size, 1)) < student_share
    white = jax.random.normal(noise_key, (size, dim)) * jnp.where(heavy, mean_square**-0.5, 1)
    points = fit.carrier(fit.choose(part_key, size))(white)

    log_gamma = jax.vmap(problem.log_density)(points)
    squares, peaks = fit.squares(points), fit.log_weights - fit.parts.log_det
    normal = jax.nn.logsumexp(peaks - squares / 2, axis=1) - dim * LOG_ROOT_TAU
    student = jax.nn.logsumexp(peaks - half * jnp.log(1 + squares / _DEGREES), axis=1)
    student += gammaln(half) - gammaln(_DEGREES / 2) - dim / 2 * np.log(_DEGREES * np.pi)
    proposal = jnp.logaddexp(jnp.log1p(-student_share) + normal, jnp.log(student_share) + student)
    log_weights = jnp.where(jnp.isfinite(log_gamma - proposal), log_gamma - proposal, -jnp.inf)
    return points, log_weights, log_gamma - normal, ~heavy[:, 0]
