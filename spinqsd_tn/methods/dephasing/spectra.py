"""Each cluster's Hamiltonian in each eigenspace of the L_a, diagonalised."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.mean_field import DRAWS, MeanFieldTerms
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.cluster_terms import ClusterTerms
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

AT_ONCE = 2**19  # entries
_MOST_MATRICES = 2**14  # cuSOLVER's batched `eigh` is reported to fail from about 32,000


class Spectra(NamedTuple):
    """Of n clusters whose spins have the same lengths, in S spaces.

    In a mean field, all but `places` have a row for each cluster, trajectory and draw.
    """

    two_j: list[int]
    places: Tensor  # (n,), among all clusters
    energies: Tensor  # (S, n, D)
    basis: Tensor  # (S, n, D, D)
    root: Tensor | None  # (n, D, D): R, with R R† the initial state. None if it is unpolarised


def spectra_of(
    problem: Problem, members: list[np.ndarray], backend: Backend, labels: Labels | None = None
) -> Iterator[Spectra]:
    """With `labels`, each cluster comes once for each of their draws of the mean field."""
    bath, values = problem.model.bath, eigenspaces(problem).values
    fields = bath.field + (values @ problem.channels[1]).swapaxes(0, 1)
    if labels is None:
        terms, draws = ClusterTerms(fields, values, problem.bilinear), 1
    else:
        terms, draws = MeanFieldTerms(fields, values, problem, labels), DRAWS * len(labels.numbers)
    for places, spins in families(bath, members, len(values) * draws):
        interrupt.check()
        two_j = bath.two_j[spins[0]].tolist()
        energies, basis = torch.linalg.eigh(backend.complex(terms.hamiltonians(spins, two_j)))
        mixed = bath.is_unpolarised(spins)
        root = None if mixed else backend.complex(bath.roots(spins).repeat(draws, 0))
        yield Spectra(two_j, backend.index(places), energies, basis, root)


def families(
    bath: SpinBath, members: list[np.ndarray], spaces: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    first = 0
    for spins in members:
        spins = np.take_along_axis(spins, np.argsort(bath.two_j[spins], 1, kind="stable"), 1)
        left = np.arange(len(spins))
        while len(left):
            two_j = bath.two_j[spins[left]]
            alike = (two_j == two_j[0]).all(1)
            family, left = left[alike], left[~alike]
            matrices = min(AT_ONCE // math.prod((two_j[0] + 1).tolist()) ** 2, _MOST_MATRICES)
            count = max(matrices // spaces, 1)
            for part in np.split(family, range(count, len(family), count)):
                yield first + part, spins[part]
        first += len(spins)


def phases(angles: Tensor) -> Tensor:
    """exp(−i angles)."""
    return torch.complex(angles.cos(), -angles.sin())
