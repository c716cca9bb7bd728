"""A system of two parts that evolve apart, such as radicals with no exchange and equal rates.

Each part has a map of its own, Λ_αβ(t) = tr[σ_α U (σ_β ⊗ ρ_bath) U†], and the whole has their
product. That is Eq. (32) of the theory.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact import spectral
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.cauchy import cauchy_sum
from spinqsd_tn.methods.exact.engine import Curves
from spinqsd_tn.methods.exact.pieces import Accuracy, gauss
from spinqsd_tn.methods.exact.spectral import oscillations, plain
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem

LARGEST_SYSTEM = 36
_ROUND_OFF = 4e-16  # of an operator's largest entry
_PANEL, _QUADRATURE = 100.0, Accuracy(0.0, 1e-14)  # radians
_LEAST_DECAY = 1e-3  # k t, below which the closed form of an integral loses digits
# Seconds for a pair of levels: at one time, and in a sum over the pairs of both parts.
_A_TIME, _A_SUM = 1.2e-9, 2e-6


class Part(NamedTuple):
    problem: Problem  # with its reduced state
    sectored: Sectored
    spins: np.ndarray  # of the whole bath

    @property
    def pairs(self) -> float:
        """Of levels, within each sector."""
        return self.problem.model.dimension**2 * self.sectored.groups.summed(2)


def parts_of(problem: Problem) -> tuple[Part, Part] | None:
    """If the system's basis is that of a product, whose factors share no term and no spin."""
    model, d = problem.model, problem.model.dimension
    if d > LARGEST_SYSTEM or problem.pulses or model.drives:
        return None
    if model.bath.pairs or len(problem.bilinear.operators) > 1:
        return None
    if model.loss is not None and not _same(model.loss, model.loss[0, 0] * np.eye(d)):
        return None
    for size in (n for n in range(2, d // 2 + 1) if d % n == 0):
        shape = size, d // size
        own, L = _local(model.static, shape), _local(problem.channels[0], shape)
        if not _same(model.static, _joined(*own) - model.static.trace() / d * np.eye(d)):
            continue
        zero = [0 * x for x in L]
        sides = [
            _same(problem.channels[0], x) for x in (_joined(L[0], zero[1]), _joined(zero[0], L[1]))
        ]
        used = np.asarray(problem.channels[1].any(2))
        first = ~used[:, ~sides[0]].any(1)
        if used[~first][:, ~sides[1]].any():
            continue
        states = _local(problem.state @ problem.state.conj().T, shape)
        spins = np.flatnonzero(first), np.flatnonzero(~first)
        one, other = (_part(problem, *x) for x in zip(own, L, states, spins, strict=True))
        return (one, other) if one and other else None
    return None


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    gap, size = (abs(x).max((-2, -1)) for x in (first - second, first))
    return np.asarray(gap <= 4 * _ROUND_OFF * size)


def _local(operators: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Their means over the second factor, and over the first."""
    legs = operators.reshape(*operators.shape[:-2], *shape, *shape)
    return np.einsum("...akbk->...ab", legs) / shape[1], np.einsum("...kakb->...ab", legs) / shape[
        0
    ]


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.kron(first, np.eye(second.shape[-1])) + np.kron(np.eye(first.shape[-1]), second)


def _part(
    problem: Problem, H: np.ndarray, L: np.ndarray, state: np.ndarray, spins: np.ndarray
) -> Part | None:
    bath = problem.model.bath.derived(spins, problem.channels[1][spins])
    loss = None if problem.model.loss is None else problem.model.loss[0, 0] * np.eye(len(H))
    model = Model(H, L, bath, loss=loss)
    values, vectors = np.linalg.eigh(state / state.trace())
    own = problem.derived(model, vectors * np.sqrt(values.clip(0)))
    return (sectored := Sectored.of(own)) and Part(own, sectored._replace(charges=None), spins)


@lru_cache
def _basis(d: int) -> np.ndarray:
    """Orthonormal Hermitian matrices (d², d, d), the first a multiple of 1."""
    diagonals = np.linalg.qr(np.column_stack([np.ones(d), np.eye(d)[:, :-1]]))[0].T
    found = [np.diag(x * np.sign(x[0] or 1)).astype(complex) for x in diagonals]
    for (s, r), phase in itertools.product(itertools.combinations(range(d), 2), (1, 1j)):
        found.append(unit := np.zeros((d, d), complex))
        unit[s, r], unit[r, s] = phase / math.sqrt(2), np.conj(phase) / math.sqrt(2)
    return np.array(found)


class _Map:
    """Λ without the loss. Its first row is constant, as is its first column if the bath is hot."""

    def __init__(self, part: Part) -> None:
        sectored, self.basis = part.sectored, _basis(part.problem.model.dimension)
        d, H, first = len(self.basis[0]), sectored.H, int(sectored.bath.is_unpolarised())
        self.rows, self.columns = np.mgrid[1 : d * d, first : d * d].reshape(2, -1)
        self.sectors: list[tuple[np.ndarray, np.ndarray]] = []  # energies, and M (C, n, n)
        for two_j, weight in zip(*(x.tolist() for x in sectored.groups.listed()), strict=True):
            energies, basis = np.linalg.eigh(plain(H.matrix(range(len(two_j)), two_j, H.system)))
            legs = basis.reshape(d, -1, size := len(basis))
            read = self._moved(legs, legs)
            start = (
                read / legs.shape[1]
                if first
                else self._moved(legs, sectored.bath_state(two_j) @ legs)
            )
            weights = read[1:, None].mT * (weight * start[first:])
            self.sectors.append((energies, weights.reshape(-1, size, size)))
        self.width = max(float(np.ptp(energies)) for energies, _ in self.sectors)

    def _moved(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left† (σ ⊗ 1) right, for each σ."""
        return np.tensordot(self.basis, left.conj().mT[:, None] @ right, 2)

    def at(self, times: np.ndarray) -> np.ndarray:
        found = np.zeros((len(times), len(self.basis), len(self.basis)))
        found[:, 0, 0] = 1
        for energies, weights in self.sectors:
            own = oscillations(weights[None], energies[None], times[None])[0]
            found[:, self.rows, self.columns] += own.real
        return found

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """ω ≤ 0 and w (n, 1 + C), with Λ = Re Σ w exp(−iωt). The first column is Λ₀₀."""
        constant = np.append(1, sum(np.trace(x, axis1=1, axis2=2) for _, x in self.sectors))
        pairs = [np.triu_indices(len(energies), 1) for energies, _ in self.sectors]
        count, first = 1 + sum(len(m) for m, _ in pairs), 1
        points, values = np.zeros(count), np.zeros((count, len(constant)), complex)
        values[0] = constant
        for (energies, weights), (m, n) in zip(self.sectors, pairs, strict=True):
            own, first = slice(first, first + len(m)), first + len(m)
            points[own], values[own, 1:] = energies[m] - energies[n], 2 * weights[:, m, n].T
        return points, values


def solve(problem: Problem, parts: tuple[Part, Part], with_spins: bool) -> Curves:
    maps = _Map(parts[0]), _Map(parts[1])
    d, rate = problem.model.dimension, parts[0].sectored.H.rate
    basis = np.einsum("aij,ckl->acikjl", maps[0].basis, maps[1].basis)
    basis = basis.reshape(*basis.shape[:2], d, d)
    start = np.einsum("acij,ji->ac", basis, problem.state @ problem.state.conj().T).real
    integrands = basis.reshape(*basis.shape[:2], -1) @ problem.observables.integrands

    def evolved(times: np.ndarray) -> np.ndarray:
        return (
            maps[0].at(times) @ start @ maps[1].at(times).mT * np.exp(-rate * times)[:, None, None]
        )

    times = problem.asked_times - problem.times[0]
    finite = times[np.isfinite(times)]
    states, integrals = (
        np.zeros((len(times), d, d), complex),
        np.zeros((len(times), integrands.shape[2]), complex),
    )
    states[: len(finite)] = np.tensordot(evolved(finite), basis, 2)
    if integrands.size:
        width = maps[0].width + maps[1].width + rate
        count = _by_quadrature(times, width, rate)[0]
        for k, nodes, weights in _panels(times[:count], width):
            own = np.tensordot(evolved(nodes), integrands, 2) * weights[:, None]
            np.add.at(integrals, k, own)
        integrals = integrals.cumsum(0)
        if count < len(times):
            tails = _tails(maps, start, integrands, np.append(0, times[count:]), rate)
            integrals[count:] = tails[0] - tails[1:]
    return Curves(states, integrals, _bath_spins(problem.model.bath, parts) if with_spins else None)


def seconds(problem: Problem, parts: tuple[Part, Part]) -> float:
    """Of one core, besides the diagonalisations."""
    times, each = problem.asked_times - problem.times[0], len(problem.times) * _A_TIME
    if problem.observables.integrated.any():
        rate = parts[0].sectored.H.rate
        each += _by_quadrature(times, problem.scales.total, rate)[1]
    return each * sum(x.pairs * (x.problem.model.dimension / 2) ** 4 for x in parts)


def _by_quadrature(times: np.ndarray, width: float, rate: float) -> tuple[int, float]:
    """Up to how many of the times it is cheapest to integrate numerically, and the whole cost."""
    nodes = np.cumsum(0.35 * width * np.diff(times, prepend=0) + 8)
    left = np.cumsum((rate * times < 40)[::-1])[::-1]  # the closed forms from each time on
    cost = nodes * _A_TIME + np.append(left[1:] + 1, 0) * _A_SUM
    cost[:-1][np.minimum(times[1:], 1e300) * rate < _LEAST_DECAY] = np.inf
    return int(cost.argmin()) + 1, float(cost.min())


def _panels(times: np.ndarray, width: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Nodes of Gauss's rule for frequencies up to `width`: their intervals, times and weights."""
    found, size = list[np.ndarray](), 0
    for k, (start, end) in enumerate(itertools.pairwise(times), 1):
        panels = math.ceil(width * (end - start) / 2 / _PANEL) or 1
        half = (end - start) / panels / 2
        x, weights = gauss(_QUADRATURE.count(math.ceil(width * half * 8) / 8) // 2 + 1)
        for panel in range(panels):
            found.append(np.array([0 * x + k, start + half * (2 * panel + 1 + x), half * weights]))
            if (size := size + len(x)) > 2048 or (k, panel) == (len(times) - 1, panels - 1):
                intervals, nodes, own = np.hstack(found)
                yield intervals.astype(int), nodes, own
                found, size = [], 0


def _tails(
    maps: tuple[_Map, _Map],
    start: np.ndarray,
    integrands: np.ndarray,
    times: np.ndarray,
    rate: float,
) -> np.ndarray:
    """The integrals (T, K) from each time to infinity."""
    (x, u), (y, v) = maps[0].lines(), maps[1].lines()
    y, v = np.concatenate([y, -y]), np.concatenate([v, v.conj()]) / 2
    (a, b), (c, e) = ((np.append(0, own.rows), np.append(0, own.columns)) for own in maps)
    found = np.zeros((len(times), integrands.shape[2]), complex)
    for k, unit in itertools.product(range(found.shape[1]), (1, 1j)):
        operator = (integrands[..., k] / unit).real
        if abs(operator).max() <= _ROUND_OFF * abs(integrands[..., k]).max():
            continue
        own = v @ (operator[np.ix_(a, c)] * start[np.ix_(b, e)]).T
        for n, t in enumerate(times):
            if rate * t < 40:
                turned = (
                    w * np.exp(-1j * t * p)[:, None] if t else w for p, w in ((x, u), (y, own))
                )
                total = cauchy_sum(x, next(turned), y, next(turned), rate)
                found[n, k] += unit * math.exp(-rate * t) * total
    return found


def _bath_spins(bath: SpinBath, parts: tuple[Part, Part]) -> np.ndarray:
    found = np.zeros((len(parts[0].problem.times), len(bath), 3))
    for problem, sectored, spins in (part for part in parts if len(part.spins)):
        found[:, spins] = spectral.solve([(problem, sectored)], True)[0].bath_spins
    return found
