"""Spins that are alike in coupling, field and state act only through their total spin.

So a group of them is a mixture of single spins, one of each total length, and the bath is a
mixture of smaller baths: its sectors. Three protons of a methyl group are a spin 3/2 or a spin ½.
"""

import itertools
import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.spin.operators import MAX_J
from spinqsd_tn.spin.thermal import populations

MOST_SECTORS = 256
_MOST_SPINS, _LARGEST = 2000, 1e12  # beyond, no memory holds even the largest sector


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
        """The number of pure states that it starts in."""
        return dimension(self.two_j[np.isfinite(bath.exponent[self.spins])] + 1)

    def purity(self, bath: SpinBath) -> float:
        """tr ρ² of its initial state."""
        pairs = zip(bath.exponent[self.spins], self.two_j, strict=True)
        return math.prod(float((populations(h, two_j) ** 2).sum()) for h, two_j in pairs)


class Sectors(NamedTuple):
    members: list[Sector]
    first: np.ndarray  # (N,): the first spin of each spin's group
    unmerged: int = 0  # spins with equal partners, whose group would give too many sectors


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
    columns = bath.coupling.reshape(len(bath), -1), bath.field, bath.exponent, bath.axis, bath.j
    alike: dict[bytes, list[int]] = {}
    for spin, row in enumerate(np.column_stack(columns) + 0.0):  # + 0.0 turns −0.0 into 0.0
        alike.setdefault(row.tobytes(), []).append(spin)
    groups = []
    for spins in alike.values():
        most = int(MAX_J / bath.j[spins[0]])
        groups += [spins[k : k + most] for k in range(0, len(spins), most)]
    return [group for group in groups if len(group) > 1]


def _totals(count: int, two_j: int, h: float) -> list[tuple[int, float]]:
    """Twice each total spin of `count` spins ∝ exp(h e·J), largest first, and its probability."""
    states = reduce(np.convolve, [np.ones(two_j + 1)] * count)  # at each level below the top
    top = count * two_j
    boltzmann = np.exp(-h) ** np.arange(top + 1)
    multiplets = np.diff(states[: top // 2 + 1], prepend=0)
    weights = multiplets * [boltzmann[k : top + 1 - k].sum() for k in range(len(multiplets))]
    weights /= weights.sum()
    return [(top - 2 * k, weight) for k, weight in enumerate(weights.tolist()) if weight > 1e-18]
