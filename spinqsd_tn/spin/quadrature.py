"""Gauss's rule for weighted points: a few nodes with the same first moments."""

from typing import NamedTuple, Self

import numpy as np


class Rule(NamedTuple):
    nodes: np.ndarray  # rising
    vectors: np.ndarray  # orthogonal: polynomial p at node k, times the root of its weight

    @property
    def weights(self) -> np.ndarray:
        """They add up to 1."""
        return np.asarray(self.vectors[0] ** 2)


class Polynomials(NamedTuple):
    """Those that are orthonormal on some points, by their recurrence."""

    diagonal: np.ndarray
    beside: np.ndarray
    values: np.ndarray  # of each at each point, times the root of the point's share of the weight

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, count: int) -> Self:
        """The first `count`, by Lanczos's method. There are no more than there are points."""
        count = min(count, int(np.count_nonzero(weights)))
        diagonal, beside = np.zeros((2, count))
        values, centre = np.zeros((count + 1, len(points))), np.average(points, weights=weights)
        values[0], points = np.sqrt(weights / weights.sum()), points - centre
        for k in range(count):
            new, known = points * values[k], values[: k + 1]
            diagonal[k] = new @ values[k]
            for rows in known[-2:], known:  # the recurrence leaves round-off along all the others
                new -= (rows @ new) @ rows
            beside[k] = max(float(np.linalg.norm(new)), 1e-150)
            values[k + 1] = new / beside[k]
        return cls(diagonal + centre, beside, values[:count])

    def rule(self, count: int | None = None) -> Rule:
        """By the method of Golub and Welsch."""
        diagonal = self.diagonal[:count]
        jacobi = np.diag(diagonal) + np.diag(self.beside[: len(diagonal) - 1], -1)
        nodes, vectors = np.linalg.eigh(jacobi)
        return Rule(nodes, vectors * np.copysign(1, vectors[0]))
