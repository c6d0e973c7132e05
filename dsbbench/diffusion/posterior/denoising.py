"""The ways to draw from a trained backward process."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dsbbench.core.randomness import numpy_rng
from dsbbench.diffusion.flow import Integrator
from dsbbench.diffusion.posterior import ddps
from dsbbench.diffusion.posterior.critical_damping import damped_ends
from dsbbench.diffusion.posterior.distillation import Student
from dsbbench.diffusion.posterior.predictor import Predictor
from dsbbench.diffusion.posterior.probability_flow import ProbabilityFlow


class Denoising(NamedTuple):
    """A law in working coordinates, whose density is always that of its probability flow.

    Attributes:
        dynamics: ``sde``, ``ode`` or ``critically-damped``.
        student: if there is one, it makes every draw.
    """

    ode: ProbabilityFlow
    dynamics: str
    student: Student | None

    @classmethod
    def from_state(
        cls, state: dict[str, Any], steps: int, integrator: Integrator, dynamics: str
    ) -> "Denoising":
        backward = Predictor.from_state(state["backward"])
        forward = None if state["forward"] is None else Predictor.from_state(state["forward"])
        student = Student.from_state(state["student"]) if "student" in state else None
        ode = ProbabilityFlow(backward, forward, backward.grid(steps), integrator)
        return cls(ode, dynamics, student)

    @property
    def dim(self) -> int:
        return self.ode.backward.dim

    def draw(self, context: np.ndarray, key: Array) -> np.ndarray:
        if self.student is not None:
            return self.student.ends(context, key)
        if self.dynamics == "ode":
            return self.transform(numpy_rng(key).standard_normal((len(context), self.dim)), context)
        diffuse = damped_ends if self.dynamics == "critically-damped" else ddps.draw
        return diffuse(
            self.ode.backward, context, len(self.ode.times) - 1, self.ode.integrator, key
        )

    def transform(self, noise: np.ndarray, context: np.ndarray) -> np.ndarray:
        return self.ode.transform(noise, context)

    def log_density(self, points: np.ndarray, context: np.ndarray, key: Array) -> np.ndarray:
        return self.ode.log_density(points, context, key)
