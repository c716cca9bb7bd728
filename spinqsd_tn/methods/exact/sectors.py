"""Spins that are alike in coupling, field and state act only through their total spin.

So a group of them is a mixture of single spins, one of each total length, and the bath is a
mixture of smaller baths: its sectors. Three protons of a methyl group are a spin 3/2 or a spin ½.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.spin.operators import MAX_J
from spinqsd_tn.spin.thermal import populations

MOST_SECTORS = 256
_MOST_SPINS, _LARGEST = 2000, 1e12  # beyond, no memory holds even the largest sector
_MOST_GROUPS, _NEGLIGIBLE = 40, 1e-17


class Sector(NamedTuple):
    weight: float
    spins: np.ndarray  # the first spin of each group whose total spin is not 0
    two_j: np.ndarray  # those totals

    @classmethod
    def whole(cls, bath: SpinBath) -> "Sector":
        return cls(1.0, np.arange(len(bath)), bath.two_j)

    @property
    def dimension(self) -> float:
        return dimension(self.two_j + 1)

    def mixture(self, bath: SpinBath) -> float:
        """The number of pure states that it starts in, at most."""
        count = dimension(self.two_j[np.isfinite(bath.exponent[self.spins])] + 1)
        return max(count * bath.gibbs_state.concentration[0], 1) if bath.gibbs_state else count

    def purity(self, bath: SpinBath) -> float:
        """tr ρ² of its initial state, at most."""
        pairs = zip(bath.exponent[self.spins], self.two_j, strict=True)
        purity = math.prod(float((populations(h, two_j) ** 2).sum()) for h, two_j in pairs)
        return purity * bath.gibbs_state.concentration[1] if bath.gibbs_state else purity


class Sectors(NamedTuple):
    members: list[Sector]
    first: np.ndarray  # (N,): the first spin of each spin's group
    unmerged: int = 0  # spins with equal partners, whose group would give too many sectors


class EqualSpins(NamedTuple):
    """All groups of equal spins, of any size. Their totals are independent of each other."""

    spins: np.ndarray  # (G,): the first of each
    of_spin: np.ndarray  # (N,): the group of each
    two_j: list[np.ndarray]  # the totals of each
    weights: list[np.ndarray]  # and their probabilities

    @property
    def largest(self) -> float:
        """The dimension of the largest sector."""
        return math.prod(float(x[0] + 1) for x in self.two_j)

    def summed(self, power: int) -> float:
        """Σ Dᵖ over the sectors."""
        return math.prod(float(((x + 1.0) ** power).sum()) for x in self.two_j)

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """2j (S, G) and the weight of each sector, less those that round-off hides."""
        two_j, weights = np.zeros((1, 0), int), np.ones(1)
        for own, chances in zip(self.two_j, self.weights, strict=True):
            old, new = np.nonzero(np.outer(weights, chances) > _NEGLIGIBLE)
            two_j, weights = np.column_stack([two_j[old], own[new]]), weights[old] * chances[new]
        return two_j, weights


@lru_cache(4)
def equal_spins(bath: SpinBath) -> EqualSpins | None:
    """None if there are so many groups that no sector could be held."""
    if len(np.unique(abs(bath.coupling).sum((1, 2)))) > _MOST_GROUPS:
        return None
    rows = _described(bath)
    _, first, kind = np.unique(rows.view(f"V{8 * rows.shape[1]}").ravel(), True, True)
    if len(first) > _MOST_GROUPS:
        return None
    spins, of_spin = np.sort(first), np.argsort(np.argsort(first))[kind]
    own = np.bincount(of_spin).tolist(), bath.two_j[spins].tolist(), bath.exponent[spins].tolist()
    totals = [list(map(np.array, zip(*x, strict=True))) for x in map(_totals, *own)]
    return EqualSpins(spins, of_spin, [x[0] for x in totals], [x[1] for x in totals])


def _described(bath: SpinBath) -> np.ndarray:
    """A row for each spin, whose bytes are the same for equal spins."""
    coupling = bath.coupling.reshape(len(bath), 3 * bath.coupling.shape[1])
    single = np.zeros(len(bath), bool)  # a bilinear term is no function of a total spin
    if bath.quadrupole is not None:
        single |= bath.quadrupole.any((1, 2, 3))
    if bath.pairs is not None:
        single[bath.pairs.spins] = True
    columns = coupling, bath.field, bath.exponent, bath.axis, bath.j, single * single.cumsum()
    return np.ascontiguousarray(np.column_stack(columns) + 0.0)  # + 0.0 turns −0.0 into 0.0


def dimension(levels: np.ndarray) -> float:
    """The product of `levels` as a float, which stops growing long after any memory is full."""
    return float(np.prod(levels, dtype=float)) if np.log(levels).sum() < 300 else math.exp(300)


@lru_cache(1)
def sectors(bath: SpinBath) -> Sectors:
    whole = Sectors([Sector.whole(bath)], np.arange(len(bath)))
    if not 1 < len(bath) <= _MOST_SPINS:
        return whole
    first, count, unmerged = np.arange(len(bath)), 1, 0
    totals = {spin: [(two_j, 1.0)] for spin, two_j in enumerate(bath.two_j.tolist())}
    for group in sorted(_groups(bath), key=len, reverse=True):
        lengths = _totals(len(group), int(bath.two_j[group[0]]), bath.exponent[group[0]])
        if count * len(lengths) <= MOST_SECTORS:
            first[group], totals[group[0]], count = group[0], lengths, count * len(lengths)
        else:
            unmerged += len(group)
    spins = np.unique(first)
    if dimension(np.array([totals[spin][0][0] + 1 for spin in spins])) > _LARGEST:
        return whole._replace(unmerged=unmerged)
    members = []
    for choice in itertools.product(*(totals[spin] for spin in spins)):
        two_j, weights = map(np.array, zip(*choice, strict=True))
        members.append(Sector(float(weights.prod()), spins[two_j > 0], two_j[two_j > 0]))
    return Sectors(members, first, unmerged)


def _groups(bath: SpinBath) -> list[list[int]]:
    """The sets of two or more equal spins, each with a total spin of at most `MAX_J`."""
    alike: dict[bytes, list[int]] = {}
    for spin, row in enumerate(_described(bath)):
        alike.setdefault(row.tobytes(), []).append(spin)
    groups = []
    for spins in alike.values():
        most = int(MAX_J / bath.j[spins[0]])
        groups += [spins[k : k + most] for k in range(0, len(spins), most)]
    return [group for group in groups if len(group) > 1]


@lru_cache(256)
def _totals(count: int, two_j: int, h: float) -> list[tuple[int, float]]:
    """Twice each total spin of `count` spins ∝ exp(h e·J), largest first, and its probability."""
    if count == 1:
        return [(two_j, 1.0)]
    # The chance of each level below the top, without the tails that no number can hold.
    one, chances, lowest = populations(np.asarray(h), two_j), np.ones(1), 0
    for bit in f"{count:b}":
        chances, lowest = np.convolve(chances, chances), 2 * lowest
        chances = np.convolve(chances, one) if bit == "1" else chances
        first, last = np.flatnonzero(chances > 1e-40)[[0, -1]]
        chances, lowest = chances[first : last + 1], lowest + int(first)
    tops = chances - math.exp(-h) * np.append(0, chances[:-1])  # of the multiplets
    lengths = count * two_j - 2 * (lowest + np.arange(len(chances)))
    tops, lengths = tops[lengths >= 0], lengths[lengths >= 0]
    weights = tops * (np.expm1(-h * (lengths + 1)) / math.expm1(-h) if h else lengths + 1)
    pairs = zip(lengths.tolist(), (weights / weights.sum()).tolist(), strict=True)
    return [(length, weight) for length, weight in pairs if weight > 1e-18]
