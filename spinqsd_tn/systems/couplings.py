"""The nuclei's own terms, and those that the electron mediates, in rad/s."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bilinear import MAX_PAIRS, traceless
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))
_CLOSEST = 1e-11  # metres


def quadrupoles(nuclei: list[Nucleus], wanted: bool | None, needed: bool) -> np.ndarray:
    """The tensors (N, 3, 3). Where they are `needed`, it warns of a spin above ½ with none."""
    if wanted is not None and not checks.flag(wanted, "quadrupole"):
        return np.zeros((len(nuclei), 3, 3))
    absent = dict.fromkeys(x.isotope for x in nuclei if x.j > 0.5 and not x._has_quadrupole)
    if absent and (needed or wanted):
        warnings.warn(
            f"The quadrupole term of {', '.join(absent)} is not in the model. Unless the field "
            "lies along its axis, it can change an echo entirely, as it does for an NV centre's "
            "own 14N. Give the Nucleus its quadrupole, which may be 0.",
            checks.AccuracyWarning,
            stacklevel=3,
        )
    return np.reshape([x.quadrupole("rad/s") for x in nuclei], (-1, 3, 3))


class Mediated(NamedTuple):
    """Σ_b V_ab V_ba/(E_a − E_b) in two levels a, with V_ab = Σ flips[a, b]·I. Eq. (39)."""

    flips: np.ndarray  # (2, K, N, 3)
    weights: np.ndarray  # (2, K): 1/(E_a − E_b), and 0 for b = a

    def products(self, spins: np.ndarray) -> np.ndarray:
        """The tensors (P, 2, 3, 3) between the left and the right factor's spins (P, 2)."""
        left, right = (self.flips[:, :, x].transpose(2, 0, 1, 3) for x in spins.T)
        return np.asarray((self.weights[..., None] * left).mT @ right.conj())

    def on_sites(self, j: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shifts (2,) of the levels, the fields (N, 2, 3) and the tensors Q (N, 2, 3, 3)."""
        own = self.products(np.arange(len(j))[:, None].repeat(2, 1))
        shifts = (j * (j + 1) / 3) @ np.einsum("nlaa->nl", own.real)
        fields = -np.tensordot(own.imag, _LEVI_CIVITA, 2) / 2
        return shifts, fields, traceless(own.real) * (j > 0.5)[:, None, None, None]

    def strong_pairs(self, least: float) -> np.ndarray:
        """Those (P, 2) whose coupling may exceed this."""
        sizes = np.einsum("lk,lknb->ln", abs(self.weights), abs(self.flips) ** 2).max(0) ** 0.5
        order = np.argsort(-sizes, kind="stable")
        partners = np.searchsorted(-sizes[order], -least / 2 / sizes[order].clip(1e-150))
        partners = np.minimum(partners, np.arange(len(sizes)))
        _check_count(int(partners.sum()))
        second = np.arange(partners.sum()) - np.repeat(partners.cumsum() - partners, partners)
        return np.column_stack([np.repeat(order, partners), order[second]])


def pairs_of(
    nuclei: list[Nucleus], dipolar: Any, mediated: Mediated | None
) -> tuple[np.ndarray, np.ndarray]:
    """The spins (P, 2) that couple, and their dipolar tensors (P, 3, 3)."""
    from scipy.spatial import KDTree

    if isinstance(dipolar, bool | np.bool_):
        count = len(nuclei) if dipolar or mediated else 0
        _check_count(count * (count - 1) // 2)
        spins = np.transpose(np.triu_indices(count, 1))
        if not dipolar:
            return spins, np.zeros((len(spins), 3, 3))
    positions, gamma = _positions(nuclei), np.array([x.gamma for x in nuclei])
    if not isinstance(dipolar, bool | np.bool_):
        if (distance := units.scalar(dipolar, units.LENGTH, "nuclear_dipolar")) <= 0:
            raise ValueError(f"nuclear_dipolar must be a positive distance, not {dipolar!r}.")
        tree = KDTree(positions)
        _check_count((int(tree.count_neighbors(tree, distance)) - len(nuclei)) // 2)
        spins = tree.query_pairs(distance, output_type="ndarray")
        if mediated and len(nuclei):
            weakest = units.MU0_HBAR * float(np.median(gamma**2)) / distance**3
            spins = np.concatenate([spins, np.sort(mediated.strong_pairs(weakest), 1)])
        spins = np.transpose(np.divmod(np.unique(spins @ [len(nuclei), 1]), len(nuclei) or 1))
    r = positions[spins[:, 1]] - positions[spins[:, 0]]
    squares = np.einsum("pa,pa->p", r, r)[:, None, None]
    if squares.min(initial=1) < _CLOSEST**2:
        i, k = spins[squares.argmin()]
        raise ValueError(f"nuclei[{i}] and nuclei[{k}] have the same position.")
    size = units.MU0_HBAR * gamma[spins].prod(1)[:, None, None] / squares**1.5
    return spins, size * (np.eye(3) - 3 * r[:, :, None] * r[:, None] / squares)


def _positions(nuclei: list[Nucleus]) -> np.ndarray:
    for k, nucleus in enumerate(nuclei):
        if nucleus._position is None:
            raise ValueError(
                f"nuclear_dipolar needs the position of every nucleus, and nuclei[{k}] "
                f"({nucleus.isotope}) has none. Give it one as position=."
            )
    return np.array([x._position for x in nuclei]).reshape(-1, 3)


def _check_count(count: int) -> None:
    if count > MAX_PAIRS:
        raise ValueError(
            f"The nuclei form {count:,} pairs; the limit is {MAX_PAIRS:,}. "
            "Give nuclear_dipolar a distance, or a shorter one."
        )
