"""From spins to sites: vectors, maps and operators, built for all sites of one kind at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend
from spinqsd_tn.methods.chain.layout import Layout
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.spin.rotations import coherent, representation


class Family(NamedTuple):
    """The n sites of one arm that hold k spins of the same lengths."""

    side: int
    two_j: tuple[int, ...]
    positions: list[int]
    spins: np.ndarray  # (n, k)
    on_device: Tensor  # the same
    matrices: np.ndarray  # (k, 3, q, q): each spin's J on the site's q physical states
    orders: np.ndarray  # (q,): the order |k| of each of those


class Sites:
    """The chain of a problem. Purified, a site's index is (its spins, their ancillas).

    `L` and `field` are the model's, with each L_a's mean eigenvalue `offset` moved to the field.
    """

    def __init__(self, problem: Problem, layout: Layout, purified: bool, backend: Backend) -> None:
        self.layout, self.purified, self.backend = layout, purified, backend
        self.bath, (L, self.coupling) = problem.model.bath, problem.channels
        values = np.linalg.eigvalsh(L)
        self.offset = (values[:, 0] + values[:, -1]) / 2
        self.L = L - self.offset[:, None, None] * np.eye(L.shape[1])
        self.field = self.bath.field + self.offset @ self.coupling
        kinds: dict[tuple[int, tuple[int, ...]], list[int]] = {}
        for position, spins in enumerate(layout.sites):
            key = int(position >= layout.left), tuple(self.bath.two_j[spins].tolist())
            kinds.setdefault(key, []).append(position)
        self.families = []
        for (side, two_j), positions in kinds.items():
            table = np.array([layout.sites[position] for position in positions])
            index, matrices = backend.index(table), _embedded(two_j)
            orders = reduce(np.add.outer, [np.arange(size + 1) for size in two_j]).ravel()
            self.families.append(Family(side, two_j, positions, table, index, matrices, orders))

    def in_chain_order(self, parts: Iterable[Tensor]) -> list[Tensor]:
        """One tensor (n, ...) a family, as one tensor a site."""
        found: dict[int, Tensor] = {}
        for family, part in zip(self.families, parts, strict=True):
            found.update(zip(family.positions, part.unbind(0), strict=True))
        return [found[position] for position in range(len(found))]

    def vectors(self, spinors: Tensor) -> list[Tensor]:
        """Each site's product (B, q) of the coherent states of spinors (B, N, 2) of any norm."""
        columns = self._products(spinors, lambda x, two_j: coherent(x, two_j)[..., None])
        return self.in_chain_order(column[..., 0] for column in columns)

    def maps(self, matrices: Tensor) -> list[Tensor]:
        """Each site's representation (B, q, q) of one matrix a spin, (B, N, 2, 2)."""
        return self.in_chain_order(self._products(matrices, representation))

    def thermal_vectors(self) -> list[Tensor]:
        """Each site's purification (1, q × q) of the bath's initial state."""
        parts = []
        for family in self.families:
            weights = self.bath.exponent[family.spins].clip(max=200)[..., None]
            exponent = np.tensordot(weights * self.bath.axis[family.spins], family.matrices, 2)
            values, basis = np.linalg.eigh(exponent)
            root = np.exp((values - values[:, -1:]) / 2)
            root /= np.linalg.norm(root, axis=1, keepdims=True)
            parts.append(self.backend.complex((basis * root[:, None]).reshape(len(root), 1, -1)))
        return self.in_chain_order(parts)

    def orders(self) -> list[Tensor]:
        """The order |k| of each basis state of each site."""
        tables = (np.tile(family.orders, (len(family.positions), 1)) for family in self.families)
        return self.in_chain_order(map(self.backend.index, tables))

    def spin_means(self, densities: Sequence[Tensor], like: Tensor) -> Tensor:
        """Each spin's ⟨J⟩, (B, N, 3), from the sites' density matrices. `like` is real, (B,)."""
        means = like.new_zeros(len(like), len(self.bath), 3)
        for family in self.families:
            q = family.matrices.shape[-1]
            rho = torch.stack([densities[position] for position in family.positions], 1)
            rho = rho.unflatten(3, (q, -1)).unflatten(2, (q, -1))
            matrices = self.backend.complex(family.matrices)
            means[:, family.on_device] = torch.einsum("bnpaqa,kcqp->bnkc", rho, matrices).real
        return means

    def _products(self, data: Tensor, lift: Callable[[Tensor, int], Tensor]) -> Iterable[Tensor]:
        for family in self.families:
            members = data.transpose(0, 1)[family.on_device].unbind(1)
            yield reduce(_kron, map(lift, members, family.two_j))


def _kron(first: Tensor, second: Tensor) -> Tensor:
    return (
        (first[..., :, None, :, None] * second[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
    )


def _embedded(two_j: tuple[int, ...]) -> np.ndarray:
    levels = [size + 1 for size in two_j]
    before = [np.eye(math.prod(levels[:k])) for k in range(len(levels))]
    after = [np.eye(math.prod(levels[k + 1 :])) for k in range(len(levels))]
    factors = zip(before, two_j, after, strict=True)
    return np.array([np.kron(np.kron(a, jmat(size / 2)), b) for a, size, b in factors])
