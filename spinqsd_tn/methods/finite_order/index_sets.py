"""The hierarchy's auxiliary states up to an order, and three ways to sum over their neighbours."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.finite_order.auxiliary import Coefficients
from spinqsd_tn.mps.linalg import sparse_product


class _Slot(NamedTuple):
    """For all states of one order, one of their excited spins, which are listed with repeats."""

    states: slice
    spin: np.ndarray
    lower: np.ndarray  # the state with that spin one level lower
    k: np.ndarray  # the spin's level
    repeated: np.ndarray  # whether the slot before holds the same spin


def _slots(j: np.ndarray, order: int) -> Iterator[_Slot]:
    """The states come in rising order, and within one order by their sorted tuples of spins."""
    count, tables, lower = 1, [np.zeros((1, 0), int)], np.zeros((1, 0), int)
    for depth in range(1, order + 1):
        table, lower = _next_order(tables[-1], lower, tables[0], j, depth)
        block, first = slice(count, count + len(table)), count - len(tables[-1])
        for slot, spin in enumerate(table.T):
            same = table == spin[:, None]
            yield _Slot(block, spin, first + lower[:, slot], same.sum(1), same[:, :slot].any(1))
        tables, count = [tables[-1], table], block.stop


def _next_order(
    table: np.ndarray, lower: np.ndarray, before: np.ndarray, j: np.ndarray, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted tuples of spins one longer than `table`'s, and their rows in it less each slot."""
    first = _first_new_spin(table, j)
    parent = np.repeat(np.arange(len(table)), len(j) - first)
    spin = np.arange(len(parent)) - _offsets(first, len(j))[parent]
    shorter = np.empty((len(parent), depth), int)
    shorter[:, :-1] = _offsets(_first_new_spin(before, j), len(j))[lower[parent]] + spin[:, None]
    shorter[:, -1] = parent
    return np.column_stack([table[parent], spin]), shorter


def _first_new_spin(table: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The lowest spin that may be appended to each tuple: its last, unless that one is full."""
    if not table.shape[1]:
        return np.zeros(len(table), int)
    last = table[:, -1]
    return last + ((table == last[:, None]).sum(1) >= 2 * j[last])


def _offsets(first: np.ndarray, spins: int) -> np.ndarray:
    """A tuple's offset plus a spin is the row of the tuple with that spin appended."""
    return np.cumsum(spins - first) - spins


def order_weights(j: np.ndarray, order: int) -> np.ndarray:
    """`IndexSet.orders`, by Eq. (6) of the theory."""
    blocks: dict[int, np.ndarray] = {0: np.ones(1)}
    for block, spin, lower, k, _ in _slots(j, order):
        if block.start not in blocks:
            before = np.concatenate(list(blocks.values()))
            blocks[block.start] = before[lower] / (k * (2 * j[spin] - k + 1))
    orders = np.repeat(np.arange(len(blocks)), [len(x) for x in blocks.values()])
    return np.concatenate(list(blocks.values()))[:, None] * np.eye(len(blocks))[orders]


class Gathered:
    """Any order in PyTorch: a gather and a scatter for each slot."""

    def __init__(self, j: np.ndarray, order: int, backend: Backend) -> None:
        self.orders, self._slots = backend.real(order_weights(j, order)), []
        for block, spin, lower, k, _ in _slots(j, order):
            weights = backend.real(1 / k), backend.real(j[spin] - (k - 1) / 2)
            self._slots.append((block, backend.index(spin), backend.index(lower), *weights))

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        sums = c.total * states
        for block, spin, lower, share, weight in self._slots:
            psi = states[..., block]
            sums[..., block].addcmul_(c.same[..., spin], psi, value=-1)
            sums[..., block].addcmul_(c.from_below[..., spin] * weight, states[..., lower])
            sums.index_add_(3, lower, c.from_above[..., spin] * share * psi)
        return sums


class Symmetric:
    """Order 2 in PyTorch, as a full matrix: twice the states, but products, not gathers."""

    def __init__(self, j: np.ndarray, backend: Backend) -> None:
        orders, weights = np.zeros((1 + len(j) + len(j) ** 2, 3)), order_weights(j, 2)
        for places in symmetric_places(j):
            orders[places] += weights / 2
        self.orders, self._j = backend.real(orders), backend.real(j)

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        n, lengths = len(self._j), self._j
        zeroth, first = states[..., :1], states[..., 1 : n + 1]
        second = states[..., n + 1 :].unflatten(3, (n, n))
        sums = states.new_empty(len(states), c.same.shape[1], *states.shape[2:])
        shifted, source = c.total - c.same, c.from_below * lengths
        sums[..., :1] = c.total * zeroth + (c.from_above * first).sum(3, keepdim=True)
        from_second = (c.from_above.transpose(1, 2) @ second[:, 0]).transpose(1, 2)
        sums[..., 1 : n + 1] = shifted * first + source * zeroth + from_second
        top = sums[..., n + 1 :].unflatten(3, (n, n))
        torch.mul(shifted[..., None] - c.same[..., None, :], second, out=top)
        top.addcmul_(source[..., None], first[..., None, :])
        top.addcmul_(first[..., None], source[..., None, :])
        top.diagonal(0, 3, 4).sub_(c.from_below * first)
        return sums


class Sparse:
    """Any order in compiled code: one sparse product, with its weights in the coefficients."""

    def __init__(self, j: np.ndarray, order: int, backend: Backend) -> None:
        # The coefficients are: total, total − u, −u, d, and then r times each level's weight.
        n, end, zero = len(j), 1, np.zeros(1, int)
        self.orders = backend.real(order_weights(j, order))
        terms = [(zero, zero, zero)]  # (result, coefficient, source)
        for block, spin, lower, k, repeated in _slots(j, order):
            state, new = np.arange(block.start, block.stop), ~repeated
            later = block.stop == end  # a state's first slot brings the total along
            terms.append((state, 1 + later * n + spin, state))
            terms.append((lower[new], 1 + 2 * n + spin[new], state[new]))
            terms.append((state[new], 1 + (2 + k[new]) * n + spin[new], lower[new]))
            end = block.stop
        self._terms = [backend.index(np.concatenate(x)) for x in zip(*terms, strict=True)]
        levels = np.arange(1, min(order, round(2 * j.max())) + 1)[:, None]
        self._weights = backend.real(levels * (j - (levels - 1) / 2))

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        below = (c.from_below * self._weights).flatten(2)[:, :, None]
        table = torch.cat([c.total, c.total - c.same, -c.same, c.from_above, below], 3)
        sums = sparse_product(table[:, :, 0], states[:, 0].mT, len(self.orders), *self._terms)
        return sums.permute(0, 2, 3, 1)


@lru_cache(4)
def sparse(j: tuple[float, ...], order: int, backend: Backend) -> Sparse:
    """Compiled routines are kept by their arguments, so equal sets must be one object."""
    return Sparse(np.array(j), order, backend)


def symmetric_places(j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two places among those of `Symmetric` of each state up to the second order."""
    n, (_, first, second) = len(j), (slot.spin for slot in _slots(j, 2))
    head = np.arange(1 + n)
    return np.r_[head, 1 + n + first * n + second], np.r_[head, 1 + n + second * n + first]
