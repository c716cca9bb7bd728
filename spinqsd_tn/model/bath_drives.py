"""Couplings and bath fields that depend on time. Each becomes a channel with a coefficient."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.checks import per_spin
from spinqsd_tn.model.drives import Drive, coefficient, is_drive, terms_of
from spinqsd_tn.model.joined import with_channels
from spinqsd_tn.model.tracking import detached, tracked

if TYPE_CHECKING:
    from spinqsd_tn.model.model import Model

MODULATED = "couplings or bath fields that depend on time"  # a term of a problem
_HINT = " For σ₊J⁻ + h.c., pass σx and σy."


class BathDrive(NamedTuple):
    """The term f(t) operator ⊗ Σ vectors_λ·J_λ, with a real f."""

    operator: np.ndarray  # (d, d). It is 1 for a field on the bath
    vectors: np.ndarray  # (N, 3)
    coefficient: Callable[[float], complex]
    name: str  # for errors

    def padded(self, before: int, after: int) -> BathDrive:
        """In a bath with so many further spins."""
        parts = np.zeros((before, 3)), self.vectors, np.zeros((after, 3))
        return self._replace(vectors=np.concatenate(parts))


def checked_couplings(L: Any, d: int, bath: SpinBath) -> tuple[np.ndarray, list[BathDrive]]:
    """The constant parts (M, d, d) of the entries of `L`, and their drives."""
    listed, count = checks.is_operator_list(L), bath.coupling.shape[1]
    if not listed or len(L) != count:
        raise ValueError(
            f"L must list {count} operators, one for each row of the bath's coupling, with 0 for "
            f"an absent one (as in [sigmaz(), 0, 0]); found {len(L) if listed else 'no list'}."
        )
    operators, drives = [np.zeros((d, d), complex)] * count, []
    for a, entry in enumerate(L):
        for term, name in terms_of(entry, f"L[{a}]"):
            if is_drive(term):
                operator = tracked(checks.hermitian, term[0], f"{name}[0]", d, _HINT)
                f = coefficient(term[1], f"{name}[1]")
                drives.append(BathDrive(operator, bath.coupling[:, a], f, f"{name}[1]"))
            elif not (np.isscalar(term) and term == 0):
                operators[a] = operators[a] + tracked(checks.hermitian, term, name, d, _HINT)
    bilinear = bath.quadrupole, bath.pairs.tensors if bath.pairs else None
    if drives and any(x is not None and x.shape[1] > 1 for x in bilinear):
        raise ValueError(
            "L cannot depend on time where the system mediates terms of the bath. Give "
            "CentralSpin mediated=False."
        )
    return np.stack(operators), drives


def checked_bath_drives(entries: Any, d: int, bath: SpinBath) -> list[BathDrive]:
    if not isinstance(entries, list | tuple | None):
        raise TypeError(f"bath_drives must list pairs [fields, f], not {entries!r:.80}.")
    drives = []
    for i, entry in enumerate(entries or ()):
        name = f"bath_drives[{i}]"
        if not (isinstance(entry, list | tuple) and len(entry) == 2):
            raise TypeError(
                f"{name} must be a pair [fields, f], not {entry!r:.80}. Put one pair in a list."
            )
        fields = tracked(per_spin, entry[0], f"{name}[0]", len(bath), (3,))
        if fields[bath._modes].any():
            raise ValueError(
                f"{name}[0] has a field on a bosonic mode. To push the modes, add a drive of the "
                "identity to their L."
            )
        f = coefficient(entry[1], f"{name}[1]")
        drives.append(BathDrive(np.eye(d, dtype=complex), fields, f, f"{name}[1]"))
    return drives


def as_channels(model: Model) -> tuple[Model, list[Drive]]:
    """The model with a last channel for each of its `bath_drives`, and their stand-ins."""
    bath, first, drives = model.bath, len(model.L), model.bath_drives
    if not drives:
        return model, []
    continua, stand_ins = list(bath._continua), []
    for a, (operator, vectors, f, name) in enumerate(drives, first):
        values, vectors = np.linalg.eigvalsh(detached(operator)), detached(vectors)
        rate = abs(values).max() * np.linalg.norm(vectors, axis=1).max(initial=0)
        rate += np.ptp(values) * np.sqrt(bath.spread @ (vectors**2).sum(1))
        stand_ins.append(Drive(rate * np.eye(model.dimension, dtype=complex), f, name))
        for k, part in enumerate(continua):
            if vectors[part.spins, :2].any():
                continua[k] = part._replace(channels=[*part.channels, a])
    bath = with_channels(bath, np.stack([x.vectors for x in drives], 1))
    return model.changed(
        L=np.concatenate([model.L, np.stack([x.operator for x in drives])]),
        bath=bath.changed(_continua=tuple(continua)),
        bath_drives=(),
        _modulated=range(first, first + len(drives)),
    ), stand_ins
