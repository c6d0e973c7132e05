"""Four particles with double-well bonds (Köhler, Klein and Noé 2020)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dsbbench.core.features import Features
from dsbbench.core.problem import Law, Particles
from dsbbench.models.target_kinds import DensityTarget

from ..computed import ComputedTarget
from .rings import Proposal, Ring, StoredByRejection, lengths

_BARRIER = 4.0
_BASIS = Particles(4, 2, centred=True).basis
# In each axis, positions taken from one particle have √4 times the volume of centred ones.
_LOG_JACOBIAN = math.log(4)
_FIRST, _SECOND = np.triu_indices(4, 1)
_BONDS = _BASIS[:, _FIRST] - _BASIS[:, _SECOND]


def dw4() -> DensityTarget:
    """Four particles in the plane, every pair of which prefers a distance of 2.5 or 5.5.

    No shape gives all six pairs their wish, so several shapes compete, and each comes in every
    rotation and labelling: the modes are thin rings in six dimensions. The parameters are
    orthonormal (Helmert) coordinates of the centred positions. Methods start from N(0, 9 I).
    """
    axes = {
        "distance from particle 1 to 2": lambda rows: pair_distances(rows)[:, 0],
        "distance from particle 3 to 4": lambda rows: pair_distances(rows)[:, -1],
    }
    features = Features(axes, {"energy_ks": _energy, "pair_distance_ks": pair_distances})
    stored = StoredByRejection("dw4", _proposal, _energy, _shape, features)
    target = ComputedTarget(
        "dw4",
        6,
        lambda x: -_energy(x),
        initial=Law.normal(6, 0.0, 3.0),
        particles=(4, 2),
        parameters=[f"{axis}{i}" for i in (1, 2, 3) for axis in "xy"],
        family="physics",
        answer=lambda: replace(
            stored.read(), method="quadrature and rejection", log_z=_log_z(), log_z_se=0.0
        ),
    )
    target.recipe = lambda observation, path, effort: stored.write(target, path, effort)
    return target


def pair_distances(x: Any) -> Any:
    """The six distances, in the order 1–2, 1–3, 1–4, 2–3, 2–4, 3–4."""
    return lengths(x[..., ::2] @ _BONDS, x[..., 1::2] @ _BONDS)


def _bond_energy(r: Any) -> Any:
    return 0.9 * (r - _BARRIER) ** 4 - 4 * (r - _BARRIER) ** 2


def _energy(x: Any) -> Any:
    return _bond_energy(pair_distances(x)).sum(axis=-1)


def _shape(rows: np.ndarray) -> np.ndarray:
    """By the number of long bonds: up to one, two, three, or more. Two and four hold 92%."""
    return np.sum(pair_distances(rows) > _BARRIER, axis=1).clip(1, 4) - 1


def _log_z(spacing: float = 0.15) -> float:
    """By the trapezoid rule, which converges geometrically here.

    With particle 1 at the origin and 2 on an axis, the bond between the other two is a convolution,
    and Parseval's identity sums it. The periodic box is wide enough that no bond wraps round.
    """
    axis = np.fft.fftfreq(round(24 / spacing)) * round(24 / spacing) * spacing
    plane = axis[:, None] + 1j * axis
    bond = np.exp(-_bond_energy(np.abs(plane)))
    spectrum, total = np.fft.fft2(bond).real, 0.0
    for steps in range(1, round(2 * _BARRIER / spacing)):
        tied_to_both = bond * np.roll(bond, steps, axis=0)
        others = np.mean(np.abs(np.fft.fft2(tied_to_both)) ** 2 * spectrum)
        total += 2 * math.pi * axis[steps] * bond[steps, 0] * others
    return math.log(total * spacing**5) - _LOG_JACOBIAN


def _proposal() -> Proposal:
    bond = Ring(lambda r: -_bond_energy(r), 0.0, 2 * _BARRIER)
    log_bound = 3 * (bond.log_mass + bond.peak) - _LOG_JACOBIAN

    def propose(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, float]:
        a, b, c = (bond.steps(rng, n) for _ in range(3))
        log_chances = bond.log_chance(a - b) + bond.log_chance(a - c) + bond.log_chance(b - c)
        centred = np.column_stack([a, b, c]) @ _BASIS[:, 1:].T
        return centred.view(float), log_chances, log_bound

    return propose
