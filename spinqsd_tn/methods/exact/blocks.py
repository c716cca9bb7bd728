"""The dense matrices of small sectors, cut into blocks of equal Jz where that is conserved."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact.hamiltonian import (
    Band,
    Hamiltonian,
    level_weights,
    sector_root,
)
from spinqsd_tn.methods.exact.sectors import EqualSpins, equal_spins
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import spin_matrices

WORTH_CUTTING = 32  # the dimension of a sector
_UNOCCUPIED = 1e-20


class Blocks(NamedTuple):
    """A stack of b blocks, each with w states of the bath for each level of the system.

    A level that has fewer is filled up with states that are empty and coupled to nothing.
    """

    generator: np.ndarray  # (b, d w, d w): H − iκ/2, without the rate that all levels share
    state: np.ndarray  # (b, d w, d w): the share of the initial state
    paired: np.ndarray  # (b, d, d): whether two levels have the same states of the bath
    spins: np.ndarray  # (b, 3 G, d w, d w): each group's total J, if that is asked for


class Sectored(NamedTuple):
    """A system among groups of equal spins."""

    H: Hamiltonian
    bath: SpinBath
    groups: EqualSpins
    charges: np.ndarray | None  # as in `Hamiltonian.charges`, if the bath's state has that symmetry

    @classmethod
    def of(cls, problem: Problem) -> "Sectored | None":
        """None if the bath has too many unequal spins."""
        bath, model = problem.model.bath, problem.model
        if (groups := equal_spins(bath)) is None:
            return None
        H, charges = Hamiltonian.of(problem, groups.spins), None
        diagonal = not (bath.gibbs_state or bath.axis[:, :2].any())
        if model.dimension * groups.largest > WORTH_CUTTING and diagonal:
            charges = H.charges([x.operator for x in model.drives] + [x[1] for x in problem.pulses])
        return cls(H, bath, groups, charges)

    def for_state(self, rho: np.ndarray) -> "Sectored":
        """Without the charges, if the system's state has coherences between them."""
        if self.charges is None or not rho[self.charges[:, None] != self.charges].any():
            return self
        return self._replace(charges=None)

    def states(self, two_j: list[int]) -> list[tuple[float, np.ndarray, int]]:
        """The arguments of `state_root` for each group."""
        spins = self.groups.spins
        return list(zip(self.bath.exponent[spins], self.bath.axis[spins], two_j, strict=True))

    def bath_state(self, two_j: list[int]) -> np.ndarray:
        if self.bath.is_unpolarised(self.groups.spins):
            return np.eye(size := math.prod(n + 1 for n in two_j)) / size
        root = sector_root(self.bath, self.groups.spins, two_j)
        return np.asarray(root @ root.conj().T)

    def populations(self, two_j: list[int]) -> np.ndarray | None:
        """The diagonal of `bath_state`, if it has no other entries."""
        found = np.ones(1)
        for own in self.states(two_j):
            if (weights := level_weights(*own)) is None:
                return None
            found = np.outer(found, weights).ravel()
        return found

    def blocks(self, rho: np.ndarray, with_spins: bool) -> Iterator[Blocks]:
        for two_j, weight in zip(*(x.tolist() for x in self.groups.listed()), strict=True):
            if self.charges is None or len(rho) * math.prod(n + 1 for n in two_j) <= WORTH_CUTTING:
                yield self._whole(two_j, weight * rho, with_spins)
            else:
                yield from self._cut(two_j, weight * rho, with_spins, self.charges)

    def _whole(self, two_j: list[int], rho: np.ndarray, with_spins: bool) -> Blocks:
        generator, d = self.H.matrix(range(len(two_j)), two_j, self.H.system), len(rho)
        spins = np.zeros((len(two_j) * with_spins, 3, *generator.shape), complex)
        for k, own in enumerate(spins):
            left, right = (math.prod(n + 1 for n in x) for x in (two_j[:k], two_j[k + 1 :]))
            own[:] = np.kron(np.kron(np.eye(d * left), spin_matrices(two_j[k])), np.eye(right))
        state = (rho[:, None, :, None] * self.bath_state(two_j)[:, None]).reshape(generator.shape)
        spins = spins.reshape(1, -1, *generator.shape)
        return Blocks(generator[None], state[None], np.ones((1, d, d), bool), spins)

    def _cut(
        self, two_j: list[int], rho: np.ndarray, with_spins: bool, charges: np.ndarray
    ) -> Iterator[Blocks]:
        d, populations = len(rho), self.populations(two_j)
        assert populations is not None
        levels = np.indices([n + 1 for n in two_j]).reshape(len(two_j), -1)
        total = levels.sum(0)
        counts, order = np.bincount(total), np.argsort(total, kind="stable")
        place = np.empty_like(total)
        place[order] = np.arange(len(total)) - np.repeat(counts.cumsum() - counts, counts)
        block = total + (charges.max() - charges)[:, None]  # of each state (d, D)
        weights = np.bincount(block.ravel(), np.outer(rho.diagonal().real, populations).ravel())
        widths = np.zeros(len(weights), int)
        np.maximum.at(widths, block.ravel(), np.tile(counts[total], d))
        widths = _rounded(widths) * (weights > _UNOCCUPIED)

        def filled(bands: list[Band]) -> np.ndarray:
            shape = len(widths), d, widths.max(), d, widths.max()
            found = np.zeros(shape, np.result_type(*(x.operator for x in bands)))
            for operator, profile, shift in bands:
                s, r = np.nonzero(operator)
                pair, b = np.nonzero((profile != 0) & (widths[block[s]] > 0))
                s, r = s[pair], r[pair]
                found[block[s, b], s, place[b], r, place[b + shift]] += operator[s, r] * profile[b]
            return found

        if not widths.any():
            return
        bands = [
            Band(self.H.system, np.ones(len(total)), 0),
            *self.H.bands(range(len(two_j)), two_j),
        ]
        generator = filled([x._replace(operator=_real(x.operator)) for x in bands])
        state = filled([Band(_real(rho), populations, 0)])
        along = np.array(two_j)[:, None] / 2 - levels  # a state with this symmetry has no Jˣ or Jʸ
        along = [filled([Band(np.eye(d), x, 0)]) for x in along[: len(two_j) * with_spins]]
        for width in np.unique(widths[widths > 0]):
            own, n = (
                (widths == width, slice(None), slice(width), slice(None), slice(width)),
                d * width,
            )
            matrices = [x[own].reshape(-1, n, n) for x in (generator, state, *along)]
            count = len(matrices[0])
            spins = np.zeros((count, 3 * len(along), n, n))
            for k, matrix in enumerate(matrices[2:]):
                spins[:, 3 * k + 2] = matrix
            paired = np.broadcast_to(charges[:, None] == charges, (count, d, d))
            yield Blocks(matrices[0], matrices[1], paired, spins)


def _rounded(widths: np.ndarray) -> np.ndarray:
    """Up to four binary digits, so that more blocks share a size."""
    unit = 2 ** (np.frexp(widths)[1] - 4).clip(0)
    return -(-widths // unit) * unit


def _real(array: np.ndarray) -> np.ndarray:
    return array if array.imag.any() else array.real
