"""Sorting a bath into kinds, whose spins differ only in their strength and their frequency."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import MAX_J, MODE_TWO_J, lengths_of

_DIGITS = 9  # in which the directions and temperatures of a kind agree, whatever round-off did
_ALIGNED = 1e-12  # the sine of an angle that round-off may have made
_FEWEST = 4  # spins of a kind
_MOST_KINDS = 32  # each has its own quadrature, in Python
# A spin is strong, and stays as it is, if it outweighs one of the groups that the weaker ones would
# form, of which there are so many or more, and if the system can turn it by this angle.
_GROUPS, _FELT = 8, 0.05


class Kind(NamedTuple):
    spins: np.ndarray
    strength: np.ndarray  # g > 0, the norm of each one's tensor
    omega: np.ndarray  # with the field −ω e
    direction: np.ndarray  # e, along which all are polarised
    even: bool  # whether the coupling is across e, so that only even powers of g act
    exponent: float  # h, or if `thermal`, β = h/|ω|
    thermal: bool

    def exponents(self, omega: np.ndarray) -> np.ndarray:
        """h at these frequencies."""
        return self.exponent * (abs(omega) if self.thermal else np.ones_like(omega))

    def without(self, spins: np.ndarray) -> "Kind":
        """Less those of a mask."""
        return Kind(self.spins[~spins], self.strength[~spins], self.omega[~spins], *self[3:])


def coupling_range(problem: Problem) -> float:
    """The most that L may differ from the midpoints of its spectra."""
    return float(np.linalg.norm(np.ptp(problem.spectra, axis=1))) / 2


def kinds_of(problem: Problem, purified: bool) -> list[Kind]:
    """The largest. A spin that is polarised across its field belongs to none."""
    bath, tensors = problem.model.bath, problem.channels[1]
    strength = lengths_of(tensors.reshape(len(bath), -1))
    larmor = lengths_of(bath.field)
    direction = bath.axis.copy()
    free = (bath.exponent == 0) & (larmor > 0)
    direction[free] = -bath.field[free] / larmor[free, None]
    omega = -np.einsum("nb,nb->n", bath.field, direction)
    steady = lengths_of(bath.field + omega[:, None] * direction) <= _ALIGNED * larmor
    even = lengths_of(np.einsum("nab,nb->na", tensors, direction)) <= _ALIGNED * strength
    usable = steady & (strength > 0) & ((bath.j <= MAX_J) | (bath.two_j == MODE_TWO_J))
    if problem.modulated.any():  # the mean field that groups miss would depend on time
        usable &= even
    if purified:  # longer spins would need too many states
        usable &= np.isinf(bath.exponent) | (bath.two_j == 1)

    # Two projections at random tell directions apart, far faster than sorting whole rows.
    probes = np.random.default_rng(0).normal(size=(tensors[0].size + 4, 2))
    keys = tensors.reshape(len(bath), -1) @ probes[4:] / np.where(usable, strength, 1)[:, None]
    keys *= np.where(even, np.sign(keys[:, 0]), 1)[:, None]
    keys += direction @ probes[:3] + np.log(bath.two_j)[:, None] * probes[3]
    keys = keys.round(_DIGITS).view(complex)[:, 0]

    kinds = []
    for alike in _classes(np.flatnonzero(usable), keys[usable]):
        for spins, exponent, thermal in _by_state(alike, bath.exponent[alike], larmor[alike]):
            groups = max(np.ptp(omega[spins]) * problem.duration / 4, _GROUPS)
            spins = spins[~strong(problem, strength[spins], groups)]
            if len(spins) >= _FEWEST:
                shared = direction[spins[0]].copy(), bool(even[spins[0]]), exponent, thermal
                kinds.append(Kind(spins, strength[spins], omega[spins], *shared))
    return sorted(kinds, key=lambda kind: -len(kind.spins))[:_MOST_KINDS]


def _classes(spins: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """The largest sets of spins with equal keys."""
    if len(keys) >= _FEWEST and (keys == keys[0]).all():
        return [spins]
    values, sizes = np.unique(keys, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_KINDS]
    return [spins[keys == values[k]] for k in largest if sizes[k] >= _FEWEST]


def _by_state(
    spins: np.ndarray, h: np.ndarray, larmor: np.ndarray
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Those with one h or with one temperature, whichever are more, and then the rest."""
    if (h == h[0]).all():  # which spares a cold or a hot bath the sorting
        yield spins, float(h[0]), False
        return
    for _ in range(_MOST_KINDS):
        with np.errstate(divide="ignore", invalid="ignore"):
            options = np.array([h, h / larmor])
            keys = np.log(options).round(_DIGITS)
        keys[1, ~np.isfinite(keys[1])] = np.nan  # which has no temperature that h would not tell
        sets = [_commonest(row) for row in keys]
        thermal = bool(sets[1].sum() > sets[0].sum())
        if (chosen := sets[thermal]).sum() < _FEWEST:
            return
        yield spins[chosen], float(options[int(thermal), chosen.argmax()]), thermal
        spins, h, larmor = spins[~chosen], h[~chosen], larmor[~chosen]


def _commonest(keys: np.ndarray) -> np.ndarray:
    values, sizes = np.unique(keys, return_counts=True, equal_nan=False)
    return keys == values[sizes.argmax()] if len(keys) else np.zeros(0, bool)


def strong(
    problem: Problem, strength: np.ndarray, groups: float, most: float = np.inf
) -> np.ndarray:
    """Whether each spin outweighs one of so many groups, and is among the `most` strongest."""
    turning, largest = coupling_range(problem) * problem.duration, strength.max()
    if groups * largest**2 <= strength @ strength:
        return np.zeros(len(strength), bool)
    falling = np.sort(strength)[::-1]
    weaker = np.cumsum(falling[::-1] ** 2)[::-1]
    ordinary = (groups * falling**2 <= weaker) | (falling * turning < _FELT)
    first = np.flatnonzero(ordinary | (np.arange(len(falling)) >= most))[:1]
    return strength > (falling[first[0]] if len(first) else 0)
