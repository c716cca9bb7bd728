"""Splitting a system into two parts that evolve apart, and the dynamical map of each.

A part has the map Λ_αβ(t) = tr[σ_α U (σ_β ⊗ ρ_bath) U†], as in Eq. (32) of the theory.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact.diagonalisation.eigenstates import oscillations
from spinqsd_tn.methods.exact.hamiltonian import real_if_it_is
from spinqsd_tn.methods.exact.sectors import MOST_LISTED, Sectors
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem

ROUND_OFF = 4e-16  # of an operator's largest entry
_LARGEST_SYSTEM = 36  # levels, since a map has the fourth power of a part's


class Radical(NamedTuple):
    """One factor of the system, with the spins that it couples to."""

    sectors: Sectors  # of its own problem, which starts from its reduced state
    spins: np.ndarray  # of the whole bath


def radicals_of(problem: Problem) -> tuple[Radical, Radical] | None:
    """If the system's basis is that of a product, whose factors share no term and no spin."""
    model, d, (L, coupling) = problem.model, problem.model.dimension, problem.channels
    if d > _LARGEST_SYSTEM or problem.pulses or model.drives:
        return None
    if model.bath.pairs or len(problem.bilinear.operators) > 1:
        return None
    if model.loss is not None and not _same(model.loss, model.loss[0, 0] * np.eye(d)):
        return None
    for shape in [(n, d // n) for n in range(2, d // 2 + 1) if d % n == 0]:
        local_H, local_L = _local(model.static, shape), _local(L, shape)
        if not _same(model.static, sum(_embedded(*local_H)) - model.static.trace() / d * np.eye(d)):
            continue
        on_first, on_second = (_same(L, embedded) for embedded in _embedded(*local_L))
        used = np.asarray(coupling.any(2))
        of_second = used[:, ~on_first].any(1)
        if used[of_second][:, ~on_second].any():
            continue
        states = _local(problem.state @ problem.state.conj().T, shape)
        spins = np.flatnonzero(~of_second), np.flatnonzero(of_second)
        parts = zip(local_H, local_L, states, spins, strict=True)
        first, second = (_radical(problem, *part) for part in parts)
        return (first, second) if first and second else None
    return None


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    gap, size = (abs(x).max((-2, -1)) for x in (first - second, first))
    return np.asarray(gap <= 4 * ROUND_OFF * size)


def _local(operators: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Their means over the second factor, and over the first."""
    legs = operators.reshape(*operators.shape[:-2], *shape, *shape)
    return legs.trace(0, -3, -1) / shape[1], legs.trace(0, -4, -2) / shape[0]


def _embedded(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.kron(first, np.eye(second.shape[-1])), np.kron(np.eye(first.shape[-1]), second)


def _radical(
    problem: Problem, H: np.ndarray, L: np.ndarray, state: np.ndarray, spins: np.ndarray
) -> Radical | None:
    """None if its sectors are too many to list."""
    bath = problem.model.bath.derived(spins, problem.channels[1][spins])
    loss = None if problem.model.loss is None else problem.model.loss[0, 0] * np.eye(len(H))
    values, vectors = np.linalg.eigh(state / state.trace())
    part = problem.derived(Model(H, L, bath, loss=loss), vectors * np.sqrt(values.clip(0)))
    sectors = Sectors.finest(part)
    return Radical(sectors, spins) if sectors and sectors.groups.summed(0) <= MOST_LISTED else None


class RadicalMap:
    """Λ without the loss. Its first row is constant, as is its first column if the bath is hot."""

    def __init__(self, sectors: Sectors) -> None:
        d, hot = sectors.problem.model.dimension, sectors.bath.is_unpolarised()
        self.basis = _operator_basis(d)
        self.rows, self.columns = np.mgrid[1 : d * d, int(hot) : d * d].reshape(2, -1)
        self._spectra: list[tuple[np.ndarray, np.ndarray]] = []  # energies, and M (C, n, n)
        for two_j, weight in sectors:
            energies, V = np.linalg.eigh(real_if_it_is(sectors.H.matrix(two_j)))
            legs = V.reshape(d, -1, len(V))
            read = self._between(legs, legs)
            if hot:
                start = read[1:] / legs.shape[1]
            else:
                start = self._between(legs, sectors.bath_state(two_j) @ legs)
            weights = read[1:, None].mT * (weight * start)
            self._spectra.append((energies, weights.reshape(-1, *V.shape)))
        self.width = max(float(np.ptp(energies)) for energies, _ in self._spectra)

    def _between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left† (σ ⊗ 1) right, for each σ."""
        return np.tensordot(self.basis, left.conj().mT[:, None] @ right, 2)

    def at(self, times: np.ndarray) -> np.ndarray:
        maps = np.zeros((len(times), len(self.basis), len(self.basis)))
        maps[:, 0, 0] = 1
        for energies, weights in self._spectra:
            entries = oscillations(weights[None], energies[None], times[None])[0]
            maps[:, self.rows, self.columns] += entries.real
        return maps

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """ω ≤ 0 and w (n, 1 + C), with Λ = Re Σ w exp(−iωt). The first column is Λ₀₀."""
        pairs = [np.triu_indices(len(energies), 1) for energies, _ in self._spectra]
        count, first = 1 + sum(len(m) for m, _ in pairs), 1
        omega, w = np.zeros(count), np.zeros((count, 1 + len(self.rows)), complex)
        w[0] = np.append(1, sum(weights.trace(0, 1, 2) for _, weights in self._spectra))
        for (energies, weights), (m, n) in zip(self._spectra, pairs, strict=True):
            lines, first = slice(first, first + len(m)), first + len(m)
            omega[lines], w[lines, 1:] = energies[m] - energies[n], 2 * weights[:, m, n].T
        return omega, w


@lru_cache
def _operator_basis(d: int) -> np.ndarray:
    """Orthonormal Hermitian matrices σ (d², d, d), the first a multiple of 1."""
    diagonals = np.linalg.qr(np.column_stack([np.ones(d), np.eye(d)[:, :-1]]))[0].T
    basis = [np.diag(x * np.sign(x[0] or 1)).astype(complex) for x in diagonals]
    for (s, r), phase in itertools.product(itertools.combinations(range(d), 2), (1, 1j)):
        unit = np.zeros((d, d), complex)
        unit[s, r] = phase / math.sqrt(2)
        basis.append(unit + unit.conj().T)
    return np.array(basis)
