"""A nucleus and its hyperfine tensor."""

import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope

_MU0_HBAR = 1e-7 * 1.054571817e-34  # μ₀ħ/4π in SI


class Nucleus(checks.Frozen):
    """A nucleus that adds S·A·I − γ B·I to the Hamiltonian. The rows of A belong to the electron.

    Args:
        isotope: A name such as `"1H"`, `"13C"` or `"14N"`.
        hyperfine: A with its unit: one number, three principal values, or 3 × 3.
        name: A label.

    Attributes:
        j: The spin.
        gamma: The gyromagnetic ratio γ in rad/(s T), with its sign.

    >>> round(float(Nucleus("1H", "1 mT").hyperfine("MHz")[0, 0]), 3)
    28.025
    """

    isotope: str
    j: float
    gamma: float
    name: str
    _tensor: np.ndarray

    def __init__(self, isotope: str, hyperfine: Any, name: str = "") -> None:
        found, tensor = find_isotope(isotope), units.tensor(hyperfine, "hyperfine")
        self._freeze(
            isotope=found.name, j=found.j, gamma=found.gamma, name=str(name), _tensor=tensor
        )

    @classmethod
    def at(cls, isotope: str, position: Any, name: str = "") -> Self:
        """A nucleus at a position from the electron, both taken as point dipoles.

        >>> round(float(Nucleus.at("13C", "0 0 1 nm").hyperfine("kHz")[2, 2]), 1)
        39.8
        """
        r = units.vector(position, units.LENGTH, "position")
        if not 1e-30 < (distance := math.hypot(*r)) < 1e30:
            raise ValueError(
                "position is " + ("that of the electron." if distance < 1 else "too far.")
            )
        size = _MU0_HBAR * units.ELECTRON_GAMMA * find_isotope(isotope).gamma / distance**3
        return cls(isotope, (size * (3 * np.outer(r, r) / distance**2 - np.eye(3)), "rad/s"), name)

    def hyperfine(self, unit: str) -> np.ndarray:
        """The tensor A in a unit such as `"MHz"` or `"mT"`."""
        return self._tensor / units.COUPLING.units[units.unit_of(unit, units.COUPLING, "hyperfine")]

    def __repr__(self) -> str:
        label = f" {self.name!r}" if self.name else ""
        mean = self.hyperfine("MHz").trace() / 3
        return f"<Nucleus{label}: {self.isotope}, {mean:.4g} MHz isotropic>"


def listed(nuclei: Iterable[Nucleus], name: str) -> list[Nucleus]:
    found = list(nuclei) if isinstance(nuclei, Iterable) else [None]
    if not all(isinstance(nucleus, Nucleus) for nucleus in found):
        raise TypeError(f"{name} must be a list of Nucleus. For a file, use read_nuclei.")
    return found


def arrays(nuclei: list[Nucleus]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tensors (N, 3, 3) in rad/s, the gyromagnetic ratios (N, 1), and the spins (N,)."""
    tensors = np.reshape([nucleus.hyperfine("rad/s") for nucleus in nuclei], (-1, 3, 3))
    gamma = np.array([nucleus.gamma for nucleus in nuclei], float)[:, None]
    return tensors, gamma, np.array([nucleus.j for nucleus in nuclei], float)
