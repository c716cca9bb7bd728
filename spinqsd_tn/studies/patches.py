"""A quadrature on the sphere that halves its patches where an interpolant misses the integrand.

Each patch is a rectangle in θ and φ with Gauss's rule. Its error is measured at probes, which lie
in no row or column of the nodes, so that they also see a narrow feature along a parallel.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

_PROBES = 3  # for each node along a side. The first patches then probe every 1.5° of θ, or closer
_GOLDEN = (math.sqrt(5) - 1) / 2  # the step that spreads points most evenly
_FLAT = 4  # an axis is left whole if its last coefficients are this many times the smaller,
_EXPLAINED = 10  # and the probes show no more than this many times those of the other


@dataclass(frozen=True)
class Patch:
    """The angles (θ, φ) from `corner` to `corner + size`, in right angles."""

    corner: tuple[float, float]
    size: tuple[float, float]
    side: int  # nodes along each axis

    @classmethod
    def octants(cls, tol: float, hemisphere: bool) -> list[Self]:
        """The first patches, with enough nodes to interpolate a tensor's cos 2φ to about `tol`."""
        side = 3 + min(max(round(-math.log10(tol)), 2), 12)
        return [cls((i, k), (1, 1), side) for i in range(2 - hemisphere) for k in range(4)]

    @property
    def area(self) -> float:
        """As a share of the sphere."""
        middle, half = np.pi / 2 * (self.corner[0] + self.size[0] / 2), np.pi / 4 * self.size[0]
        return math.sin(middle) * math.sin(half) * self.size[1] / 4

    @cached_property
    def angles(self) -> np.ndarray:
        """(n, 2): those of the nodes, row by row, and then those of the probes."""
        x = (_rule(self.side)[0] + 1) / 2
        nodes = np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2)
        # A Fibonacci lattice, shifted so that four patches in a row interleave in θ.
        (row, column), count = np.divide(self.corner, self.size), _PROBES * self.side
        k = np.arange(count) + (column % 4 + 0.5) / 4
        probes = np.column_stack([k / count, _GOLDEN * (k + count * row) % 1])
        return self.corner + np.vstack([nodes, probes]) * self.size

    @property
    def directions(self) -> np.ndarray:
        theta, phi = np.pi / 2 * self.angles.T
        across = np.sin(theta)
        return np.column_stack([across * np.cos(phi), across * np.sin(phi), np.cos(theta)])

    @property
    def weights(self) -> np.ndarray:
        """Of the nodes. They sum to the `area`."""
        shares = _rule(self.side)[1]
        theta = np.pi / 2 * self.angles[: self.side**2, 0]
        weights = np.outer(shares, shares).ravel() * np.sin(theta)
        return weights * self.area / weights.sum()

    def halved(self, axes: np.ndarray) -> list["Patch"]:
        """Along θ, φ or both, as these two flags say."""
        height, width = (np.array(self.size) / (1 + axes)).tolist()
        theta, phi = self.corner
        return [
            Patch((theta + i * height, phi + k * width), (height, width), self.side)
            for i, k in np.ndindex(*(1 + axes))
        ]


class Fit(NamedTuple):
    """How well a patch's interpolant follows m integrands."""

    error: np.ndarray  # (m,): its root-mean-square miss times the area
    excess: np.ndarray  # (m,): the same beyond what the errors of the values explain
    axes: np.ndarray  # (2,): whether halving θ, and φ, would help
    angles: np.ndarray  # (2, 2) and (2, m): where it misses most, and the values there,
    values: np.ndarray  # which its halves must follow too

    @classmethod
    def of(cls, patch: Patch, values: np.ndarray, margin: np.ndarray, parent: "Fit | None") -> Self:
        """`values` (n, m) are those at the patch's angles, and right to within `margin` (m,)."""
        # An integrand with a NaN has no mean, and the edge of its NaNs is not worth following.
        side, values = patch.side, np.where(np.isnan(values).any(0), 0, values)
        transform, at_nodes = _rule(side)[2], values[: side**2].reshape(side, side, -1)
        series = np.einsum("ai,bk,ikm->abm", transform, transform, at_nodes, optimize=True)
        angles, known = patch.angles[side**2 :], values[side**2 :]
        if parent is not None:
            angles, known = np.vstack([angles, parent.angles]), np.vstack([known, parent.values])
        x = 2 * (angles - patch.corner) / patch.size - 1
        inside = (abs(x) <= 1).all(1)
        angles, known, x = angles[inside], known[inside], x[inside]
        basis = legendre.legvander2d(x[:, 0], x[:, 1], [side - 1] * 2)
        misses = abs(known - basis @ series.reshape(side**2, -1))
        beyond = np.fmax(misses - margin, 0)
        error, excess = (patch.area * np.sqrt((y**2).mean(0)) for y in (misses, beyond))
        # The last two orders, since a symmetry may remove every other one.
        worst = abs(series[..., excess.argmax()])
        tails = np.array([worst[-2:].max(), worst[:, -2:].max()])
        flat = (_FLAT * tails < tails[::-1]) & (beyond.max() < _EXPLAINED * tails[::-1])
        kept = beyond.max(1).argsort()[-2:]
        return cls(error, excess, ~flat, angles[kept], known[kept])


def to_halve(fits: dict[Patch, Fit], tol: float) -> dict[Patch, np.ndarray]:
    """The patches to halve next, with their axes. None once the errors sum to less than `tol`."""
    patches, excess = list(fits), np.array([fit.excess for fit in fits.values()])
    axes = _beside_finer(patches)
    if (total := excess.sum(0)).max() > tol:
        shares = excess[:, total > tol].max(1)
        for k in np.flatnonzero(shares >= shares.max() / 2):
            axes[k] |= fits[patches[k]].axes
    return {patch: halved for patch, halved in zip(patches, axes, strict=True) if halved.any()}


def _beside_finer(patches: list[Patch]) -> np.ndarray:
    """For each patch and axis, whether a neighbour has under half its length along their border.

    Halving those follows a narrow ridge from a patch that saw it into one that did not.
    """
    corner, size = np.array([(x.corner, x.size) for x in patches], float).transpose(1, 2, 0)
    middle = corner + size / 2
    distance = abs(middle[:, :, None] - middle[:, None])
    distance[1] = np.minimum(distance[1], 4 - distance[1])
    gap = distance - (size[:, :, None] + size[:, None]) / 2  # exact, in powers of 2
    border = (gap < 0) & (gap[::-1] == 0)
    return np.asarray((border & (size[:, :, None] > 2 * size[:, None])).any(2).T)


@lru_cache
def _rule(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's nodes and weights, and the matrix from values there to a Legendre series."""
    x, weights = legendre.leggauss(side)
    return x, weights, np.linalg.inv(legendre.legvander(x, side - 1))
