"""The eigenstates of a centre's own Hamiltonian, and the two of them that make the qubit."""

from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import detached, is_tracked

_DEGENERATE = 1e-12  # a gap over the largest energy, or an amplitude, that is round-off


class Levels(NamedTuple):
    energies: np.ndarray
    basis: np.ndarray  # the eigenstates, as columns
    qubit: list[int]


def by_projection(H: np.ndarray, axis: np.ndarray, levels: Any) -> Levels:
    """Each eigenstate is in the place of the nearest eigenstate of `axis`, m = S first."""
    from scipy.optimize import linear_sum_assignment

    spin = (len(H) - 1) / 2
    m = checks.reals(((0.5, -0.5) if spin % 1 else (0, -1)) if levels is None else levels, "levels")
    if m.shape != (2,) or m[0] == m[1] or ((spin - m) % 1).any() or abs(m).max() > spin:
        raise ValueError(
            f"levels must be two different values of m for spin {spin:g}, not {levels}."
        )
    energies, basis = np.linalg.eigh(detached(H))
    overlaps = np.linalg.eigh(detached(axis))[1][:, ::-1].conj().T @ basis
    order = linear_sum_assignment(-(abs(overlaps) ** 2))[1]
    first = np.zeros(len(H), int)  # `eigh` keeps the first components real
    followed = _following(H, energies[order], basis[:, order], first)
    return Levels(*followed, (spin - m).astype(int).tolist())


def by_energy(H: np.ndarray, transition: Any) -> Levels:
    """The lowest is first, and the largest component of each eigenstate is positive."""
    places, count = checks.reals(transition, "transition"), len(H)
    if places.shape != (2,) or places[0] == places[1] or not np.isin(places, range(count)).all():
        raise ValueError(
            f"transition must be two different levels, numbered by rising energy from 0 to "
            f"{count - 1}, not {transition!r:.80}."
        )
    (energies, basis), qubit = np.linalg.eigh(detached(H)), places.astype(int).tolist()
    for level in qubit:
        if (abs(energies - energies[level]) <= _DEGENERATE * abs(energies).max()).sum() > 1:
            raise ValueError(
                f"Level {level} of transition is degenerate, so its number names no single state. "
                "Split the levels by a field."
            )
    largest = abs(basis).argmax(0)
    basis = basis * np.exp(-1j * np.angle(basis[largest, range(count)]))
    return Levels(*_following(H, energies, basis, largest), qubit)


def _following(
    H: np.ndarray, energies: np.ndarray, basis: np.ndarray, anchors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same, with their changes to first order in that of H, if it requires a gradient.

    Each eigenstate keeps the phase of its component in `anchors`, unless that vanishes.
    """
    if not is_tracked(H):
        return energies, basis
    gaps = energies - energies[:, None] + np.diag(np.full(len(H), np.inf))
    if abs(gaps).min() <= _DEGENERATE * abs(energies).max():
        raise ValueError(
            "field, zero_field_splitting and strain have no gradient where two levels of the "
            "electron are degenerate, and nor have g and centre_nuclei. Detach them, or split the "
            "levels."
        )
    change = basis.conj().T @ (H - detached(H)) @ basis
    turn, fixed = basis @ (change / gaps), (anchors, np.arange(len(H)))
    inverse = np.divide(1, basis[fixed], 0 * basis[0], where=abs(basis[fixed]) > _DEGENERATE)
    phases = (-1j * turn[fixed] * inverse).real
    return energies + change.diagonal().real, basis + turn - 1j * phases * basis
