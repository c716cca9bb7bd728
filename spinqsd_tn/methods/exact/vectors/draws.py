"""Sampled sectors: which ones a trajectory takes, and its random vector in each."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact.hamiltonian import Band, SpinTerms
from spinqsd_tn.methods.exact.sectors import MOST_LISTED, Sectors
from spinqsd_tn.methods.exact.vectors.layout import Layout
from spinqsd_tn.spin.labels import SECTOR, signs, uniforms

# A trajectory's draws are a lattice, shifted at random: each is fair, and together they are even.
DRAWS = 17
_GENERATOR = 5  # whose powers run through all the lattice's directions
WORTH_FIXING_JZ = 2**13  # amplitudes, below which the set-up of a sector is most of its cost


class Draw(NamedTuple):
    two_j: list[int]
    weight: float
    level: float | None  # the quantile of the bath's total Jz, unless the sector is summed whole


def draws(sectors: Sectors, seed: int, numbers: np.ndarray) -> Iterator[list[Draw]]:
    """For each trajectory. Their weights add up to 1."""
    groups, count, heavy = sectors.groups, DRAWS, list[Draw]()
    tables = [(two_j[:, None], weights) for two_j, weights in groups.totals]
    heaviest = math.prod(weights.max() for _, weights in tables)
    if heaviest * DRAWS >= 1 and groups.summed(0) <= MOST_LISTED:
        two_j, weights = sectors.table
        order = np.argsort(-weights, kind="stable")
        left = weights[order][::-1].cumsum()[::-1]
        # A sector is summed if it would be drawn at least once in any case.
        summed = weights[order] * (DRAWS - np.arange(len(order))) >= left
        summed[DRAWS - 1 :] = len(order) == DRAWS
        first = order[np.logical_and.accumulate(summed)]
        heavy = [Draw(two_j[k].tolist(), float(weights[k]), None) for k in first]
        tables, count = (
            [(np.delete(two_j, first, 0), np.delete(weights, first))],
            DRAWS - len(first),
        )
        if len(first) == len(weights):
            yield from [heavy] * len(numbers)
            return
    weight = float(tables[0][1].sum()) / count
    # The groups that vary most take the best directions of the lattice.
    rank = np.argsort(np.argsort([-len(weights) for _, weights in tables], kind="stable"))
    steps = [_lattice_step(k, count) for k in (0, *(rank + 1).tolist())]
    lattice = np.outer(np.arange(count), steps) / count
    for shift in uniforms(seed, numbers, range(len(steps)), SECTOR)[0]:
        x = 1 - abs(2 * ((lattice + shift) % 1) - 1)  # folded, so that it has no jump
        chosen = [two_j[_quantile(w, x[:, k])] for k, (two_j, w) in enumerate(tables, 1)]
        pairs = zip(np.hstack(chosen).tolist(), x[:, 0].tolist(), strict=True)
        yield heavy + [Draw(lengths, weight, level) for lengths, level in pairs]


def _lattice_step(direction: int, count: int) -> int:
    step = pow(_GENERATOR, direction, count)
    return next(k for k in range(step, 2 * DRAWS + 1) if math.gcd(k, count) == 1)


def _quantile(weights: np.ndarray, x: np.ndarray | float) -> np.ndarray:
    places = np.searchsorted(weights.cumsum(), x * weights.sum(), "right")
    return places.clip(max=np.flatnonzero(weights)[-1])


def space_of(sectors: Sectors, draw: Draw) -> "WholeSector":
    size = sectors.problem.model.dimension * math.prod(n + 1 for n in draw.two_j)
    fixed = sectors.charges is not None and draw.level is not None and size > WORTH_FIXING_JZ
    return FixedJz(sectors, draw) if fixed else WholeSector(sectors, draw)


class WholeSector:
    """The space of a draw's vectors (r, copies × d, stored states)."""

    copies = 1  # of the system's levels

    def __init__(self, sectors: Sectors, draw: Draw) -> None:
        self.sectors, self.draw, self.layout = sectors, draw, Layout.of(draw.two_j)

    def bands(self, H: SpinTerms) -> tuple[list[Band], list[Band]]:
        return self.layout.bands(H)

    def start(self, state: np.ndarray, key: tuple[int, int, int]) -> np.ndarray:
        """Vectors whose projectors sum to the draw's share of the initial state, on average."""
        bath = self._thermal(signs(*key, self.layout.rows * self.layout.length))
        bath *= math.sqrt(self.draw.weight / (abs(bath) ** 2).sum())
        return self._copied(state).reshape(state.shape[1], -1, 1) * bath

    def reduced(self, rho: np.ndarray) -> np.ndarray:
        """The system's ρ (k, d²), from that of all copies."""
        return rho

    def unfolded(self, vectors: np.ndarray) -> np.ndarray:
        """With an axis for the system and one for every group."""
        return vectors.reshape(*vectors.shape[:2], *(n + 1 for n in self.draw.two_j))

    def _copied(self, state: np.ndarray) -> np.ndarray:
        return state.T

    def _thermal(self, bath: np.ndarray) -> np.ndarray:
        sectors, two_j = self.sectors, self.draw.two_j
        if not sectors.bath.axis[sectors.groups.spins, :2].any():
            return bath * np.sqrt(sectors.populations(two_j))
        for root in sectors.spin_roots(two_j):  # each spin is turned as it comes to the front
            bath = (root @ bath.reshape(len(root), -1)).T.ravel()
        return bath


class FixedJz(WholeSector):
    """The draw fixes the total Jz too, so the level of the longest spin follows from the others,
    and is not stored. The system has a copy of its levels for each charge in its initial state.
    """

    def __init__(self, sectors: Sectors, draw: Draw) -> None:
        two_j, charges = draw.two_j, sectors.charges
        assert charges is not None and draw.level is not None
        self.sectors, self.draw, self._longest = sectors, draw, int(np.argmax(two_j))
        self.layout = Layout(
            two_j, [], [k for k, n in enumerate(two_j) if n and k != self._longest]
        )
        self._populations = sectors.spin_populations(two_j)
        occupied = np.unique(charges[sectors.problem.state.any(1)])[:, None]
        self.copies, self._occupied = len(occupied), charges == occupied
        # Σ k over the bath: at the start, and beside each level of each copy.
        self._first = int(_quantile(reduce(np.convolve, self._populations), draw.level))
        self._totals = (self._first + charges - occupied).ravel()

    def bands(self, H: SpinTerms) -> tuple[list[Band], list[Band]]:
        (within, across), k = super().bands(H), self._longest
        levels = self._totals[:, None] - self._stored_levels()
        return within + H.bands_of(k, self.draw.two_j[k], levels, 0), across

    def reduced(self, rho: np.ndarray) -> np.ndarray:
        """Two copies overlap where the bath has the same Jz."""
        rho = rho * (self._totals[:, None] == self._totals).ravel()
        return rho.reshape(len(rho), *2 * self._occupied.shape).sum((1, 3)).reshape(len(rho), -1)

    def unfolded(self, vectors: np.ndarray) -> np.ndarray:
        shape, d = [n + 1 for n in self.draw.two_j], self._occupied.shape[1]
        size, levels = shape.pop(self._longest), self._totals[:, None] - self._stored_levels()
        whole = np.zeros((len(vectors), d, vectors.shape[2], size), complex)
        s, b = np.nonzero((levels >= 0) & (levels < size))
        np.add.at(whole.transpose(1, 2, 3, 0), (s % d, b, levels[s, b]), vectors[:, s, b].T)
        return np.moveaxis(whole.reshape(len(vectors), d, *shape, size), -1, 2 + self._longest)

    def _copied(self, state: np.ndarray) -> np.ndarray:
        return self._occupied * state.T[:, None]

    def _thermal(self, bath: np.ndarray) -> np.ndarray:
        stored = [self._populations[k] for k in self.layout.inner]
        longest, level = self._populations[self._longest], self._first - self._stored_levels()
        weights = longest.take(level, mode="clip") * (level >= 0) * (level < len(longest))
        return bath * np.sqrt(reduce(np.multiply.outer, stored, np.ones(1)).ravel() * weights)

    def _stored_levels(self) -> np.ndarray:
        """Σ k over the stored spins, in each of their states."""
        levels = [np.arange(self.draw.two_j[k] + 1) for k in self.layout.inner]
        return reduce(np.add.outer, levels, np.zeros(1, int)).ravel()
