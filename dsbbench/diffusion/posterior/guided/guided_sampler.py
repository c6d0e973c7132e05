"""The split ∇log p_t(x | y) = ∇log μ_t(x) + ∇log g_t(y | x), from section 3 of Heng et al."""

import math
from dataclasses import asdict, replace
from typing import Annotated, Literal

import numpy as np
from jax import Array

from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Method, Result, Run
from dsbbench.core.options import Option
from dsbbench.core.problem import DensityProblem
from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior import ddps
from dsbbench.diffusion.posterior.conditioning.conditioner import View
from dsbbench.diffusion.posterior.guided import settings, weighted_pool
from dsbbench.diffusion.posterior.guided.guidance import Plan, guide
from dsbbench.diffusion.posterior.guided.settings import Settings
from dsbbench.diffusion.posterior.guided.weighted_pool import Pool
from dsbbench.diffusion.posterior.interpolants import Noising
from dsbbench.diffusion.posterior.least_squares import tamed, whitener
from dsbbench.diffusion.posterior.methods import Horizon, Scheme
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.probability_flow import ProbabilityFlow
from dsbbench.diffusion.posterior.rows import Coupling, Ends
from dsbbench.diffusion.posterior.sampler import State, Updates
from dsbbench.diffusion.posterior.settings import HORIZON, timed_updates
from dsbbench.diffusion.posterior.truncation import draw_law
from dsbbench.diffusion.posterior.validation import HELD_OUT
from dsbbench.variational import precondition

_LEAST_ESS, _LOW_ESS = 5, 500


class Guided(Method):
    """A learned prior score plus a likelihood term, by regression or by guidance.

    The prior's score is learned from free draws. Regression learns the other term once, by score
    matching on draws that are weighted by the likelihood. Point and Monte Carlo guidance call the
    likelihood at every step of every draw instead, and are biased.
    """

    family = "diffusion"
    needs = ("prior", "gradient")

    likelihood: Annotated[
        Literal["regression", "point", "monte-carlo"], Option("How to get the likelihood term.")
    ] = "regression"
    horizon: Horizon = HORIZON
    steps: Annotated[
        int | None,
        Option(
            "Steps for one draw; auto suits the budget.", at_least=1, at_most=settings.MOST_STEPS
        ),
    ] = None
    precondition: Annotated[
        Literal["none", "diagonal", "full"],
        Option("Whiten x; regression then also weighs draws of a variational fit."),
    ] = "full"
    integrator: Scheme = "heun"
    updates: Updates = None

    @property
    def has_flow(self) -> bool:
        return self.likelihood == "regression"

    def minimum_budget(self, problem: DensityProblem, samples: int) -> int:
        if self.likelihood == "regression":
            return 10 * weighted_pool.BATCH
        plan = Plan(self.steps or settings.FEWEST_STEPS, None, self.integrator)
        return samples * plan.steps * plan.calls_a_step

    def scaled(self, work: int) -> tuple[Method, int]:
        updates = timed_updates(work, settings.EVALUATIONS_AN_UPDATE)
        return replace(self, updates=updates), work

    def settings_for(self, independent_rows: float, calls_a_draw: int) -> Settings:
        effort = settings.effort(self.updates, independent_rows)
        prior = settings.prior_effort(effort)
        if self.likelihood == "regression":
            return Settings(self.horizon, prior, effort, self.steps or settings.STEPS, None)
        plan = self._plan(calls_a_draw)
        return Settings(self.horizon, prior, None, plan.steps, plan.points)

    def fit(self, problem: DensityProblem, run: Run) -> State:
        path = Noising(as_float(self.horizon))
        draws = np.asarray(
            draw_law(problem.initial, run.next_key(), settings.PRIOR_DRAWS + HELD_OUT)
        )
        origins = np.arange(len(draws))
        prior = (
            Pool(draws[HELD_OUT:], origins[HELD_OUT:]),
            Pool(draws[:HELD_OUT], origins[:HELD_OUT]),
        )
        posterior = self._weigh(problem, run) if self.likelihood == "regression" else None
        view = self._view_of((posterior or prior)[0].rows)
        calls = run.remaining // run.samples
        chosen = self.settings_for(posterior[0].ess if posterior else math.inf, calls)
        run.record(settings=asdict(chosen))
        score, loss = ddps.train(path, _coupling(*prior, view), chosen.prior_training, run)
        run.record(prior_loss=loss)
        if posterior and (effort := chosen.likelihood_training):
            score, loss = ddps.train(path, _coupling(*posterior, view), effort, run, base=score)
            run.record(likelihood_loss=loss, weighted_ess=posterior[0].ess)
        return {"view": view._asdict(), "score": score.to_state(), "calls_a_draw": calls}

    def sample(self, problem: DensityProblem, run: Run, state: State) -> Result:
        score, view = Predictor.from_state(state["score"]), View(**state["view"])
        if self.likelihood != "regression":
            return Result(guide(problem, score, view, self._plan(state["calls_a_draw"]), run))
        context, steps = view.contexts(run.samples), self.steps or settings.STEPS
        ends = ddps.draw(score, context, steps, self.integrator, run.next_key())
        return Result(view.from_working(ends))

    def log_density(
        self, problem: DensityProblem, state: State, points: np.ndarray, key: Array
    ) -> np.ndarray:
        """The log density of the probability flow's draws, for the regression's score."""
        score, view = Predictor.from_state(state["score"]), View(**state["view"])
        ode = ProbabilityFlow(
            score, None, score.grid(self.steps or settings.STEPS), self.integrator
        )
        values = ode.log_density(view.to_working(points), view.contexts(len(points)), key)
        return values + view.log_jacobian

    def _plan(self, calls: int) -> Plan:
        return settings.guidance_plan(
            calls, self.steps, self.integrator, self.likelihood == "point"
        )

    def _weigh(self, problem: DensityProblem, run: Run) -> tuple[Pool, Pool]:
        evaluations, fit = settings.fit_evaluations(run.budget), None
        if self.precondition == "full":
            fit = precondition.fit_mixture(problem, run, evaluations).mixture
        elif self.precondition == "diagonal":
            gaussian = precondition.fit_gaussian(problem, run, "diagonal", evaluations)
            fit = precondition.Mixture.of([gaussian])
        pool, held_pool = weighted_pool.gather(problem, fit, run)
        worth = f"the weighted draws are worth only {pool.ess:.0f} independent ones"
        if pool.ess < _LEAST_ESS or held_pool.ess == 0:
            if fit is None or pool.ess == 0:
                raise MethodFailure(f"{worth}, too few to learn the likelihood term from")
            run.note(f"{worth}, so these draws follow the variational fit, uncorrected")
            return weighted_pool.of_fit(fit, run)
        if pool.ess < _LOW_ESS:
            run.note(f"{worth}, so the likelihood term is rough")
        return pool, held_pool

    def _view_of(self, rows: np.ndarray) -> View:
        dim, rows = rows.shape[1], tamed(np.asarray(rows, float))
        if self.precondition == "none":
            return View(np.zeros(dim), np.eye(dim), np.zeros(1))
        # A covariance from few distinct rows would be singular.
        full = self.precondition == "full" and len(np.unique(rows[:, 0])) > 10 * dim
        return View(rows.mean(axis=0), whitener(rows, full), np.zeros(1))


def _coupling(pool: Pool, held_pool: Pool, view: View) -> Coupling:
    training, held_out = (
        Ends(as_float(view.to_working(each.rows)), None, as_float(np.zeros((len(each.rows), 1))))
        for each in (pool, held_pool)
    )
    origins = np.unique(held_pool.origins, return_inverse=True)[1]
    return Coupling(lambda _: training, len(training.near), held_out, origins)
