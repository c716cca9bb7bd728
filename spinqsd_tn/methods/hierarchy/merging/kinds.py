"""Sorting a bath into kinds, whose spins differ only in their strength and their frequency."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.spin.operators import MAX_J, MODE_TWO_J, lengths_of

_DIGITS = 9  # in which the temperatures of a kind agree, whatever round-off did
_ALIGNED = 1e-12  # the sine of an angle that round-off may have made
_ALIKE = 1e-6  # and that between the tensors of a kind, which may come in single precision
_IDLE = 1e-20  # radians. Even the most spins that turn the system by less leave only round-off
_WIDEST = 400  # the Δω t of one kind, which takes a hundred frequencies
_FEWEST = 4  # spins of a kind
_BLOCK = 2**14  # spins that are examined together, so that their arrays stay in the cache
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
        kept = ~spins if spins.any() else slice(None)
        return Kind(self.spins[kept], self.strength[kept], self.omega[kept], *self[3:])


def largest_coupling(problem: Problem) -> float:
    """The most that L may be. Its constant part counts too, since that tilts the spins."""
    return float(np.linalg.norm(abs(problem.spectra).max(1)))


def idle(problem: Problem) -> np.ndarray:
    """Whether each spin is as good as uncoupled."""
    norms = coupling_norms(problem.spectra, problem.strengths)
    return np.asarray(norms * problem.model.bath.j * (problem.duration or 1) <= _IDLE)


def kinds_of(problem: Problem, purified: bool, coupled: np.ndarray) -> list[Kind]:
    """The largest. A spin that is polarised across its field belongs to none."""
    bath = problem.model.bath
    blocks = (slice(k, k + _BLOCK) for k in range(0, len(bath), _BLOCK))
    parts = [_traits(problem, purified, block, coupled[block]) for block in blocks]
    usable, keys, strength, omega, even = map(np.concatenate, zip(*parts, strict=True))
    kinds, classes = [], _classes(np.flatnonzero(usable), keys)
    for alike in (band for x in classes for band in _bands(x, omega, problem.duration)):
        for spins, exponent, thermal in _by_state(alike, bath.exponent[alike], bath._larmor):
            shared = _directions(bath, spins[:1])[0], bool(even[spins[0]]), exponent, thermal
            kind = Kind(spins, strength[spins], omega[spins], *shared)
            groups = max(np.ptp(kind.omega) * problem.duration / 4, _GROUPS)
            kinds.append(kind.without(strong(problem, kind.strength, groups)))
    kinds = [kind for kind in kinds if len(kind.spins) >= _FEWEST]
    return sorted(kinds, key=lambda kind: -len(kind.spins))[:_MOST_KINDS]


def _directions(bath: SpinBath, spins: slice | np.ndarray) -> np.ndarray:
    """That of each one's polarisation, or else against its field."""
    direction, larmor = bath.axis[spins].copy("F"), bath._larmor[spins]
    free = np.flatnonzero((bath.exponent[spins] == 0) & (larmor > 0))
    direction[free] = -bath.field[spins][free] / larmor[free, None]
    return direction


def _traits(
    problem: Problem, purified: bool, spins: slice, coupled: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Whether each may be merged, the keys of those that may, and each one's g, ω and evenness."""
    bath, tensors = problem.model.bath, problem.channels[1][spins]
    field, two_j, direction = bath.field[spins], bath.two_j[spins], _directions(bath, spins)
    strength, omega = lengths_of(problem.strengths[spins]), -np.einsum("nb,nb->n", field, direction)
    steady = lengths_of(field + omega[:, None] * direction) <= _ALIGNED * bath._larmor[spins]
    along = lengths_of(np.einsum("nab,nb->na", tensors, direction))
    even = along <= _ALIKE * strength
    usable = steady & coupled & ((two_j <= 2 * MAX_J) | (two_j == MODE_TWO_J))
    if problem.modulated.any():  # the mean field that groups miss would depend on time
        usable &= along <= _ALIGNED * strength
    if purified:  # longer spins would need too many states
        usable &= np.isinf(bath.exponent[spins]) | (two_j == 1)

    # Two projections at random tell directions apart, far faster than sorting whole rows.
    probes = np.random.default_rng(0).normal(size=(tensors[0].size + 4, 2)).T
    keys = probes[:, 4:] @ tensors.reshape(len(field), -1).T
    keys *= np.where(even, np.sign(keys[0]), 1) / np.where(usable, strength, 1)
    keys += probes[:, :3] @ direction.T + probes[:, 3:4] * np.log(two_j)
    return usable, (keys[0] + 1j * keys[1])[usable], strength, omega, even


def _classes(spins: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """The largest sets of spins with nearly equal keys."""
    if len(keys) >= _FEWEST and np.ptp(keys.real) + np.ptp(keys.imag) < _ALIKE:
        return [spins]
    classes = []
    for first in keys[_largest_sets((keys / _ALIKE).round())]:
        near = abs(keys - first) < _ALIKE  # also those that were rounded the other way
        classes.append(spins[near])
        spins, keys = spins[~near], keys[~near]
    return [x for x in classes if len(x) >= _FEWEST]


def _largest_sets(values: np.ndarray) -> np.ndarray:
    """The place of one member of each."""
    _, firsts, sizes = np.unique(values, return_index=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_KINDS]
    return firsts[largest[sizes[largest] >= _FEWEST]]


def _bands(spins: np.ndarray, omega: np.ndarray, duration: float) -> list[np.ndarray]:
    """Cut by frequency, so that a few far spins do not make one rule span the gap."""
    if np.ptp(omega := omega[spins]) * duration <= _WIDEST:
        return [spins]
    bands = ((omega - np.median(omega)) * duration / _WIDEST).round()
    return [spins[bands == band] for band in bands[_largest_sets(bands)]]


def _by_state(
    spins: np.ndarray, h: np.ndarray, larmor: np.ndarray
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Those with one h or with one temperature, whichever are more, and then the rest."""
    if (h == h[0]).all():  # which spares a cold or a hot bath the sorting
        yield spins, float(h[0]), False
        return
    for _ in range(_MOST_KINDS):
        with np.errstate(divide="ignore", invalid="ignore"):
            options = np.array([h, h / larmor[spins]])
            keys = np.log(options).round(_DIGITS)
        keys[1, ~np.isfinite(keys[1])] = np.nan  # which has no temperature that h would not tell
        sets = [_commonest(row) for row in keys]
        thermal = bool(sets[1].sum() > sets[0].sum())
        if (chosen := sets[thermal]).sum() < _FEWEST:
            return
        yield spins[chosen], float(options[int(thermal), chosen.argmax()]), thermal
        spins, h = spins[~chosen], h[~chosen]


def _commonest(keys: np.ndarray) -> np.ndarray:
    values, sizes = np.unique(keys, return_counts=True, equal_nan=False)
    return keys == values[sizes.argmax()] if len(keys) else np.zeros(0, bool)


def strong(
    problem: Problem, strength: np.ndarray, groups: float, most: float = np.inf
) -> np.ndarray:
    """Whether each spin outweighs one of so many groups, and is among the `most` strongest."""
    turning, largest = largest_coupling(problem) * problem.duration, strength.max()
    if groups * largest**2 <= strength @ strength:
        return np.zeros(len(strength), bool)
    falling = np.sort(strength)[::-1]
    weaker = np.cumsum(falling[::-1] ** 2)[::-1]
    ordinary = (groups * falling**2 <= weaker) | (falling * turning < _FELT)
    first = np.flatnonzero(ordinary | (np.arange(len(falling)) >= most))[:1]
    return strength > (falling[first[0]] if len(first) else 0)
