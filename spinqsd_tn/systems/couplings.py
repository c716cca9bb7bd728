"""The nuclei's quadrupole tensors, their dipolar couplings, and lists of their pairs."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bilinear import MAX_PAIRS
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus, stacked

_CLOSEST = 1e-11  # metres: far less than any bond, so nuclei this close are at one position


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
    return stacked([x.quadrupole("rad/s") for x in nuclei], (3, 3))


def check_positions(nuclei: list[Nucleus], centre_nuclei: list[Nucleus]) -> None:
    """If the user asks for `nuclear_dipolar`, each nucleus needs a position of its own."""
    from scipy.spatial import KDTree

    def name(k: int) -> str:
        return f"nuclei[{k}]" if k < len(nuclei) else f"centre_nuclei[{k - len(nuclei)}]"

    for k, nucleus in enumerate(both := nuclei + centre_nuclei):
        if nucleus._position is None:
            raise ValueError(
                f"nuclear_dipolar needs the position of every nucleus, and {name(k)} "
                f"({nucleus.isotope}) has none. Give it one as position=, or leave "
                "nuclear_dipolar out."
            )
    positions = Dipoles.of(both).positions
    distances, nearest = KDTree(positions).query(positions, 2)
    if distances[:, 1].min(initial=1) < _CLOSEST:
        i, k = np.sort(nearest[distances[:, 1].argmin()])
        raise ValueError(f"{name(i)} and {name(k)} have the same position.")


class Dipoles(NamedTuple):
    """The nuclei as point dipoles.

    A nucleus with no position couples to no other. Two at one position do not couple either: they
    stand for equivalent nuclei at an unknown distance.
    """

    positions: np.ndarray  # (N, 3) in metres
    gamma: np.ndarray  # (N,), and 0 for a nucleus with no position

    @classmethod
    def of(cls, nuclei: list[Nucleus]) -> Self:
        places = [np.zeros(3) if x._position is None else x._position for x in nuclei]
        gamma = [0.0 if x._position is None else x.gamma for x in nuclei]
        return cls(stacked(places, (3,)), np.array(gamma))

    def tensors(self, spins: np.ndarray) -> np.ndarray:
        """(P, 3, 3) in rad/s, for pairs (P, 2)."""
        r = self.positions[spins[:, 1]] - self.positions[spins[:, 0]]
        squares = np.einsum("pa,pa->p", r, r)[:, None, None]
        apart = squares >= _CLOSEST**2
        squares = np.where(apart, squares, 1.0)
        size = units.MU0_HBAR * self.gamma[spins].prod(1)[:, None, None] * apart / squares**1.5
        return np.asanyarray(size * (np.eye(3) - 3 * r[:, :, None] * r[:, None] / squares))

    def within(self, distance: float) -> np.ndarray:
        """The pairs (P, 2) that lie no further apart."""
        from scipy.spatial import KDTree

        tree = KDTree(self.positions)
        check_count((int(tree.count_neighbors(tree, distance)) - len(self.gamma)) // 2)
        return np.asarray(tree.query_pairs(distance, output_type="ndarray"))

    def nearest(self, count: int) -> Iterator[np.ndarray]:
        """For each kind, the pairs (P, 2) of every nucleus with so many nearest of that kind.

        By kinds, since a flip-flop needs two that are alike, however many others lie between.
        """
        from scipy.spatial import KDTree

        placed = np.flatnonzero(self.gamma)
        for gamma in np.unique(self.gamma[placed]):
            kind = np.flatnonzero(self.gamma == gamma)
            ranks = range(1, min(count + 1, len(kind)) + 1)  # the first may be itself
            check_count(len(placed) * (len(ranks) - 1) // 2)
            near = KDTree(self.positions[kind]).query(self.positions[placed], ranks)[1]
            spins = np.column_stack([placed.repeat(len(ranks)), kind[near.ravel()]])
            yield spins[spins[:, 0] != spins[:, 1]]


def products_above(sizes: np.ndarray, least: float) -> np.ndarray:
    """The pairs (P, 2) whose sizes multiply to more than `least`."""
    order = np.argsort(-sizes, kind="stable")
    partners = np.searchsorted(-sizes[order], -least / sizes[order].clip(1e-150))
    partners = np.minimum(partners, np.arange(len(sizes)))
    check_count(int(partners.sum()))
    second = np.arange(partners.sum()) - np.repeat(partners.cumsum() - partners, partners)
    return np.column_stack([np.repeat(order, partners), order[second]])


def all_pairs(spins: np.ndarray) -> np.ndarray:
    check_count(len(spins) * (len(spins) - 1) // 2)
    return np.asarray(spins[np.transpose(np.triu_indices(len(spins), 1))])


def check_count(count: int) -> None:
    if count > MAX_PAIRS:
        raise ValueError(
            f"The nuclei form {count:,} pairs; the limit is {MAX_PAIRS:,}. Give nuclear_dipolar "
            "a distance or a shorter one, or pass nuclear_dipolar=False and mediated=False."
        )
