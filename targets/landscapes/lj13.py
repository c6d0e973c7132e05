"""Thirteen Lennard-Jones particles in a harmonic trap (Köhler, Klein and Noé 2020)."""

from pathlib import Path
from typing import Any

import numpy as np

from dsbbench.core.features import Features
from dsbbench.core.problem import Particles
from dsbbench.core.reference import load_reference
from dsbbench.models.target_kinds import DensityTarget

from ..computed import ComputedTarget
from ..references import stored_path

_COUNT = 13
_DIM = 3 * (_COUNT - 1)
_BASIS = Particles(_COUNT, 3, centred=True).basis
_FIRST, _SECOND = np.triu_indices(_COUNT, 1)
_BONDS = _BASIS[:, _FIRST] - _BASIS[:, _SECOND]


def lj13() -> DensityTarget:
    """A drop of thirteen particles in space, which attract from afar and repel steeply up close.

    Nearly every draw of a normal law has two particles inside each other's walls, where the energy
    is in the thousands. Each pair adds 2 (r⁻¹² − 2 r⁻⁶), as in the papers' code; their printed
    formula has half of that. The parameters are orthonormal (Helmert) coordinates of the centred
    positions. Methods start from N(0, I), which is the trap alone.
    """

    def recipe(observation: int | None, path: Path, effort: float) -> None:
        from ..references.unimodal import Pace, write_unimodal

        fit, pace = (np.zeros(_DIM), 0.5 * np.eye(_DIM)), Pace(leaps=32, bend=4)
        write_unimodal(
            target, path, effort, fit=fit, draws=3000, thinning=64, precision=0.025, pace=pace
        )

    axes = {
        "distance from particle 1 to 2": lambda rows: pair_distances(rows)[:, 0],
        "energy": _energy,
    }
    features = Features(axes, {"energy_ks": _energy, "pair_distance_ks": pair_distances})
    target = ComputedTarget(
        "lj13",
        _DIM,
        lambda x: -_energy(x),
        particles=(_COUNT, 3),
        parameters=[f"{axis}{i}" for i in range(1, _COUNT) for axis in "xyz"],
        family="physics",
        answer=lambda: load_reference(stored_path("lj13"), features=features),
    )
    target.recipe = recipe
    return target


def pair_distances(rows: np.ndarray) -> np.ndarray:
    """The 78 distances, in the order 1–2, 1–3, and so on."""
    return np.sqrt(_squared_distances(rows))


def _squared_distances(x: Any) -> Any:
    return sum((x[..., axis::3] @ _BONDS) ** 2 for axis in range(3))


def _energy(x: Any) -> Any:
    # The small term keeps the energy of coincident particles a number.
    sixth = (1 / (_squared_distances(x) + 1e-30)) ** 3
    return 2 * (sixth * (sixth - 2)).sum(axis=-1) + (x**2).sum(axis=-1) / 2
