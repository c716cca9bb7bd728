"""H times vectors in PyTorch, as dense operators that each act on the system and a few spins.

An operator acts on one or two *spans* of neighbouring spins. Pairs need two.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.exact.hamiltonian import SpinTerms, bilinear_bands, dense
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.total_spin import dimension
from spinqsd_tn.model.bilinear import Bilinear

# The dimension up to which an operator takes more spins. A larger one has more multiplications,
# and a smaller one means more passes over the vectors.
OPERATOR_SIZE = 64
_PAIR_OPERATOR_SIZE = 128


class LocalOperator(NamedTuple):
    levels: tuple[int, ...]  # before its first span, in it, between the two, and in the second
    matrix: Tensor


class Product(NamedTuple):
    """x ↦ factor H x, for vectors (C, d, D)."""

    system: Tensor
    operators: list[LocalOperator]
    factor: complex

    def __call__(self, vectors: Tensor) -> Tensor:
        interrupt.check()
        count, d, _ = vectors.shape
        result = torch.bmm(self.system.expand(count, d, d), vectors)
        for levels, matrix in self.operators:
            interrupt.check()
            # The system and both spans become the columns, and all else the rows.
            shape, order = (count, d, *levels, -1), (0, 2, 4, 6, 1, 3, 5)
            moved = vectors.view(shape).permute(order)
            term = moved.reshape(-1, len(matrix)) @ matrix.T
            result.view(shape).permute(order).add_(term.view(moved.shape))
        return result.mul_(self.factor)


class BathTerms(NamedTuple):
    """All terms of a sector's spins. Each operator is shifted by a constant to lower its norm."""

    operators: list[LocalOperator]
    norm: float  # a bound on that of their sum
    parts: Sequence["BathTerms"] = ()  # as those of `Hamiltonian`

    @classmethod
    def of(cls, sectors: Sectors, two_j: list[int], backend: Backend) -> Self:
        steady, *parts = (
            cls.of_terms(sectors, x, two_j, backend) for x in (sectors.H, *sectors.H.parts)
        )
        return steady._replace(parts=parts)

    def at(self, factors: np.ndarray) -> "BathTerms":
        """With its parts added. They have the operators of single spins, which come first."""
        operators, norm = list(self.operators), self.norm
        for factor, part in zip(factors.tolist(), self.parts, strict=True):
            norm += abs(factor) * part.norm
            for k, (levels, matrix) in enumerate(part.operators):
                operators[k] = LocalOperator(levels, operators[k].matrix.add(matrix, alpha=factor))
        return BathTerms(operators, norm)

    @classmethod
    def of_terms(
        cls, sectors: Sectors, H: SpinTerms, two_j: list[int], backend: Backend, shifts: bool = True
    ) -> Self:
        lengths, operators, norm = np.array(two_j, int), [], 0.0

        def add(first: range, second: range, matrix: np.ndarray, bound: float | None) -> float:
            if bound is None and shifts:
                low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
                matrix, bound = matrix - (low + high) / 2 * np.eye(len(matrix)), (high - low) / 2
            parts = np.split(lengths + 1, [first.start, first.stop, second.start, second.stop])
            levels = tuple(int(part.prod()) for part in parts[:4])
            operators.append(LocalOperator(levels, backend.complex(matrix)))
            return float(bound or 0)

        for span in _spans(sectors.H.dimension, two_j):
            matrix = dense(H.bands(span, two_j[span.start : span.stop], pairs=False))
            bound = None
            # The spectrum of one long spin would take too long.
            if len(matrix) > 4 * OPERATOR_SIZE and not sectors.H.harmonic[span].any():
                bound = float(sectors.bath_norm(lengths * np.isin(range(len(two_j)), span)))
            norm += add(span, range(span.stop, span.stop), matrix, bound)
        for first, second, terms in _pairs(H, lengths):
            spins = [*first, *second]
            if bands := bilinear_bands(terms.among(spins), lengths[spins].tolist()):
                norm += add(first, second, dense(bands), None)
        return cls(operators, norm)


def term_products(sectors: Sectors, two_j: list[int], backend: Backend) -> list[Product]:
    """For each of `Sectors.bath_terms`."""
    return [
        Product(
            backend.complex(system),
            BathTerms.of_terms(sectors, x, two_j, backend, shifts=False).operators,
            1,
        )
        for system, x in sectors.bath_terms
    ]


def pair_operator_sizes(sectors: Sectors, two_j: np.ndarray) -> np.ndarray:
    """Their dimensions. Where no memory holds the sector, there are none."""
    if not sectors.bath.pairs or dimension(two_j + 1) > 2.0**40:
        return np.zeros(0)
    sizes = [
        dimension(two_j[[*first, *second]] + 1) for first, second, _ in _pairs(sectors.H, two_j)
    ]
    return sectors.problem.model.dimension * np.array(sizes)


def _spans(d: int, two_j: list[int]) -> list[range]:
    """For the terms of single spins. A spin of length 0 has none, and begins no span."""
    starts, size = list[int](), math.inf
    for k in np.flatnonzero(two_j).tolist():
        if size * (two_j[k] + 1) > OPERATOR_SIZE:
            starts.append(k)
            size = d
        size *= two_j[k] + 1
    return [range(*ends) for ends in itertools.pairwise([*starts, len(two_j)])]


def _pairs(H: SpinTerms, two_j: np.ndarray) -> Iterator[tuple[range, range, Bilinear]]:
    """Two spans, and the pairs that their operator holds."""
    terms, d, edges = H.bilinear.only(H.bilinear.is_pair), H.dimension, [0]
    if not len(terms.spins):
        return
    for k in range(1, len(two_j)):
        full = d * (two_j[edges[-1] : k + 1] + 1).prod() ** 2 > _PAIR_OPERATOR_SIZE
        if full or (k == len(two_j) - 1 and len(edges) == 1):  # there must be two
            edges.append(k)
    spans = [range(*ends) for ends in itertools.pairwise([*edges, len(two_j)])]
    first, second = (np.searchsorted(edges, terms.spins, "right") - 1).T
    # A pair within one span goes with that span and its neighbour.
    first = np.minimum(first, len(spans) - 2)
    second = np.maximum(second, first + 1)
    for a, b in np.unique([first, second], axis=1).T:
        yield spans[a], spans[b], terms.only((first == a) & (second == b))
