"""A bath divided into a quantum core and classical vectors, and the terms within and between them.

The core's state has an axis for the system, numbered 0, and then one for each of its spins.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from spinqsd_tn.dynamics.generator import evolution
from spinqsd_tn.model.bilinear import add_local, add_term
from spinqsd_tn.model.problem import Problem, memoized
from spinqsd_tn.spin.operators import spin_matrices, without_trace

_GATE = 16  # levels. Up to here, a gate on more spins saves as many passes as it adds products

Axes = tuple[int, ...]


@memoized
def strengths(problem: Problem) -> np.ndarray:
    """The mean square of each spin's coupling to the system, in an unpolarised state."""
    (L, G), j = problem.channels, problem.model.bath.j
    L = without_trace(L)
    overlaps = np.einsum("aij,bji->ab", L, L).real / L.shape[1]
    return np.asarray(np.einsum("nac,ab,nbc->n", G, overlaps, G).clip(0) * j * (j + 1) / 3)


@memoized
def ranking(problem: Problem) -> np.ndarray:
    """The spins, with the most strongly coupled first. Round-off does not order equal ones."""
    return np.argsort(-strengths(problem).astype(np.float32), kind="stable")


class Core:
    """The system with the `quantum` spins. The `classical` ones are all the others."""

    def __init__(self, problem: Problem, quantum: np.ndarray, classical: np.ndarray) -> None:
        self.problem, self.quantum, self.classical = problem, quantum, classical
        self.two_j = problem.model.bath.two_j[self.quantum].tolist()
        self.shape = problem.model.dimension, *(n + 1 for n in self.two_j)
        self.bath_states = math.prod(map(float, self.shape[1:]))
        self.amplitudes = problem.state.size * self.bath_states
        self._within = problem.bilinear.among(self.quantum)

    @cached_property
    def gates(self) -> list[Axes]:
        """The axes of each gate. A group of spins has one with the system, and two groups have one
        if a pair joins them.
        """
        groups: list[Axes] = []
        for axis in range(len(self.shape) - 1, 0, -1):
            joins = groups and self.levels((0, axis, *groups[-1])) <= _GATE
            groups.append((axis, *(groups.pop() if joins else ())))
        joined = [(*b, *a) for a, b in combinations(groups, 2) if self._pairs_between(b, a).any()]
        return joined + [(0, *group) for group in groups]

    def levels(self, axes: Axes) -> int:
        return math.prod(self.shape[k] for k in axes)

    def propagators(self, factors: np.ndarray, dt: float) -> Iterator[np.ndarray]:
        """Of the `gates`, with these factors on the channels. The last is for dt, and the others,
        which act before and after it, for half of that.
        """
        for k, terms in enumerate(self._terms, 1):
            time = dt if k == len(self.gates) else dt / 2
            yield evolution(np.tensordot([1, *factors], terms, 1), time, hermitian=True)

    @cached_property
    def operators(self) -> list[np.ndarray]:
        """For the first so many axes, what couples to the vectors: L, and with pairs each J."""
        bilinear, L = self.problem.bilinear, self.problem.channels[0]
        crossing = np.isin(bilinear.spins, self.quantum).sum(1) == 1
        return [L, *(map(spin_matrices, self.two_j) if crossing.any() else ())]

    def couplings(self) -> tuple[np.ndarray, np.ndarray | None]:
        """W and P in o·W·I + I·P·I/2, where o lists the `operators` and I the vectors' components,
        with all x first.
        """
        bilinear, count = self.problem.bilinear, len(self.quantum)
        W = self.problem.channels[1][self.classical].transpose(1, 2, 0)
        W = W.reshape(len(W), -1)
        if not len(bilinear.spins):
            return W, None
        places = np.argsort(np.concatenate([self.quantum, self.classical]))
        n, (i, k) = len(places), places[bilinear.spins.T]
        T = np.zeros((3, n, 3, n))
        T[:, i, :, k] = bilinear.tensors[:, 0]
        rows = (T + T.transpose(2, 3, 0, 1))[..., count:].reshape(3, n, W.shape[1])
        if len(self.operators) > 1:
            W = np.concatenate([W, *rows[:, :count].swapaxes(0, 1)])
        P = rows[:, count:].reshape(W.shape[1], W.shape[1])
        return W, P if P.any() else None

    def _pairs_between(self, first: Axes, second: Axes) -> np.ndarray:
        axes = self._within.spins + 1
        return np.asarray(np.isin(axes, first).any(1) & np.isin(axes, second).any(1))

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        """For each gate, its part of H with no L, and then the part with each L_a."""
        (L, G), field, result = self.problem.channels, self.problem.model.bath.field, []
        left = np.ones(len(self._within.spins), bool)
        for axes in self.gates[::-1]:  # so that a pair within a group goes with the system's gate
            shape = [self.shape[k] for k in axes]
            terms = np.zeros((1 + len(L), *shape, *shape), complex)
            for place, axis in enumerate(axes[1:] if axes[0] == 0 else (), 1):
                spin, J = self.quantum[axis - 1], spin_matrices(self.two_j[axis - 1])
                add_local(terms[:1], [place], np.tensordot(field[spin], J, 1)[None])
                add_local(terms[1:], [0, place], np.einsum("aij,ab,bpq->aipjq", L, G[spin], J))
            here = left & np.isin(self._within.spins + 1, axes).all(1)
            for pair, T in zip(self._within.spins[here], self._within.tensors[here], strict=True):
                i, k = (axes.index(spin + 1) for spin in pair)
                add_term(terms[:1], [n - 1 for n in shape], i, k, T)
            left &= ~here
            result.append(terms.reshape(len(terms), self.levels(axes), -1))
        return result[::-1]
