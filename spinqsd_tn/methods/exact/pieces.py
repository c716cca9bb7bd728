"""exp(−iHt) as Chebyshev series, and the outputs and integrals that one series gives on its way.

Times are angles here: the time times a bound R on the norm of H.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

LONGEST_SERIES = 200  # radians
_MOST_CACHED = 256  # outputs in a piece


class Accuracy(NamedTuple):
    damping: float  # a bound on the imaginary part of H/R
    eps: float  # the size of the first term that is left out

    @property
    def growth(self) -> float:
        """Off the real axis, T_k grows as exp(k growth), and so does round-off."""
        return float(np.arccosh(1 + 1j * self.damping).real)

    @property
    def longest(self) -> float:
        return 1 / max(self.growth / 2, 1 / LONGEST_SERIES)

    def count(self, angle: float) -> int:
        """The terms that an angle needs."""
        return _count(angle, self)

    def reach(self, terms: int) -> float:
        """The largest angle for which so many terms do."""
        return _reach(terms, self)


@lru_cache(4096)
def _count(angle: float, accuracy: Accuracy) -> int:
    from scipy.special import jv

    order = np.arange(int(angle), int(2 * angle) + 40)
    sizes = 2 * abs(jv(order, angle)) * np.exp(order * accuracy.growth)
    return max(int(order[sizes > accuracy.eps].max(initial=0)) + 1, 2)


@lru_cache(1024)
def _reach(terms: int, accuracy: Accuracy) -> float:
    from scipy.special import jv

    low, high = 0.0, min(float(terms), accuracy.longest)
    for _ in range(30):
        middle = (low + high) / 2
        enough = 2 * jv(terms, middle) * math.exp(terms * accuracy.growth) <= accuracy.eps
        low, high = (middle, high) if enough else (low, middle)
    return low


def coefficients(angles: np.ndarray, count: int) -> np.ndarray:
    """w (angles, count), with exp(−i angle x) = Σ w_k (−i)^(k mod 2) T_k(x)."""
    from scipy.special import jv

    order = np.arange(count)
    return (2 - (order == 0)) * (-1) ** (order // 2) * jv(order, angles[:, None])


class Piece(NamedTuple):
    """One series. It is summed at `nodes`, the first of which is its end."""

    nodes: tuple[float, ...]
    values: np.ndarray  # (outputs, nodes): ρ at its outputs, from ρ at the nodes
    integrals: np.ndarray | None  # (outputs + 1, nodes): ∫ρ up to each output, and to its end


def pieces(
    angle: float, outputs: np.ndarray, integrates: bool, accuracy: Accuracy, terms: tuple[int, int]
) -> Iterator[tuple[float, np.ndarray]]:
    """The angle of each piece, and those of its outputs from its start.

    `terms` are those that can be kept of the first piece, and of any other. A piece with no output
    and no integral need keep none, if the second is negative.
    """
    done, first, room = 0.0, 0, terms[0]
    while done < angle:
        reach, left = accuracy.reach(abs(room)), angle - done
        gap = outputs[first] - done if first < len(outputs) else left
        if terms[1] < 0 and not integrates and gap > reach:
            count = math.ceil(gap / accuracy.longest)
            yield from [(gap / count, outputs[:0])] * count
            if first == len(outputs):
                return
            yield 0.0, np.zeros(1)
            done, first = outputs[first], first + 1
        else:
            end = angle if left <= reach else done + left / math.ceil(left / reach)
            last = len(outputs) if end == angle else int(np.searchsorted(outputs, end, "right"))
            yield end - done, outputs[first:last] - done
            done, first = end, last
        room = terms[1]
    if first < len(outputs):  # within round-off of the end
        yield 0.0, np.zeros(len(outputs) - first)


def piece(angle: float, outputs: np.ndarray, integrates: bool, accuracy: Accuracy) -> Piece:
    build = _piece if len(outputs) <= _MOST_CACHED else _piece.__wrapped__
    return build(angle, outputs.tobytes(), integrates, accuracy)


@lru_cache(512)
def _piece(angle: float, packed: bytes, integrates: bool, accuracy: Accuracy) -> Piece:
    """Over a piece, ρ is a polynomial in time of the degree of the series, to round-off."""
    outputs, count = np.frombuffer(packed), accuracy.count(angle)
    if not angle:
        integrals = np.zeros((len(outputs) + 1, 1)) if integrates else None
        return Piece((0.0,), np.ones((len(outputs), 1)), integrals)
    if not integrates and len(outputs) <= count:
        return Piece((angle, *outputs[::-1].tolist()), np.eye(len(outputs) + 1)[:0:-1], None)
    x, weights = gauss(count + 1 if len(outputs) else count // 2 + 1)
    x, weights, at = x[::-1], weights[::-1], 2 * outputs / angle - 1
    # The coefficients of the polynomial through the nodes, which have no use for the end.
    fit = (np.arange(len(x))[:, None] + 0.5) * legendre.legvander(x, len(x) - 1).T * weights
    values = legendre.legvander(at, len(x) - 1) @ fit
    partial = legendre.legvander(at, len(x)) @ legendre.legint(fit, lbnd=-1)
    integrals = np.pad(np.vstack([partial, weights]) * angle / 2, ((0, 0), (1, 0)))
    nodes = (angle, *((x + 1) * angle / 2).tolist())
    return Piece(nodes, np.pad(values, ((0, 0), (1, 0))), integrals if integrates else None)


@lru_cache(256)
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre on [−1, 1]."""
    from scipy.special import roots_legendre

    return roots_legendre(count)
