"""From spins to sites: vectors, maps and operators, built for all sites of one kind at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.modulation import mean_factors
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.marks import constant, routine
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.spin.operators import spin_matrices, stacked_kron
from spinqsd_tn.spin.rotations import coherent, representation


class Family(NamedTuple):
    """The n sites of one arm that hold k spins of the same lengths."""

    side: int
    two_j: tuple[int, ...]  # or under a cap, each spin's states less one
    positions: list[int]
    spins: np.ndarray  # (n, k)
    on_device: Tensor  # the same
    matrices: np.ndarray  # (k, 3, q, q): each spin's J on the site's q physical states
    orders: np.ndarray  # (q,): the order |k| of each of those


class Sites:
    """The chain of a problem. Purified, a site's index is (its spins, their ancillas).

    `L` and `field` are the model's, with the midpoint `offset` of each L_a's spectrum moved to the
    field, as in Eq. (45) of the theory. Channels that depend on time join it only in `during`.
    """

    def __init__(self, layout: Layout, backend: Backend) -> None:
        problem = layout.problem
        self.layout, self.purified, self.backend = layout, layout.purified, backend
        self.bath, (L, self.coupling) = problem.model.bath, problem.channels
        self.offset = problem.spectra[:, [0, -1]].mean(1)
        self.L = L - self.offset[:, None, None] * np.eye(L.shape[1])
        self.field = self.bath.field + (self.offset * ~problem.modulated) @ self.coupling
        two_j = tuple(layout.highest)
        self.grouping = _grouping(tuple(map(tuple, layout.sites)), layout.left, two_j, backend)

    def during(self, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The coupling and the field, as their means over a step."""
        problem = self.layout.problem
        coupling = self.coupling * mean_factors(problem, t, dt)[:, None]
        return coupling, self.bath.field + self.offset @ coupling

    def thermal_vectors(self) -> list[Tensor]:
        """Each site's purification (1, q × q) of the bath's initial state, or its pure state."""
        roots = (
            self._roots(x)[..., : None if self.purified else 1] for x in self.grouping.families
        )
        parts = [self.backend.complex(x.reshape(len(x), 1, -1)) for x in roots]
        return self.grouping.in_chain_order(parts)

    def _roots(self, family: Family) -> np.ndarray:
        """R (n, q, q), with R R† each site's state."""
        if self.layout.problem.beta is not None:  # which is yet to be cooled
            size = len(family.orders)
            return np.tile(np.eye(size) / math.sqrt(size), (len(family.spins), 1, 1))
        if self.bath.gibbs_state or self.bath.states:
            return reduce(stacked_kron, (self.bath.roots(x[:, None]) for x in family.spins.T))
        # A site at a time, from its Hamiltonian. TDVP slightly depends on the ancillas' basis.
        weights = self.bath.exponent[family.spins].clip(max=200)[..., None]
        exponent = np.tensordot(weights * self.bath.axis[family.spins], family.matrices, 2)
        values, basis = np.linalg.eigh(exponent)
        root = np.exp((values - values[:, -1:]) / 2)
        return np.asarray(basis * (root / np.linalg.norm(root, axis=1, keepdims=True))[:, None])


class Grouping:
    """Which spins share which site. It holds no number of the model but the spins' lengths."""

    def __init__(
        self, sites: Sequence[Sequence[int]], left: int, two_j: Sequence[int], backend: Backend
    ) -> None:
        self.backend, self.families = backend, list[Family]()
        kinds: dict[tuple[int, tuple[int, ...]], list[int]] = {}
        for position, spins in enumerate(sites):
            key = int(position >= left), tuple(two_j[spin] for spin in spins)
            kinds.setdefault(key, []).append(position)
        for (side, sizes), positions in kinds.items():
            table = np.array([sites[position] for position in positions])
            index = backend.index(table)
            matrices = embedded([spin_matrices(size) for size in sizes])
            orders = reduce(np.add.outer, [np.arange(size + 1) for size in sizes]).ravel()
            self.families.append(Family(side, sizes, positions, table, index, matrices, orders))

    def in_chain_order(self, parts: Iterable[Tensor]) -> list[Tensor]:
        """One tensor (n, ...) a family, as one tensor a site."""
        by_position: dict[int, Tensor] = {}
        for family, part in zip(self.families, parts, strict=True):
            by_position.update(zip(family.positions, part.unbind(0), strict=True))
        return [by_position[position] for position in range(len(by_position))]

    @routine
    def vectors(self, spinors: Tensor) -> list[Tensor]:
        """Each site's product (B, q) of the coherent states of spinors (B, N, 2) of any norm."""
        columns = self._products(spinors, lambda x, two_j: coherent(x, two_j)[..., None])
        return self.in_chain_order(column[..., 0] for column in columns)

    @routine
    def maps(self, matrices: Tensor) -> list[Tensor]:
        """Each site's representation (B, q, q) of one matrix a spin, (B, N, 2, 2)."""
        return self.in_chain_order(self._products(matrices, representation))

    def orders(self) -> list[tuple[int, ...]]:
        """The order |k| of each basis state of each site."""
        by_position = {k: tuple(x.orders.tolist()) for x in self.families for k in x.positions}
        return [by_position[position] for position in range(len(by_position))]

    @constant
    def index(self, places: tuple[int, ...]) -> Tensor:
        return self.backend.index(places)

    @constant
    def users_order(self) -> Tensor:
        """Where each spin is among those of all families."""
        spins = np.concatenate([family.spins.ravel() for family in self.families])
        return self.backend.index(np.argsort(spins))

    def _products(self, data: Tensor, lift: Callable[[Tensor, int], Tensor]) -> Iterable[Tensor]:
        for family in self.families:
            members = data.transpose(0, 1)[family.on_device].unbind(1)
            yield reduce(_kron, map(lift, members, family.two_j))


# Compiled routines are kept by their arguments, so equal groupings must be one object.
_grouping = lru_cache(16)(Grouping)


def _kron(first: Tensor, second: Tensor) -> Tensor:
    return (
        (first[..., :, None, :, None] * second[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
    )


def embedded(operators: Sequence[np.ndarray]) -> np.ndarray:
    """Each of a site's k spins' J (..., 3, p, p), on the whole site: (..., k, 3, q, q)."""
    levels, parts = [x.shape[-1] for x in operators], []
    for k, J in enumerate(operators):
        before, after = np.eye(math.prod(levels[:k])), np.eye(math.prod(levels[k + 1 :]))
        parts.append(np.kron(np.kron(before, J), after) if len(operators) > 1 else J)
    return np.stack(np.broadcast_arrays(*parts), -4)
