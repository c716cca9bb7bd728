"""Two parts that evolve apart, such as radicals with no exchange and equal rates.

The whole has the product of their maps, Eq. (32) of the theory. An integral is taken by Gauss's
rule at early times, and in closed form at late ones.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from spinqsd_tn.methods.exact.chebyshev import SeriesAccuracy, gauss, term_count
from spinqsd_tn.methods.exact.diagonalisation.cauchy import cauchy_sum
from spinqsd_tn.methods.exact.diagonalisation.eigenstates import AT_ONCE
from spinqsd_tn.methods.exact.diagonalisation.factors import (
    ROUND_OFF,
    Radical,
    RadicalMap,
    radicals_of,
)
from spinqsd_tn.methods.exact.diagonalisation.solver import A_SECTOR, PRODUCT, Diagonalisation
from spinqsd_tn.methods.exact.direct import HostSolver, as_curves
from spinqsd_tn.methods.plan import Curves
from spinqsd_tn.model.problem import Problem

_PANEL = 100.0  # radians, on either side of the centre of one Gauss's rule
_LEAST_DECAY = 1e-3  # k t, below which the closed form of an integral loses digits
_DECAYED = 40  # k t, beyond which round-off hides what is left
# Seconds of one core, for a pair of levels.
_A_TIME = 1.2e-9  # at one time
_A_SUM = 2e-6  # in a sum over the pairs of both parts


class SeparableRadicals(HostSolver):
    def __init__(self, problem: Problem, radicals: tuple[Radical, Radical]) -> None:
        self.problem, self.radicals, self.rate = problem, radicals, radicals[0].sectors.H.rate
        self._times = problem.asked_times - problem.times[0]
        self._parts = [Diagonalisation(radical.sectors, None) for radical in radicals]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        radicals = radicals_of(problem)
        return radicals and cls(problem, radicals)

    def curves(self, with_spins: bool) -> Curves:
        problem, times, rate, d = self.problem, self._times, self.rate, self.problem.model.dimension
        first, second = (RadicalMap(radical.sectors) for radical in self.radicals)
        basis = np.einsum("aij,ckl->acikjl", first.basis, second.basis)
        basis = basis.reshape(*basis.shape[:2], d, d)
        start = np.einsum("acij,ji->ac", basis, problem.state @ problem.state.conj().T).real
        integrands = basis.reshape(*basis.shape[:2], -1) @ problem.observables.integrands

        def evolved(times: np.ndarray) -> np.ndarray:
            decay = np.exp(-rate * times)[:, None, None]
            return first.at(times) @ start @ second.at(times).mT * decay

        states, finite = np.zeros((len(times), d, d), complex), np.isfinite(times)
        states[finite] = np.tensordot(evolved(times[finite]), basis, 2)
        integrals = np.zeros((len(times), integrands.shape[2]), complex)
        if integrands.size:
            width = first.width + second.width + rate
            early = _by_quadrature(times, width, rate)[0]
            for intervals, nodes, weights in _panels(times[:early], width):
                terms = np.tensordot(evolved(nodes), integrands, 2) * weights[:, None]
                np.add.at(integrals, intervals, terms)
            integrals = integrals.cumsum(0)
            if early < len(times):
                tails = _tails((first, second), start, integrands, [0, *times[early:]], rate)
                integrals[early:] = tails[0] - tails[1:]
        spins = {"bath_spins": self._bath_spins()} if with_spins else {}
        return as_curves(states=states, integrals=integrals, **spins)

    def _bath_spins(self) -> np.ndarray:
        spins = np.zeros((len(self._times), len(self.problem.model.bath), 3))
        for radical, part in zip(self.radicals, self._parts, strict=True):
            if len(radical.spins):
                spins[:, radical.spins] = part.curves(True)["bath_spins"][0].numpy()
        return spins

    def seconds(self) -> float:
        a_pair, total = len(self._times) * _A_TIME, 30 * A_SECTOR
        if self.problem.observables.integrated.any():
            a_pair += _by_quadrature(self._times, self.problem.scales.total, self.rate)[1]
        for part in self._parts:
            sizes, d = part.sizes, part.problem.model.dimension
            total += part.seconds_in_lapack() + sizes.set_up + 2 * d * PRODUCT * sizes.cubes
            total += a_pair * sizes.squares * (d / 2) ** 4
        return total

    def memory(self) -> float:
        copies = 7 if self.problem.observables.integrated.any() else 3
        kept = copies * sum(x.sizes.squares * x.problem.model.dimension**4 for x in self._parts)
        return kept + 4 * min(AT_ONCE, kept * len(self._times))


def _by_quadrature(times: np.ndarray, width: float, rate: float) -> tuple[int, float]:
    """Up to how many of the times it is cheapest to integrate numerically, and the whole cost."""
    nodes = np.cumsum(0.35 * width * np.diff(times, prepend=0) + 8)
    left = np.cumsum((rate * times < _DECAYED)[::-1])[::-1]  # the closed forms from each time on
    cost = nodes * _A_TIME + np.append(left[1:] + 1, 0) * _A_SUM
    cost[:-1][np.minimum(times[1:], 1e300) * rate < _LEAST_DECAY] = np.inf
    return int(cost.argmin()) + 1, float(cost.min())


def _panels(times: np.ndarray, width: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Nodes of Gauss's rule for frequencies up to `width`: their intervals, times and weights."""
    waiting, size = list[np.ndarray](), 0
    for k, (start, end) in enumerate(itertools.pairwise(times), 1):
        panels = math.ceil(width * (end - start) / 2 / _PANEL) or 1
        half = (end - start) / panels / 2
        degree = term_count(math.ceil(width * half * 8) / 8, SeriesAccuracy(0.0, 1e-14))
        x, weights = gauss(degree // 2 + 1)
        for panel in range(panels):
            nodes = start + half * (2 * panel + 1 + x)
            waiting.append(np.array([np.full_like(x, k), nodes, half * weights]))
            size += len(x)
            if size > 2048 or (k, panel) == (len(times) - 1, panels - 1):
                intervals, nodes, shares = np.hstack(waiting)
                yield intervals.astype(int), nodes, shares
                waiting, size = [], 0


def _tails(
    maps: tuple[RadicalMap, RadicalMap],
    start: np.ndarray,
    integrands: np.ndarray,
    times: list[float],
    rate: float,
) -> np.ndarray:
    """The integrals (T, K) from each time to infinity, as sums over the lines of both maps."""
    (x, u), (y, v) = maps[0].lines(), maps[1].lines()
    y, v = np.concatenate([y, -y]), np.concatenate([v, v.conj()]) / 2
    rows = np.ix_(*(np.append(0, part.rows) for part in maps))
    columns = np.ix_(*(np.append(0, part.columns) for part in maps))
    tails = np.zeros((len(times), integrands.shape[2]), complex)
    for k, unit in itertools.product(range(tails.shape[1]), (1, 1j)):
        operator = (integrands[..., k] / unit).real
        if abs(operator).max() <= ROUND_OFF * abs(integrands[..., k]).max():
            continue
        w = v @ (operator[rows] * start[columns]).T
        for n, t in enumerate(times):
            if rate * t < _DECAYED:
                total = cauchy_sum(x, _turned(u, x, t), y, _turned(w, y, t), rate)
                tails[n, k] += unit * math.exp(-rate * t) * total
    return tails


def _turned(weights: np.ndarray, omega: np.ndarray, t: float) -> np.ndarray:
    return weights * np.exp(-1j * t * omega)[:, None] if t else weights
