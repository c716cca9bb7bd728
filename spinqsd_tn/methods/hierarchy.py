"""The hierarchy truncated at an order, as in the paper."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.auxiliary import AuxiliaryStates, Bracket, Coefficients
from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.stepping import default_step
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_HUGE = 1e30


@dataclass(frozen=True, repr=False)
class Hierarchy(Method):
    """The auxiliary states up to an order, of which there are about Nᴷ/K!.

    At weak coupling g, the error of one trajectory falls as g²ᴷ⁺². It vanishes at K = Σ 2j.

    Args:
        order: The highest order K. The default is the paper's, 2.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"`.

    >>> Hierarchy(order=3)
    Hierarchy(order=3)
    """

    order: int | None = None

    READOUTS = ("nonlinear", "linear")
    TRUNCATION = "order"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            self._set("order", checks.whole_number(self.order, "order", 0))

    def resolve(self, problem: Problem) -> Self:
        dt = default_step(problem, problem.scales.total, 0.4)
        return self.fill(order=2, readout="nonlinear", dt=dt)

    def next_rung(self, problem: Problem, value: int, factor: float) -> int | None:
        return value + 1 if value < max(problem.model.bath.two_j.sum(), 1) else None

    def footprint(self, problem: Problem) -> Footprint:
        two_j, order = problem.model.bath.two_j, self._depth(problem)
        channels, size = len(problem.channels[0]), problem.state.size
        if order == 2:
            shared, each = 0.0, (1.0 + len(two_j)) ** 2 * ((6 + 2 * channels) * size + channels)
        else:
            count = _count(two_j, order)
            shared, each = count * (5 * order + 4), count * ((7 + 3 * channels) * size + channels)
        each += (30 + 9 * channels) * len(two_j)
        return Footprint(shared, each, each)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        j, order = problem.model.bath.j, self._depth(problem)
        count, bracket = second_order(j, backend) if order == 2 else any_order(j, order, backend)
        return AuxiliaryStates(problem, self.readout, labels, backend, count, bracket)

    def _depth(self, problem: Problem) -> int:
        assert self.order is not None
        return min(self.order, int(problem.model.bath.two_j.sum()))


def any_order(j: np.ndarray, order: int, backend: Backend) -> tuple[int, Bracket]:
    """States in rising order. Slot s of a state is the s-th of its excited spins, with repeats."""
    slots, count = [], 1
    tables = [np.zeros((1, 0), int)]
    lowers = [np.zeros((1, 0), int)]
    for depth in range(1, order + 1):
        table, lower = _next_order(tables[-1], lowers[-1], tables[-2:][0], j, depth)
        first = count - len(tables[-1])
        for slot in range(depth):
            spin = table[:, slot]
            k = (table == spin[:, None]).sum(1)
            indices = backend.index(spin), backend.index(first + lower[:, slot])
            weights = backend.real(1 / k), backend.real(j[spin] - (k - 1) / 2)
            slots.append((slice(count, count + len(table)), *indices, *weights))
        tables, lowers, count = [tables[-1], table], [lower], count + len(table)

    def bracket(states: Tensor, c: Coefficients) -> Tensor:
        sums = c.total * states
        for block, spin, lower, share, weight in slots:
            own = states[..., block]
            sums[..., block].addcmul_(c.same[..., spin], own, value=-1)
            sums[..., block].addcmul_(c.from_below[..., spin] * weight, states[..., lower])
            sums.index_add_(3, lower, c.from_above[..., spin] * share * own)
        return sums

    return count, bracket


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


def second_order(j: np.ndarray, backend: Backend) -> tuple[int, Bracket]:
    """The second order as a full symmetric matrix: twice the states, but products, not gathers."""
    n, lengths = len(j), backend.real(j)

    def bracket(states: Tensor, c: Coefficients) -> Tensor:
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

    return 1 + n + n * n, bracket


def _count(two_j: np.ndarray, order: int) -> float:
    """The number of multi-indices with |k| ≤ order, or a huge number."""
    if math.comb(len(two_j), min(order, len(two_j) // 2, 100)) > _HUGE:
        return _HUGE
    counts = np.ones(1)
    for size, repeats in zip(*np.unique(two_j, return_counts=True), strict=True):
        power = np.ones(size + 1)
        for bit in bin(repeats)[:1:-1]:
            counts = np.convolve(counts, power)[: order + 1] if bit == "1" else counts
            power = np.convolve(power, power)[: order + 1].clip(max=_HUGE)
        counts = counts.clip(max=_HUGE)
    return float(counts.sum())
