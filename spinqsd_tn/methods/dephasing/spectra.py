"""Each cluster's Hamiltonian in each eigenspace of the L_a, diagonalised."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import add_local, add_term
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import spin_matrices
from spinqsd_tn.spin.thermal import populations

_AT_ONCE = 2**19  # entries


class Spectra(NamedTuple):
    """Of n clusters whose spins have the same lengths, in S spaces."""

    two_j: list[int]
    places: Tensor  # (n,), among all clusters
    energies: Tensor  # (S, n, D)
    basis: Tensor  # (S, n, D, D)
    root: Tensor | None  # (n, D, D): R, with R R† the initial state. None if it is unpolarised


def spectra_of(problem: Problem, members: list[np.ndarray], backend: Backend) -> list[Spectra]:
    bath, terms, found = problem.model.bath, _Terms(problem), []
    for places, spins in _families(bath, members, len(terms.fields)):
        interrupt.check()
        two_j = bath.two_j[spins[0]].tolist()
        energies, basis = torch.linalg.eigh(backend.complex(terms.hamiltonians(spins, two_j)))
        root = backend.complex(_roots(bath, spins)) if bath.exponent[spins].any() else None
        found.append(Spectra(two_j, backend.index(places), energies, basis, root))
    return found


def _families(
    bath: SpinBath, members: list[np.ndarray], spaces: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    first = 0
    for spins in members:
        spins = np.take_along_axis(spins, np.argsort(bath.two_j[spins], 1, kind="stable"), 1)
        left = np.arange(len(spins))
        while len(left):
            two_j = bath.two_j[spins[left]]
            alike = (two_j == two_j[0]).all(1)
            own, left = left[alike], left[~alike]
            count = max(_AT_ONCE // (spaces * math.prod((two_j[0] + 1).tolist()) ** 2), 1)
            for part in np.split(own, range(count, len(own), count)):
                yield first + part, spins[part]
        first += len(spins)


class _Terms:
    """The bath's terms, as they are in each space."""

    def __init__(self, problem: Problem) -> None:
        values, terms, bath = eigenspaces(problem).values, problem.bilinear, problem.model.bath
        self.fields = bath.field + (values @ problem.channels[1]).swapaxes(0, 1)  # (S, N, 3)
        self._factors = np.column_stack([np.ones(len(values)), values])[:, : len(terms.operators)]
        keys = terms.spins @ [len(bath), 1]
        self._order, self._tensors = np.argsort(keys, kind="stable"), terms.tensors
        self._keys = keys[self._order]

    def hamiltonians(self, spins: np.ndarray, two_j: list[int]) -> np.ndarray:
        """(S, n, D, D), for clusters (n, k)."""
        shape = [n + 1 for n in two_j]
        H = np.zeros((len(self.fields) * len(spins), *shape, *shape), complex)
        for k, own in enumerate(spins.T):
            fields = self.fields[:, own].reshape(-1, 3)
            add_local(H, [k], np.tensordot(fields, spin_matrices(two_j[k]), 1))
            for i in range(k + 1) if len(self._keys) else ():
                if (tensors := self._between(spins[:, i], own)).any():
                    add_term(H, two_j, i, k, tensors.reshape(-1, 3, 3))
        return H.reshape(len(self.fields), len(spins), math.prod(shape), -1)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        keys = np.minimum(first, second) * self.fields.shape[1] + np.maximum(first, second)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        tensors = np.tensordot(self._factors, self._tensors[self._order[place]], (1, 1))
        tensors *= (self._keys[place] == keys)[:, None, None]
        return np.where((first > second)[:, None, None], tensors.mT, tensors)


def _roots(bath: SpinBath, spins: np.ndarray) -> np.ndarray:
    found = np.ones((len(spins), 1, 1))
    for own in spins.T:
        two_j = int(bath.two_j[own[0]])
        basis = np.linalg.eigh(np.tensordot(-bath.axis[own], spin_matrices(two_j), 1))[1]
        root = basis * np.sqrt(populations(bath.exponent[own], two_j))[:, None]
        size = found.shape[1] * (two_j + 1)
        found = np.einsum("nab,ncd->nacbd", found, root).reshape(-1, size, size)
    return found


def phases(angles: Tensor) -> Tensor:
    """exp(−i angles)."""
    return torch.complex(angles.cos(), -angles.sin())
