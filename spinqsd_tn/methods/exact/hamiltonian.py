"""The Hamiltonian of a system and a sector of its bath, as bands, and the Jz that it may conserve.

A state of the bath is numbered by the levels k = j − m of its spins. The last runs fastest.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import Bilinear
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.thermal import populations, roots

_EQUAL_RATES = 2e-15  # their relative difference from round-off alone
_LONGEST_BOUNDED = 16  # 2j. A longer spin is bounded as a sum of such, which is 6 % too wide
_LADDER = np.array([[0, 0, 1], [0.5, -0.5j, 0], [0.5, 0.5j, 0]])  # Jᵃ = Σ_n [n, a] (Jᶻ, J⁺, J⁻)_n
_RAISED = np.array([0, 1, -1])  # m, by each of those


class Band(NamedTuple):
    """The term that adds profile[b] Σ operator[s, r] ψ[r, b + shift] to (Hψ)[s, b]."""

    operator: np.ndarray
    profile: np.ndarray
    shift: int


class Hamiltonian:
    """H − iκ/2 = system − i rate/2 + Σ (along Jᶻ + raising J⁺ + raising† J⁻) + the
    bilinear terms, less a constant.

    The `rate` is the loss that all levels share, which only scales the result.
    """

    def __init__(
        self,
        system: np.ndarray,
        loss: np.ndarray | None,
        along: np.ndarray,
        raising: np.ndarray,
        bilinear: Bilinear,
    ) -> None:
        self.bilinear = bilinear
        self.along, self.raising, self.dimension = along, raising, len(system)
        rates = np.zeros(1) if loss is None else np.linalg.eigvalsh(loss)
        self.rate, self.damping = float(rates[0] + rates[-1]) / 2, float(np.ptp(rates)) / 4
        self.damping *= self.damping > _EQUAL_RATES * self.rate  # a bound on Im H
        self._loss = 0 if loss is None or not self.damping else loss - self.rate * self.identity
        self.system = self.with_loss(system)
        self._spectra: dict[tuple[tuple[int, int], ...], np.ndarray] = {}

    @classmethod
    def of(cls, problem: Problem, spins: np.ndarray) -> "Hamiltonian":
        """With these spins of the bath, which are then numbered from 0."""
        model, d = problem.model, problem.model.dimension
        L, coupling = problem.channels
        V = np.einsum("nab,aij->bnij", coupling[spins], L)
        V += model.bath.field[spins].T[..., None, None] * np.eye(d)
        return cls(
            model.static, model.loss, V[2], (V[0] - 1j * V[1]) / 2, problem.bilinear.among(spins)
        )

    @property
    def identity(self) -> np.ndarray:
        return np.eye(self.dimension)

    def with_loss(self, H: np.ndarray) -> np.ndarray:
        return H - H.trace().real / len(H) * self.identity - 0.5j * self._loss

    @cached_property
    def is_real(self) -> bool:
        parts = self.system, self.along, self.raising, _in_ladders(self.bilinear)
        return not any(x.imag.any() for x in parts)

    def bands(self, spins: Sequence[int], two_j: Sequence[int]) -> list[Band]:
        """Those of the spins, without `system`."""
        shape = [n + 1 for n in two_j]
        levels, found = np.indices(shape).reshape(len(shape), math.prod(shape)), list[Band]()
        for k, spin in enumerate(spins):
            found += self.bands_of(spin, two_j[k], levels[k], math.prod(shape[k + 1 :]))
        own = self.bilinear.among(spins)
        for (i, k), operators in zip(own.spins.tolist(), _in_ladders(own), strict=True):
            for n, m in zip(*np.nonzero(operators.any((2, 3))), strict=True):
                second = levels[k] + (i == k) * _RAISED[n]
                profile = _ladders(two_j[i], levels[i])[n] * _ladders(two_j[k], second)[m]
                shift = _RAISED[n] * math.prod(shape[i + 1 :]) + _RAISED[m] * math.prod(
                    shape[k + 1 :]
                )
                found.append(Band(operators[n, m], profile, int(shift)))
        return found

    def bands_of(self, spin: int, two_j: int, level: np.ndarray, stride: int) -> Iterator[Band]:
        if not two_j:
            return
        along, up, down = _ladders(two_j, level)
        yield Band(self.along[spin], along, 0)
        yield Band(self.raising[spin], up, stride)
        yield Band(self.raising[spin].conj().T, down, -stride)

    def matrix(self, spins: Sequence[int], two_j: Sequence[int], system: np.ndarray) -> np.ndarray:
        d, size = self.dimension, math.prod(n + 1 for n in two_j)
        H = np.zeros((size, size, d, d), complex)
        for operator, profile, shift in [Band(system, np.ones(size), 0), *self.bands(spins, two_j)]:
            rows = np.flatnonzero(profile)
            H[rows, rows + shift] += profile[rows, None, None] * operator
        return H.transpose(2, 0, 3, 1).reshape(d * size, -1)

    def bounds(self, spins: Sequence[int], two_j: Sequence[int], joint: int = 0) -> np.ndarray:
        """On the energy of the spins, from below and above. Spins are bounded together, which is
        tighter, up to a matrix of the size `joint`. Pairs do not count.
        """
        total, group, size = np.zeros(2), list[tuple[int, int]](), self.dimension
        for spin, own in zip(spins, two_j, strict=True):
            whole = spin in self.bilinear.spins
            times, own = (0, int(own)) if whole else divmod(int(own), _LONGEST_BOUNDED)
            if times:
                total += times * self._spectrum(((spin, _LONGEST_BOUNDED),))
            if group and size * (own + 1) > joint:
                total, group, size = total + self._spectrum(tuple(group)), [], self.dimension
            group, size = [*group, (spin, own)], size * (own + 1)
        return total + self._spectrum(tuple(group)) if group else total

    def _spectrum(self, group: tuple[tuple[int, int], ...]) -> np.ndarray:
        if group not in self._spectra:
            spins, two_j = zip(*group, strict=True)
            H = self.matrix(spins, two_j, 0 * self.identity)
            self._spectra[group] = np.linalg.eigvalsh(H)[[0, -1]]
        return self._spectra[group]

    def charges(self, others: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """Whole numbers c for the system's levels, such that H and the other operators conserve
        c + Σ Jᶻ. None if there are none.
        """
        ladders = abs(_in_ladders(self.bilinear)).sum(0)
        if ladders[_RAISED[:, None] != -_RAISED].any():
            return None
        level = np.any([self.identity, self.system, *self.along, ladders.any((0, 1)), *others], 0)
        lowers = self.raising.any(0)
        links = level | level.T | lowers | lowers.T
        change, found = lowers.T.astype(int) - lowers, np.full(self.dimension, np.nan)
        while (unknown := np.isnan(found)).any():
            rows, columns = np.nonzero(links & unknown[:, None] & ~unknown)
            found[rows] = found[columns] + change[rows, columns]
            if not len(rows):
                found[unknown.argmax()] = 0
        gaps = found[:, None] - found
        return None if gaps[level].any() or (gaps[lowers] != -1).any() else found.astype(int)


def _ladders(two_j: int, level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of Jᶻ, J⁺ and J⁻ in these rows."""
    up, down = (level + 1) * (two_j - level), level * (two_j + 1 - level)
    return two_j / 2 - level, np.sqrt(np.maximum(up, 0)), np.sqrt(np.maximum(down, 0))


def _in_ladders(terms: Bilinear) -> np.ndarray:
    """The system's operators (P, 3, 3, d, d) beside each product of those."""
    return np.einsum("pcnm,cij->pnmij", _LADDER @ terms.tensors @ _LADDER.T, terms.operators)


def level_weights(h: float, axis: np.ndarray, two_j: int) -> np.ndarray | None:
    """The populations of the levels k in the state ∝ exp(h axis·J). None if it has coherences."""
    if axis[:2].any():
        return None
    return populations(np.asarray(h), two_j)[:: 1 if axis[2] > 0 else -1]


def state_root(h: float, axis: np.ndarray, two_j: int) -> np.ndarray:
    """R, with R R† that state."""
    if (weights := level_weights(h, axis, two_j)) is not None:
        return np.diag(np.sqrt(weights))
    return roots(np.asarray(h), axis, two_j)


def sector_root(bath: SpinBath, spins: np.ndarray, two_j: Sequence[int] | np.ndarray) -> np.ndarray:
    """R (D, rank), with R R† the state of a sector in which these spins have these lengths."""
    factors, state = {}, bath.gibbs_state
    for k, spin in enumerate(spins):
        if not (state and state.beta[spin]):
            factors[k,] = state_root(bath.exponent[spin], bath.axis[spin], two_j[k])
    if state:
        factors |= {tuple(np.searchsorted(spins, x)): state.root(x) for x in state.components}
    root = reduce(np.kron, [np.ones((1, 1)), *(x[:, x.any(0)] for x in factors.values())])
    order = [k for places in factors for k in places]
    legs = root.reshape(*(two_j[k] + 1 for k in order), -1)
    return legs.transpose(*np.argsort(order), -1).reshape(root.shape)
