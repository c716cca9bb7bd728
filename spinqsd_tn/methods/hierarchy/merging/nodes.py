"""The large spins that stand for one kind: Gauss's rule in the frequency, then in the strength."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.hierarchy.merging.kinds import Kind, largest_coupling
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.operators import MODE_TWO_J
from spinqsd_tn.spin.quadrature import Polynomials, Rule

# Spins are first pooled in cells. One of the width x/t changes the correlation function by x²/24.
_CELL, _MOST_CELLS = 2e-3, 2**15
# How the strengths spread is a correction of second order. Cells of strengths change it by 1e-6 of
# itself, and bands of this x by 4e-5.
_STRENGTH_CELLS, _BAND = 256, 0.03
# Each further moment of the strengths weighs this much less when the groups are fitted. Singular
# values below the second share are dropped, so that no strength moves far for a slight gain.
_LESS_FELT, _UNRESOLVED, _NEWTON_STEPS = 0.1, 1e-4, 4
_ROUND_OFF = 1e-26  # a node's share of the weight, below which its vector has no digits left
_MOST_FREQUENCIES = 600  # whose polynomials take a second or two


class Nodes(NamedTuple):
    """Each is so many `copies` of one spin."""

    omega: np.ndarray
    strength: np.ndarray
    copies: np.ndarray
    # Orthonormal rows. They make each node's noise from that of the polynomials (p, q) in the
    # frequency and the strength, which is the same noise whatever the number of nodes: Eq. (61).
    mixing: np.ndarray  # (nodes, p, q)


class Quadrature:
    """For the weight that each spin has in the correlation function, Eq. (60)."""

    def __init__(self, problem: Problem, kind: Kind) -> None:
        bath, self.kind, self._duration = problem.model.bath, kind, problem.duration
        self._two_j = int(bath.two_j[kind.spins[0]])
        weights = kind.strength**2 * self._spread(kind.omega)
        self._total, self._largest = weights.sum(), largest_coupling(problem)
        self._width = float(np.ptp(kind.omega))
        self._time = self._duration + (kind.exponent if kind.thermal else 0)  # which resolves ω
        cells = min(math.ceil(self._width * self._time / _CELL) or 1, _MOST_CELLS)
        self._omega, self._weights, rows = _pooled(kind.omega, weights, cells)
        self._power = 2 if kind.even else 1  # the first that a Gaussian bath lacks is g² times this
        cells = 1 if self._two_j == MODE_TWO_J else _STRENGTH_CELLS
        powers = kind.strength**self._power
        self._powers, self._of_powers, columns = _pooled(powers, weights, cells)
        self._of_spins = weights, rows, columns
        self._means = np.bincount(rows, weights * powers) / self._weights

    @property
    def most(self) -> tuple[int, int]:
        """The frequencies and the strengths that it can tell apart."""
        return min(len(self._omega), _MOST_FREQUENCIES), len(self._powers)

    def frequencies_for(self, error: float) -> int | None:
        """The fewest that keep the bath's influence, to second order, within this error."""
        if self._width * self._duration / 4 > len(self.kind.spins) / 2:
            return None
        low, high = 0, len(self._enough.diagonal)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._mismatch(middle) <= error else (middle, high)
        return high

    @cached_property
    def error_of_one_strength(self) -> float:
        """A bound on the first cumulant that one strength at each frequency misses.

        Over k!, the k-th cumulant of a number within ±j is at most about (2/k) (2j/π)ᵏ.
        """
        k, squares = 2 + 2 * self._power, self.kind.strength @ self.kind.strength
        weights = self._of_powers / self._total
        missed = weights @ (self._powers - weights @ self._powers) ** 2
        turning = 2 * self._two_j * self._largest * self._duration / math.pi
        return float(2 / k * turning**k * squares * missed)

    def nodes(self, frequencies: int, strengths: int) -> Nodes:
        """With at most so many strengths at each of so many frequencies."""
        polynomials = self._enough
        if frequencies > len(polynomials.diagonal):
            polynomials = Polynomials.of(self._omega, self._weights, frequencies)
        rule = polynomials.rule(frequencies)
        near = rule.vectors.T @ polynomials.values[: len(rule.nodes)]  # Lagrange's polynomials
        projected = near @ (polynomials.values[0] * self._means) / rule.vectors[0].clip(1e-300)
        squares, parts = self._total * rule.weights / self._spread(rule.nodes), []  # Σ g² at each
        for k, inner in enumerate(self._in_the_strength(near**2, strengths)):
            if rule.weights[k] < _ROUND_OFF:
                continue
            # The square of a polynomial weighs far spins too much, so the projection sets the mean.
            powers = inner.nodes.clip(self._powers[0])
            powers *= np.clip(projected[k] / (powers @ inner.weights), 0.5, 2)
            strength, copies = self._whole_spins(squares[k] * inner.weights, powers)
            of_strength = np.pad(inner.vectors.T, ((0, 0), (0, strengths - len(powers))))
            mixing = rule.vectors[:, k, None] * of_strength[:, None]
            parts.append((np.full(len(powers), rule.nodes[k]), strength, copies, mixing))
        return Nodes(*map(np.concatenate, zip(*parts, strict=True)))

    def _in_the_strength(self, shares: np.ndarray, count: int) -> list[Rule]:
        """Gauss's rule at each node, which has these shares of the cells of frequencies."""
        if count == 1:
            return [Rule(mean, np.ones((1, 1))) for mean in (shares @ self._means)[:, None]]
        firsts, table = self._strengths_by_band
        of_powers = np.add.reduceat(shares, firsts, 1) @ table
        return [Polynomials.of(self._powers, row, count).rule() for row in of_powers]

    @cached_property
    def _strengths_by_band(self) -> tuple[np.ndarray, np.ndarray]:
        """The first cell of each band of frequencies, and the share of each strength in it."""
        count = math.ceil(self._width * self._time / _BAND) or 1
        _, totals, bands = _pooled(self._omega, self._weights, min(count, _MOST_CELLS))
        (weights, rows, columns), size = self._of_spins, len(self._powers)
        table = np.bincount(bands[rows] * size + columns, weights, len(totals) * size)
        return np.searchsorted(bands, range(len(totals))), table.reshape(-1, size) / totals[:, None]

    def _whole_spins(
        self, squares: np.ndarray, powers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The strengths and the numbers of spins at one frequency, given each node's Σ g².

        The strengths move to restore the moments that rounding has changed, the lowest first.
        """
        if self._two_j == MODE_TWO_J:
            return np.sqrt(squares), np.ones(1, int)
        copies = np.round(squares / powers ** (2 / self._power)).clip(1, len(self.kind.spins))
        k = np.arange(2 * len(powers))[:, None]
        each, wanted = squares / copies, (powers / powers.max()) ** k @ squares
        for _ in range(_NEWTON_STEPS if len(powers) > 1 else 0):
            terms = (
                copies * each * (each ** (self._power / 2) / powers.max()) ** k / wanted[:, None]
            )
            slopes = _LESS_FELT**k * (1 + k * self._power / 2) * terms
            misses = _LESS_FELT ** k[:, 0] * (1 - terms.sum(1))
            each *= np.exp(np.linalg.lstsq(slopes, misses, _UNRESOLVED)[0].clip(-0.3, 0.3))
        return np.sqrt(each * squares.sum() / (copies @ each)), copies.astype(int)

    def _spread(self, omega: np.ndarray) -> np.ndarray:
        """As `SpinBath.spread`, of one spin."""
        j = self._two_j / 2
        if self._two_j == MODE_TWO_J:
            return j * (thermal.occupation(self.kind.exponents(omega)) + 0.5)
        return np.full_like(omega, j * (j + 1) / 3)

    @cached_property
    def _enough(self) -> Polynomials:
        """Gauss's rule converges quickly once it has more nodes than Δω t/4."""
        count = min(math.ceil(self._width * self._time / 3) + 24, _MOST_FREQUENCIES)
        return Polynomials.of(self._omega, self._weights, count)

    def _mismatch(self, count: int) -> float:
        """4 ∫∫ |ΔC| bounds the error in a Gaussian bath (Mascherpa et al., PRL 118, 100401)."""
        times, correlation = self._correlation(count)
        gap = abs(correlation - self._converged).sum(1)
        integral = float(np.trapezoid((self._duration - times) * gap, times))
        return 4 * self._largest**2 * self._total * integral

    @cached_property
    def _converged(self) -> np.ndarray:
        return self._correlation(len(self._enough.diagonal))[1]

    def _correlation(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the bath's fluctuation and its response at each."""
        times = np.linspace(0, self._duration, math.ceil(2 * self._width * self._duration) + 16)
        rule = self._enough.rule(count)
        response = np.tanh(self.kind.exponents(rule.nodes) / 2)
        weights = np.stack([rule.weights, rule.weights * response], 1)
        return times, np.exp(1j * np.outer(times, rule.nodes - self._omega[0])) @ weights


def _pooled(
    values: np.ndarray, weights: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean value and the weight of each cell that holds any, and the cell of each value."""
    low, high = values.min(), values.max()
    width = max(high - low, 1e-9 * max(-low, high), 1e-300)  # round-off makes no second cell
    places = np.minimum((values - low) / width * cells, cells - 1).astype(int)
    total, moments = np.bincount(places, weights), np.bincount(places, weights * values)
    if not (held := total > 0).all():
        places = (np.cumsum(held) - 1).clip(0)[places]
    return moments[held] / total[held], total[held], places
