"""The state of one spin as a mixture of coherent states, if it is one."""

import math
from typing import NamedTuple

import numpy as np

from spinqsd_tn.spin.labels import spinor_of

_POINTS = 40  # of the sphere, for each entry of ρ
_MOST_LEVELS = 16  # at which the fit takes some seconds
_EXACT = 1e-8  # the largest misfit of an entry, far below any sampling error
_HOPELESS = 0.05  # a misfit on the grid, whose points lie too close for that


class Mixture(NamedTuple):
    weights: np.ndarray
    directions: np.ndarray  # (n, 3)


def coherent_mixture(rho: np.ndarray) -> Mixture | None:
    """Non-negative weights are fitted on a grid of directions, and those in use are then moved."""
    from scipy.optimize import least_squares, nnls

    if len(rho) > _MOST_LEVELS:
        return None
    count = _POINTS * rho.size
    z, azimuth = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    flat = np.sqrt(1 - z**2) * np.exp(1j * azimuth)
    spinors, two_j = spinor_of(np.column_stack([flat.real, flat.imag, z])), len(rho) - 1
    target = (rho.real + rho.imag).ravel()
    weights, misfit = nnls(_projectors(spinors, two_j).T, target, maxiter=10 * count)
    if misfit > _HOPELESS:
        return None
    spinors = (spinors * weights[:, None] ** (0.5 / two_j))[weights > 0]

    def misfits(x: np.ndarray) -> np.ndarray:
        return np.asarray(_projectors(x.copy().view(complex).reshape(-1, 2), two_j).sum(0) - target)

    x = spinors.view(float).ravel()
    if abs(misfits(x)).max() > _EXACT:
        x = least_squares(misfits, x, ftol=1e-6, xtol=1e-15, gtol=1e-15, max_nfev=300).x
    if abs(misfits(x)).max() > _EXACT:
        return None
    up, down = x.view(complex).reshape(-1, 2).T
    sizes, flat = abs(up) ** 2 + abs(down) ** 2, 2 * up.conj() * down
    vectors = np.column_stack([flat.real, flat.imag, abs(up) ** 2 - abs(down) ** 2])
    return Mixture(sizes**two_j / (sizes**two_j).sum(), vectors / sizes[:, None])


def _projectors(spinors: np.ndarray, two_j: int) -> np.ndarray:
    """Re + Im of each one's flattened |n⟩⟨n|, with the weight that its norm gives."""
    k = np.arange(two_j + 1)
    roots = np.sqrt([math.comb(two_j, level) for level in k])
    kets = roots * spinors[:, :1] ** (two_j - k) * spinors[:, 1:] ** k
    products = (kets[:, :, None] * kets[:, None].conj()).reshape(len(kets), -1)
    return np.asarray(products.real + products.imag)
