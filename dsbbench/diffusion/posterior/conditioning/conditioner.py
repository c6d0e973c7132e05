"""The whole map from (x, y) to the diffusion's working coordinates and its network's context."""

from typing import Any, NamedTuple

import numpy as np

from dsbbench.diffusion.networks import as_float
from dsbbench.diffusion.posterior.conditioning.box_scale import BoxScale
from dsbbench.diffusion.posterior.conditioning.conditional_gaussian import ConditionalGaussian
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.set_encoder import SetEncoder


class View(NamedTuple):
    """One observation's working coordinates, w = (x − location) · matrix, and its context."""

    location: np.ndarray
    matrix: np.ndarray
    context: np.ndarray

    @property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    def to_working(self, x: np.ndarray) -> np.ndarray:
        return (x - self.location) @ self.matrix

    def from_working(self, w: np.ndarray) -> np.ndarray:
        return self.location + np.linalg.solve(self.matrix.T, w.T).T

    def contexts(self, count: int) -> np.ndarray:
        return np.tile(self.context, (count, 1))


class Frames(NamedTuple):
    """For each of several y: the scaled x = location + w · basis, and the network's context."""

    locations: np.ndarray
    bases: np.ndarray
    context: np.ndarray

    @classmethod
    def of(cls, view: View) -> "Frames":
        return cls(view.location[None], np.linalg.inv(view.matrix)[None], view.context[None])


class Conditioner(NamedTuple):
    """y passes through the encoder if it is a set, then the features, then the preconditioner.

    x passes through the scale, if there is one, and then the preconditioner.
    """

    features: Features
    gaussian: ConditionalGaussian | None
    encoder: SetEncoder | None = None
    scale: BoxScale | None = None

    def __call__(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.scaled(x), self.features(self._encoded(y))
        if self.gaussian is not None:
            rows = self.gaussian.whiten(*rows)
        return as_float(rows[0]), as_float(rows[1])

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return x if self.scale is None else self.scale(x)

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        return scaled if self.scale is None else self.scale.inverse(scaled)

    def scale_log_jacobians(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(len(x)) if self.scale is None else self.scale.log_jacobians(x)

    def view(self, observation: np.ndarray, dim: int) -> View:
        """One observation's map from the scaled x to the working coordinates."""
        features = self.features(self._encoded(observation[None]))[0]
        if self.gaussian is None:
            return View(np.zeros(dim), np.eye(dim), features)
        return View(*self.gaussian.at(features))

    def frames(self, y: np.ndarray, guess: View) -> Frames:
        """The inverse of each y's view, for all of them at once.

        The map is affine in the scaled x, so a step of Newton's method inverts it. A second step,
        taken near the answer and on its scale, removes the rounding of the first.
        """
        affine = self._replace(scale=None)
        locations = np.tile(guess.location, (len(y), 1))
        bases = np.tile(np.linalg.inv(guess.matrix), (len(y), 1, 1))
        for _ in range(2):
            offsets, context = affine(locations, y)
            moved = [affine(locations + step, y)[0] - offsets for step in bases.swapaxes(0, 1)]
            bases = np.linalg.solve(np.stack(moved, axis=1), bases)
            locations -= (offsets[:, None] @ bases)[:, 0]
        return Frames(locations, bases, context)

    def is_far(self, observation: np.ndarray) -> bool:
        return self.features.is_far(self._encoded(observation[None])[0])

    def to_state(self) -> dict[str, Any]:
        return {
            "features": self.features._asdict(),
            "gaussian": None if self.gaussian is None else self.gaussian._asdict(),
            "encoder": None if self.encoder is None else self.encoder.to_state(),
            "scale": None if self.scale is None else self.scale._asdict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Conditioner":
        gaussian = None if state["gaussian"] is None else ConditionalGaussian(**state["gaussian"])
        encoder = SetEncoder.from_state(state["encoder"]) if state.get("encoder") else None
        scale = BoxScale(**state["scale"]) if state.get("scale") else None
        return cls(Features(**state["features"]), gaussian, encoder, scale)

    def _encoded(self, y: np.ndarray) -> np.ndarray:
        return y if self.encoder is None else self.encoder(y)
