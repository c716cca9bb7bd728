"""Re Σ_ij u_i·v_j / (k + i (x_i + y_j)) in a time about linear in the points, however small k is.

It is the fast multipole method on a line, by interpolation at Chebyshev's nodes (Dutt, Gu and
Rokhlin, SIAM J. Numer. Anal. 33, 1689). A box holds neighbouring points, and two boxes whose sums
stay far from the pole act through their nodes alone.
"""

from typing import NamedTuple

import numpy as np

from spinqsd_tn import interrupt

_NODES = 16  # of Chebyshev, in each box
_APART = 2.5  # in half widths. With those nodes it gives a relative error of about 1e-11
_AT_ONCE = 256  # boxes, which fit a cache
_ANGLES = np.pi * (np.arange(_NODES)[::-1] + 0.5) / _NODES
_ORDERS = np.arange(_NODES)
_FROM_MOMENTS = np.cos(np.outer(_ANGLES, _ORDERS)) * (2 - (_ORDERS == 0)) / _NODES


class _Boxes(NamedTuple):
    points: np.ndarray  # (boxes, _NODES)
    weights: np.ndarray  # (boxes, _NODES, 2 C), with real and imaginary parts alternating
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "_Boxes":
        """The points themselves. The last is repeated without a weight to fill its box."""
        order = np.pad(np.argsort(points), (0, -len(points) % _NODES), "edge")
        boxed, values = points[order].reshape(-1, _NODES), weights.take(order, 0)
        values[len(points) :] = 0
        return cls(boxed, values.view(float).reshape(*boxed.shape, -1), boxed[:, 0], boxed[:, -1])

    def merged(self) -> "_Boxes":
        """One box for every two."""
        count = len(self.points)
        low, high = self.low[::2], self.high[np.minimum(np.arange(1, count + 1, 2), count - 1)]
        centre, radius = (low + high)[:, None] / 2, (high - low)[:, None] / 2
        weights = np.empty((len(low), *self.weights.shape[1:]))
        pairs = count // 2
        parts = [(k, min(k + _AT_ONCE, pairs), 2) for k in range(0, pairs, _AT_ONCE)]
        for first, end, children in parts + [(pairs, pairs + 1, 1)] * (count % 2):
            boxes, shape = slice(2 * first, 2 * end), (end - first, children * _NODES)
            x = self.points[boxes].reshape(shape) - centre[first:end]
            x = (x / np.maximum(radius[first:end], 1e-300)).clip(-1, 1)
            terms = np.empty((_NODES, *shape))
            terms[0], terms[1], x = 1, x, 2 * x
            for k in range(2, _NODES):
                np.subtract(x * terms[k - 1], terms[k - 2], out=terms[k])
            moments = terms.swapaxes(0, 1) @ self.weights[boxes].reshape(*shape, -1)
            weights[first:end] = _FROM_MOMENTS @ moments
        return _Boxes(centre + radius * np.cos(_ANGLES), weights, low, high)


def cauchy_sum(x: np.ndarray, u: np.ndarray, y: np.ndarray, v: np.ndarray, k: float) -> float:
    """For real points (n,) with complex weights (n, C), and k > 0."""
    levels = [(_Boxes.of(x, u), _Boxes.of(y, v))]
    while max(len(boxes.points) for boxes in levels[-1]) > 1:
        levels.append((levels[-1][0].merged(), levels[-1][1].merged()))
    i, j, total = np.zeros(1, int), np.zeros(1, int), 0.0
    for depth, (first, second) in reversed(list(enumerate(levels))):
        present = (i < len(first.points)) & (j < len(second.points))
        i, j = i[present], j[present]
        low, high = first.low[i] + second.low[j], first.high[i] + second.high[j]
        far = (np.hypot(2 * k, low + high) >= _APART * (high - low)) | (depth == 0)
        total += _direct(first, second, i[far], j[far], k)
        i = (2 * i[~far, None] + [0, 0, 1, 1]).ravel()
        j = (2 * j[~far, None] + [0, 1, 0, 1]).ravel()
    return total


def _direct(
    first: _Boxes, second: _Boxes, rows: np.ndarray, columns: np.ndarray, k: float
) -> float:
    total = 0.0
    for start in range(0, len(rows), _AT_ONCE):
        interrupt.check()
        i, j = rows[start : start + _AT_ONCE], columns[start : start + _AT_ONCE]
        x = first.points[i][:, :, None] + second.points[j][:, None, :]
        size, v = 1 / (k * k + x * x), second.weights[j]
        u = first.weights[i].view(complex).ravel()
        even, odd = ((part @ v).view(complex).ravel() for part in (size, size * x))
        total += k * (u @ even).real + (u @ odd).imag
    return total
