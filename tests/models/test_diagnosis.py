"""A density that trips a method gets its true cause and the remedy."""

import jax.numpy as jnp
import numpy as np
import pytest
from awkward_models import BOX, cut_normal

import dsbbench

Y = np.array([1.0, np.nan, 2.0])
MISSING = dsbbench.DensityTarget(
    "missing",
    2,
    lambda x: -jnp.nansum((Y - x[1]) ** 2) / 2 - jnp.sum(x**2) / 2,
    parameters=["idle", "level"],
)


class Repeats(dsbbench.Method):
    """Answers with one point, or fails."""

    needs = ("gradient",)
    at: float | None = None

    def sample(self, problem, run, state):
        run.charge(1)
        if self.at is None:
            raise dsbbench.MethodFailure("training diverged")
        return np.full((run.samples, problem.dim), self.at)


@pytest.mark.parametrize("method", ["nuts", "mclmc", "smc", "vi-is", "ddgs"])
def test_a_gradient_that_alone_is_nan_is_named_beforehand(method):
    with pytest.raises(dsbbench.InputError, match=r"is NaN in level although .* finite; nansum"):
        dsbbench.sample(MISSING, method)


def test_a_method_that_needs_no_gradient_still_runs():
    draws = dsbbench.sample(MISSING, "nested", 20_000)
    assert not draws.notes
    assert abs(draws.weights @ draws["level"] - 1) < 4 * (3 * draws.info["ess"]) ** -0.5


def test_a_density_that_overflows_far_out_traps_no_chain():
    def log_density(x):
        return jnp.where(jnp.abs(x[0]) < 5, -(x[0] ** 2) / 2, jnp.inf)

    target = dsbbench.DensityTarget("overflows", 1, log_density)
    draws = dsbbench.sample(target, "gibbs", 20_000)
    assert abs(draws.values.std() - 1) < 4 * (2 * draws.info["ess"]) ** -0.5


def test_a_gradient_on_the_host_is_checked_too():
    def log_density(x):
        return -np.nansum((Y - x[0]) ** 2) / 2

    target = dsbbench.from_numpy(log_density, 1, gradient=lambda x: np.sum(Y - x[0])[None])
    with pytest.raises(dsbbench.InputError, match="is NaN in x1 although"):
        dsbbench.sample(target, "nuts")


def test_a_gradient_that_is_nan_in_places_gets_a_warning():
    def log_density(x):
        return jnp.sum(jnp.where(x > 0, jnp.sqrt(x), 0) - x**2)

    draws = dsbbench.sample(dsbbench.DensityTarget("root", 1, log_density), Repeats(at=1.0))
    assert "the gradient in x1 is NaN at some points" in " ".join(draws.notes)


def test_undeclared_bounds_are_named_with_an_answer_or_a_failure():
    hint = "of the initial law's draws; if it has bounds, declare them as the target's `support`"
    inside, outside = (dsbbench.sample(BOX.target, Repeats(at=at)).notes for at in (1.0, 0.0))
    assert hint in " ".join(inside)
    assert "lie where the density is zero" not in " ".join(inside)
    assert "100% of these draws lie where the density is zero" in " ".join(outside)
    with pytest.raises(dsbbench.MethodFailure, match=f"training diverged; .*{hint}"):
        dsbbench.sample(BOX.target, Repeats())


@pytest.mark.parametrize("method", ["nuts", "vi-is"])
def test_a_box_out_of_reach_fails_with_the_remedy(method):
    far = cut_normal("far", [100.0], [99.0], [101.0]).target
    with pytest.raises(dsbbench.MethodFailure, match=r"not finite at any of .*`support`"):
        dsbbench.sample(far, method, 1000)
