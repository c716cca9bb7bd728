"""A nucleus, with its hyperfine and quadrupole tensors and its position."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bilinear import traceless
from spinqsd_tn.model.tracking import detached, is_tracked, tracked
from spinqsd_tn.systems import foreign, units
from spinqsd_tn.systems.isotopes import Isotope, find_isotope

_ASYMMETRY = 1e-3  # of a quadrupole tensor, relative: more than the rounding of a printed one
_NOT_ORTHOGONAL = 2e-3  # of a rotation: more than its rounding to three digits
_FARTHEST = 1e30  # in m; the cube of a distance and its inverse must not overflow


class Nucleus(checks.Frozen):
    """A nuclear spin I beside an electron S. It adds S·A·I + I·Q·I − γ B·I to the Hamiltonian.

    Args:
        isotope: A name such as `"1H"`, `"13C"` or `"14N"`, or an `Isotope`.
        hyperfine: The tensor A with its unit, such as `"1.2 MHz"`: one number, three principal
            values, or 3 × 3. Its rows belong to the electron.
        name: A label.
        quadrupole: Q with its unit: three principal values, 3 × 3, or the number P of
            P (I_z² − I(I + 1)/3). Its trace shifts all levels alike, and is removed.
        position: The vector from the electron, with its unit. It lets nuclei couple to each other,
            and adds nothing to A. To compute A from a position, use `at`.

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
    _quadrupole: np.ndarray | None = None
    _position: np.ndarray | None = None
    _computed: np.ndarray | None = None  # the part of A that is from a position, for the free g

    def __init__(
        self,
        isotope: str | Isotope,
        hyperfine: Any,
        name: str = "",
        *,
        quadrupole: Any = None,
        position: Any = None,
    ) -> None:
        kind = find_isotope(foreign.isotope(isotope))
        self._fill(kind, units.tensor(foreign.hyperfine(hyperfine), "hyperfine"), str(name))
        if quadrupole is not None:
            self._freeze(_quadrupole=_quadrupole_tensor(quadrupole, kind))
        if position is not None:
            self._freeze(_position=units.vector(position, units.LENGTH, "position"))

    def _fill(self, isotope: Isotope, tensor: np.ndarray, name: str) -> None:
        self._freeze(
            isotope=isotope.name, j=isotope.j, gamma=isotope.gamma, name=name, _tensor=tensor
        )

    @classmethod
    def at(
        cls, isotope: str | Isotope, position: Any, name: str = "", *, quadrupole: Any = None
    ) -> Self:
        """A nucleus at a position from the electron, both taken as point dipoles.

        >>> round(float(Nucleus.at("13C", "0 0 1 nm").hyperfine("kHz")[2, 2]), 1)
        39.8
        """
        r = units.vector(position, units.LENGTH, "position")
        kind = find_isotope(foreign.isotope(isotope))
        tensor = _dipolar_hyperfine(r[None], np.array([kind.gamma]))[0]
        nucleus = cls(kind, (tensor, "rad/s"), name, quadrupole=quadrupole, position=position)
        return nucleus.changed(_computed=tensor)

    def rotated(self, rotation: Any) -> Self:
        """The nucleus of a molecule turned about its electron: R A Rᵀ, R Q Rᵀ and R r.

        Args:
            rotation: R, as a 3 × 3 matrix or a SciPy `Rotation`.

        >>> z_to_x = [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]
        >>> Nucleus("1H", "1 2 3 MHz").rotated(z_to_x).hyperfine("MHz").diagonal()
        array([3., 2., 1.])
        """
        R, names = _rotation_matrix(rotation), ("_tensor", "_quadrupole", "_computed")
        turned = {name: R @ x @ R.T for name in names if (x := getattr(self, name)) is not None}
        position = None if self._position is None else R @ self._position
        return self.changed(**turned, _position=position)

    def hyperfine(self, unit: str) -> np.ndarray:
        """The tensor A in a unit such as `"MHz"` or `"mT"`."""
        return self._tensor / units.size(unit, units.COUPLING, "hyperfine")

    def quadrupole(self, unit: str) -> np.ndarray:
        """The traceless, symmetric tensor Q in a unit such as `"MHz"`, or zeros."""
        size = units.size(unit, units.COUPLING, "quadrupole")
        return np.zeros((3, 3)) if self._quadrupole is None else self._quadrupole / size

    def position(self, unit: str) -> np.ndarray | None:
        """The position from the electron in a unit such as `"nm"`, or None if it has none."""
        size = units.size(unit, units.LENGTH, "position")
        return None if self._position is None else self._position / size

    @property
    def _has_quadrupole(self) -> bool:
        """Whether a spin above ½ was given one, be it zero."""
        return self._quadrupole is not None

    def __repr__(self) -> str:
        label = f" {self.name!r}" if self.name else ""
        mean = self.hyperfine("MHz").trace() / 3
        return f"<Nucleus{label}: {self.isotope}, {mean:.4g} MHz isotropic>"


def _rotation_matrix(rotation: Any) -> np.ndarray:
    matrix = rotation.as_matrix() if hasattr(rotation, "as_matrix") else rotation
    if (R := tracked(checks.reals, matrix, "rotation")).shape != (3, 3):
        raise ValueError(f"rotation must be a 3 × 3 matrix or one Rotation, not shape {R.shape}.")
    values = detached(R).clip(-2, 2)
    if abs(values @ values.T - np.eye(3)).max() > _NOT_ORTHOGONAL or np.linalg.det(values) < 0:
        raise ValueError("rotation must be orthogonal, with determinant +1.")
    for _ in range(3):  # steps of Newton's towards the nearest rotation, which undo the rounding
        R = R @ (3 * np.eye(3) - R.T @ R) / 2
    return np.asanyarray(R)


def _dipolar_hyperfine(r: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The tensors A (N, 3, 3) in rad/s of point dipoles at positions (N, 3) in metres."""
    distance = np.hypot.reduce(r, axis=1)[:, None, None]
    if distance.min(initial=1) <= 1 / _FARTHEST:
        raise ValueError("position is that of the electron.")
    if distance.max(initial=1) >= _FARTHEST:
        raise ValueError("position is too far.")
    if is_tracked(r):
        distance = np.sqrt((r**2).sum(1))[:, None, None]
    size = units.MU0_HBAR * units.ELECTRON_GAMMA * gamma[:, None, None] / distance**3
    return np.asanyarray(size * (3 * r[:, :, None] * r[:, None] / distance**2 - np.eye(3)))


def _quadrupole_tensor(value: Any, isotope: Isotope) -> np.ndarray | None:
    Q = units.tensor(value, "quadrupole", (-1 / 3, -1 / 3, 2 / 3))
    if isotope.j == 0.5:
        if Q.any():
            raise ValueError(f"{isotope.name} has spin ½, so it cannot have a quadrupole term.")
        return None
    if abs(Q - Q.T).max() > _ASYMMETRY * abs(Q).max():
        raise ValueError("quadrupole must be a symmetric tensor.")
    return traceless(Q)


def point_dipoles(isotopes: list[Isotope], r: np.ndarray) -> list[Nucleus]:
    """`Nucleus.at` for positions (N, 3) in metres. It is faster since it parses no input."""
    tensors = _dipolar_hyperfine(r, np.array([isotope.gamma for isotope in isotopes]))
    nuclei = [Nucleus.__new__(Nucleus) for _ in isotopes]
    for nucleus, isotope, tensor, position in zip(nuclei, isotopes, tensors, r, strict=True):
        nucleus._fill(isotope, tensor, "")
        nucleus._freeze(_position=position, _computed=tensor)
    return nuclei


def listed(nuclei: Any, name: str) -> list[Nucleus]:
    """A list from nuclei, RadicalPy's `Molecule` or its nuclei, or PyCCE's `BathArray`."""
    if (whole := _converted(nuclei, name)) is not None:
        return whole
    members = []
    for item in nuclei if isinstance(nuclei, Iterable) else [None]:
        if (some := [item] if isinstance(item, Nucleus) else _converted(item, name)) is None:
            raise TypeError(f"{name} must be a list of Nucleus. For a file, use read_nuclei.")
        members += some
    return members


def _converted(value: Any, name: str) -> list[Nucleus] | None:
    with checks.errors_in(name):
        if (arguments := foreign.nuclei(value)) is None:
            return None
        return [Nucleus(**x) if "hyperfine" in x else Nucleus.at(**x) for x in arguments]


def stacked(rows: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Of any number of arrays of this shape."""
    return np.stack(rows) if is_tracked(rows) else np.reshape(rows, (-1, *shape))


def arrays(
    nuclei: list[Nucleus], g: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tensors (N, 3, 3) in rad/s, the gyromagnetic ratios (N, 1), and the spins (N,).

    With a `g`, over the free electron's, what was computed from positions follows that moment.
    """
    tensors = stacked([nucleus.hyperfine("rad/s") for nucleus in nuclei], (3, 3))
    if g is not None:
        computed = [np.zeros((3, 3)) if x._computed is None else x._computed for x in nuclei]
        tensors = tensors + (g.T - np.eye(3)) @ stacked(computed, (3, 3))
    gamma = np.array([nucleus.gamma for nucleus in nuclei], float)[:, None]
    return tensors, gamma, np.array([nucleus.j for nucleus in nuclei], float)
