"""Spins that are alike in coupling, field and state act only through their total spin.

So a group of them is a mixture of single spins, one of each total length. Three protons of a methyl
group are a spin 3/2 or a spin ½.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.spin.operators import MAX_J
from spinqsd_tn.spin.thermal import TotalSpin, total_spin

MOST_SECTORS = 256  # that are held at once, and take their turns in every step
_SAMPLE = 1000  # spins, which tell at once that most large baths have too many groups
_MOST_GROUPS = 40  # beyond, no memory holds the largest sector
_MOST_SPINS = 2000  # likewise, if no total may exceed `MAX_J`
_LARGEST = 1e12  # likewise, for its dimension
_HUGE = math.exp(300)  # a dimension whose square is still a float


class Groups(NamedTuple):
    """A bath as G groups of equal spins. Their totals are independent of each other."""

    spins: np.ndarray  # (G,): the first of each
    of_spin: np.ndarray  # (N,): the group of each
    longest: np.ndarray  # (G,): twice the longest total of each
    mixtures: dict[int, TotalSpin]  # of the groups of several spins
    unmerged: int = 0  # spins that are held singly although they have equal partners

    @classmethod
    def of(cls, bath: SpinBath, first: np.ndarray) -> Self:
        """`first` holds, for each spin, the first spin of its group."""
        spins, of_spin, counts = np.unique(first, return_inverse=True, return_counts=True)
        longest, mixtures = bath.two_j[spins], {}
        for k in np.flatnonzero(counts > 1).tolist():
            mixtures[k] = total_spin(int(counts[k]), int(longest[k]), bath.exponent[spins[k]])
            longest[k] = mixtures[k].two_j[0]
        return cls(spins, of_spin, longest, mixtures)

    @classmethod
    def singles(cls, bath: SpinBath) -> Self:
        return cls(np.arange(len(bath)), np.arange(len(bath)), bath.two_j, {})

    @property
    def totals(self) -> list[TotalSpin]:
        singles = (TotalSpin(two_j, np.ones(1)) for two_j in self.longest[:, None])
        return [self.mixtures.get(k, single) for k, single in enumerate(singles)]

    @property
    def sizes(self) -> np.ndarray:
        """(N, 1): the number of spins in the group of each."""
        return np.bincount(self.of_spin)[self.of_spin, None]

    @property
    def largest(self) -> float:
        """The dimension of the largest sector."""
        return dimension(self.longest + 1)

    def summed(self, power: int) -> float:
        """Σ Dᵖ over the sectors. The power 0 gives their number."""
        factors = (self.longest + 1.0) ** power
        for k, total in self.mixtures.items():
            factors[k] = ((total.two_j + 1.0) ** power).sum()
        return dimension(factors)

    def combinations(self, negligible: float) -> tuple[np.ndarray, np.ndarray]:
        """2j (S, G) and the weight (S,) of each sector. The last group runs fastest."""
        two_j, weights = self.longest[None], np.ones(1)
        for k, total in self.mixtures.items():
            old, new = np.nonzero(np.outer(weights, total.weights) > negligible)
            two_j, weights = two_j[old], weights[old] * total.weights[new]
            two_j[:, k] = total.two_j[new]
        return two_j, weights


def dimension(levels: np.ndarray) -> float:
    """The product of `levels`, which stops growing long after any memory is full."""
    with np.errstate(over="ignore"):
        return min(float(levels.prod(dtype=float)), _HUGE)


def first_equal(rows: np.ndarray) -> np.ndarray:
    """For each row of floats, the index of the first that equals it."""
    rows = np.ascontiguousarray(rows + 0.0)  # + 0.0 turns −0.0 into 0.0
    keys = rows.view(f"V{8 * rows.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def equal_spins(bath: SpinBath) -> Groups | None:
    """Groups of any size. None if they are so many that no sector could be held."""
    sample = bath.coupling[:: len(bath) // _SAMPLE + 1]
    return None if len(np.unique(abs(sample).sum((1, 2)))) > _MOST_GROUPS else _equal_spins(bath)


@lru_cache(4)
def _equal_spins(bath: SpinBath) -> Groups | None:
    bilinear = np.zeros(len(bath), bool)  # such a term is no function of a total spin
    if bath.quadrupole is not None:
        bilinear |= bath.quadrupole.any((1, 2, 3))
    if bath._harmonic is not None:  # nor is that of a mode under a cap
        bilinear |= bath._harmonic
    if bath.states:  # whose state is none either
        bilinear |= bath.states.kinds >= 0
    if bath.pairs is not None:
        bilinear[bath.pairs.spins] = True
    coupling = bath.coupling.reshape(len(bath), 3 * bath.coupling.shape[1])
    traits = coupling, bath.field, bath.exponent, bath.axis, bath.j, bilinear * bilinear.cumsum()
    origins = [] if bath._origins is None else [bath._origins]
    first = first_equal(np.column_stack([*traits, *origins]))
    return Groups.of(bath, first) if len(np.unique(first)) <= _MOST_GROUPS else None


def limited_groups(bath: SpinBath) -> Groups:
    """As many as give at most `MOST_SECTORS`, the largest first. No total exceeds `MAX_J`."""
    equal = equal_spins(bath) if len(bath) <= _MOST_SPINS else None
    return _limited(bath) if equal is not None and equal.mixtures else Groups.singles(bath)


@lru_cache(1)
def _limited(bath: SpinBath) -> Groups:
    equal, candidates = _equal_spins(bath), []
    assert equal is not None
    for k in equal.mixtures:
        spins = np.flatnonzero(equal.of_spin == k)
        most = max(int(MAX_J / bath.j[spins[0]]), 1)
        candidates += np.split(spins, range(most, len(spins), most))
    first, sectors, unmerged = np.arange(len(bath)), 1, 0
    for spins in sorted(candidates, key=len, reverse=True):
        total = total_spin(len(spins), int(bath.two_j[spins[0]]), bath.exponent[spins[0]])
        if sectors * len(total.two_j) <= MOST_SECTORS:
            first[spins] = spins[0]
            sectors *= len(total.two_j)
        else:
            unmerged += len(spins)
    groups = Groups.of(bath, first)
    groups = groups if groups.largest <= _LARGEST else Groups.singles(bath)
    return groups._replace(unmerged=unmerged)
