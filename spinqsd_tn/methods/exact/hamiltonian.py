"""The Hamiltonian of a system and a sector of its bath, as bands, and the Jz that it may conserve.

A state of the bath is numbered by the levels k = j − m of its spins. The last runs fastest.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics.generator import half_step_factors, half_step_generators
from spinqsd_tn.model.bilinear import Bilinear
from spinqsd_tn.model.problem import Problem

_EQUAL_RATES = 2e-15  # their relative difference from round-off alone
_LONGEST_BOUNDED = 16  # 2j. A longer spin is bounded as a sum of such, which is 6 % too wide
_LADDER = np.array([[0, 0, 1], [0.5, -0.5j, 0], [0.5, 0.5j, 0]])  # Jᵃ = Σ_n [n, a] (Jᶻ, J⁺, J⁻)_n
_RAISED = np.array([0, 1, -1])  # m, by each of those


class Band(NamedTuple):
    """The term that adds profile[b] Σ operator[s, r] ψ[r, b + shift] to (Hψ)[s, b]."""

    operator: np.ndarray
    profile: np.ndarray
    shift: int


class Stage(NamedTuple):
    """What depends on time, while it is held constant."""

    system: np.ndarray
    factors: np.ndarray  # of the `Hamiltonian.parts`


class SpinTerms:
    """Σ (along Jᶻ + raising J⁺ + raising† J⁻) + the bilinear terms, for spins numbered from 0."""

    def __init__(
        self, L: np.ndarray, coupling: np.ndarray, bilinear: Bilinear, harmonic: np.ndarray
    ) -> None:
        V = np.einsum("nab,aij->bnij", coupling, L)
        self.dimension, self.along, self.raising = L.shape[1], V[2], (V[0] - 1j * V[1]) / 2
        self.bilinear, self.harmonic = bilinear, harmonic
        self._spectra: dict[tuple[tuple[int, int], ...], np.ndarray] = {}

    def bands(self, spins: Sequence[int], two_j: Sequence[int], pairs: bool = True) -> list[Band]:
        """Of these spins with these lengths, without `system`."""
        levels, strides = _levels(two_j)
        bands = []
        for k, spin in enumerate(spins):
            bands += self.bands_of(spin, two_j[k], levels[k], strides[k])
        terms = self.bilinear.among(spins)
        return bands + bilinear_bands(terms if pairs else terms.only(~terms.is_pair), two_j)

    def bands_of(self, spin: int, two_j: int, level: np.ndarray, stride: int) -> list[Band]:
        """The linear terms of a spin, which has this `level` in each state of the bath."""
        if not two_j:
            return []
        along, up, down = _ladders(two_j, level)
        if self.harmonic[spin]:
            up, down = np.sqrt(two_j * (level + 1) * (up > 0)), np.sqrt(two_j * level * (down > 0))
        return [
            Band(self.along[spin], along, 0),
            Band(self.raising[spin], up, stride),
            Band(self.raising[spin].conj().T, down, -stride),
        ]

    def matrix(self, two_j: Sequence[int], system: np.ndarray | None = None) -> np.ndarray:
        """On the system and all spins, with any matrix of the system alone."""
        system = np.zeros(2 * (self.dimension,)) if system is None else system
        alone = Band(system, np.ones(math.prod(n + 1 for n in two_j)), 0)
        return dense([alone, *self.bands(range(len(two_j)), two_j)])

    def bounds(self, two_j: Sequence[int], joint: int = 0) -> np.ndarray:
        """On the energy of the spins, from below and above, where there are no pairs. Spins are
        bounded together, which is tighter, up to a matrix of the size `joint`.
        """
        total, cluster, size = np.zeros(2), list[tuple[int, int]](), self.dimension
        for spin, length in enumerate(two_j):
            if (
                length >= _LONGEST_BOUNDED
                and spin not in self.bilinear.spins
                and not self.harmonic[spin]
            ):
                copies, length = divmod(length, _LONGEST_BOUNDED)
                total += copies * self._spectrum((spin, _LONGEST_BOUNDED))
            if not length:
                continue
            if cluster and size * (length + 1) > joint:
                total += self._spectrum(*cluster)
                cluster, size = [], self.dimension
            cluster.append((spin, length))
            size *= length + 1
        return total + self._spectrum(*cluster) if cluster else total

    def _spectrum(self, *cluster: tuple[int, int]) -> np.ndarray:
        """The least and the greatest energy of some spins, each given with its 2j."""
        if cluster not in self._spectra:
            spins, two_j = zip(*cluster, strict=True)
            self._spectra[cluster] = np.linalg.eigvalsh(dense(self.bands(spins, two_j)))[[0, -1]]
        return self._spectra[cluster]


class Hamiltonian(SpinTerms):
    """H − iκ/2 = system − i rate/2 + the constant terms of these spins + Σ f(t) parts, less a
    constant.

    The `rate` is the loss that all levels share, which only scales the result. The rest of the loss
    is part of `system`, and `damping` bounds it.
    """

    def __init__(self, problem: Problem, spins: np.ndarray) -> None:
        self.problem, self.model = problem, problem.model
        model, (L, coupling), steady = problem.model, problem.channels, ~problem.modulated
        self.identity, coupling, harmonic = (
            np.eye(L.shape[1]),
            coupling[spins],
            model.bath._harmonic,
        )
        super().__init__(
            np.concatenate([L[steady], self.identity[None]]),
            np.concatenate([coupling[:, steady], model.bath.field[spins, None]], 1),
            problem.bilinear.among(spins),
            np.zeros(len(spins), bool) if harmonic is None else harmonic[spins],
        )
        self.parts = [
            SpinTerms(L[[a]], coupling[:, [a]], self.bilinear.among([]), self.harmonic)
            for a in np.flatnonzero(problem.modulated)
        ]
        self.system = model.static - model.static.trace().real / self.dimension * self.identity + 0j
        self.rate = self.damping = 0.0
        if model.loss is not None:
            slowest, fastest = np.linalg.eigvalsh(model.loss)[[0, -1]].tolist()
            self.rate = (slowest + fastest) / 2
            if (fastest - slowest) / 4 > _EQUAL_RATES * self.rate:
                self.damping = (fastest - slowest) / 4
                self.system -= 0.5j * (model.loss - self.rate * self.identity)
        self.constant = Stage(self.system, np.zeros(len(self.parts)))

    @cached_property
    def is_real(self) -> bool:
        parts = self.system, self.along, self.raising, _in_ladders(self.bilinear)
        return not (self.model.drives or any(x.imag.any() for x in parts))

    @cached_property
    def pattern(self) -> np.ndarray:
        """Where `system` may have entries, at any time."""
        loss = [] if self.model.loss is None else [self.model.loss]
        drives = [drive.operator for drive in self.model.drives]
        return np.any([self.identity, self.system, *loss, *drives], 0)

    def stages(self, t: float, dt: float) -> list[Stage]:
        """Those that follow the drives over a step, each for an equal share."""
        if not self.model.drives:
            return [self.constant]
        shared_loss = 0.5j * self.rate * self.identity
        systems = [x + shared_loss for x in half_step_generators(self.model, t, dt)]
        return list(map(Stage, systems, part_factors(self.problem, t, dt)))

    def matrix(self, two_j: Sequence[int], system: np.ndarray | None = None) -> np.ndarray:
        return super().matrix(two_j, self.system if system is None else system)

    def centred(self, system: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
        """`system` less the constant that centres the spectrum of H, if the energy of the spins is
        within `bounds`. Also a bound on the norm of H − iκ/2 after that.
        """
        low, high = bounds + np.linalg.eigvalsh((system + system.conj().T) / 2)[[0, -1]]
        radius = (high - low) / 2 + self.damping + self.rate / 2
        return system - (low + high) / 2 * self.identity, float(radius)

    def charges(self, others: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """Whole numbers c for the system's levels, such that H and the other operators conserve
        c + Σ Jᶻ. None if there are none.
        """
        ladders = abs(_in_ladders(self.bilinear)).sum(0)
        if ladders[_RAISED[:, None] != -_RAISED].any():
            return None
        along = [x.along.any(0) for x in (self, *self.parts)]
        keeps = np.any([self.identity, self.system, *along, ladders.any((0, 1)), *others], 0)
        lowers = np.any([x.raising.any(0) for x in (self, *self.parts)], 0)
        links, change = keeps | keeps.T | lowers | lowers.T, lowers.T.astype(int) - lowers
        charges = np.full(self.dimension, np.nan)
        while (unknown := np.isnan(charges)).any():
            rows, columns = np.nonzero(links & unknown[:, None] & ~unknown)
            charges[rows] = charges[columns] + change[rows, columns]
            if not len(rows):
                charges[unknown.argmax()] = 0
        gaps = charges[:, None] - charges
        return None if gaps[keeps].any() or (gaps[lowers] != -1).any() else charges.astype(int)


def part_factors(problem: Problem, t: float, dt: float) -> np.ndarray:
    """(2, parts), in the halves of a step."""
    if not problem.modulated.any():
        return np.zeros((2, 0))
    return half_step_factors(problem, t, dt)[:, problem.modulated]


def bilinear_bands(terms: Bilinear, two_j: Sequence[int]) -> list[Band]:
    if not len(terms.spins):
        return []
    (levels, strides), bands = _levels(two_j), []
    for (i, k), operators in zip(terms.spins.tolist(), _in_ladders(terms), strict=True):
        for n, m in zip(*np.nonzero(operators.any((2, 3))), strict=True):
            second = levels[k] + (i == k) * _RAISED[n]
            profile = _ladders(two_j[i], levels[i])[n] * _ladders(two_j[k], second)[m]
            shift = _RAISED[n] * strides[i] + _RAISED[m] * strides[k]
            bands.append(Band(operators[n, m], profile, int(shift)))
    return bands


def dense(bands: Sequence[Band]) -> np.ndarray:
    """The sum of one band or more, (d D, d D)."""
    d, size = len(bands[0].operator), len(bands[0].profile)
    H = np.zeros((size, size, d, d), complex)
    for operator, profile, shift in bands:
        rows = np.flatnonzero(profile)
        H[rows, rows + shift] += profile[rows, None, None] * operator
    return H.transpose(2, 0, 3, 1).reshape(d * size, -1)


def real_if_it_is(array: np.ndarray) -> np.ndarray:
    return array if array.imag.any() else np.ascontiguousarray(array.real)


def _levels(two_j: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """The level of each spin in each state, (spins, D), and the stride of each spin."""
    shape = [n + 1 for n in two_j]
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    return np.indices(shape).reshape(len(shape), math.prod(shape)), strides


def _ladders(two_j: int, level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of Jᶻ, J⁺ and J⁻ in these rows."""
    up, down = (level + 1) * (two_j - level), level * (two_j + 1 - level)
    return two_j / 2 - level, np.sqrt(np.maximum(up, 0)), np.sqrt(np.maximum(down, 0))


def _in_ladders(terms: Bilinear) -> np.ndarray:
    """The system's operators (P, 3, 3, d, d) beside each product of those."""
    return np.einsum("pcnm,cij->pnmij", _LADDER @ terms.tensors @ _LADDER.T, terms.operators)
